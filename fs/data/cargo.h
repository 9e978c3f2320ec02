/*
 * Relocation: copying live bytes, sorted by file, and pointing their extents at the copy. Packing,
 * cleaning, recoding and defragmenting all do this, and differ only in what they pick.
 *
 *     cargo_add()...  ->  cargo_arrange()  ->  cargo_gather()  ->  cargo_repoint()...
 *
 * A stripe never changes, so whatever still refers to a range once it is copied may be repointed:
 * files can be written meanwhile. Bytes that have several owners move once, and stay shared. What
 * cannot be read stays where it is. No lock may be held.
 */
#pragma once

#include "backend/pool/pool.h"
#include "fs/data/extent.h"

/* Whether `b` lies right behind `a` in their stripe, but for padding to a block. */
static inline bool piece_is_behind(const struct piece *a, const struct piece *b)
{
    return b->position == piece_end(a) || b->position == round_up(piece_end(a), BLOCK_BYTES);
}

struct parcel {
    struct extent extent; /* where the bytes are now, and one of their owners */
    uint64_t group;
    uint32_t rank; /* of the group */
    uint32_t at;   /* in the copy */
    bool ragged;   /* its run of the file is not whole blocks */
    bool gathered;
};

/* All zero but for `pool` is empty. */
struct cargo {
    struct pool *pool;
    ARRAY(struct parcel) parcels;
    uint32_t bytes;
    size_t next; /* the first parcel that is still to be repointed */
    ARRAY(struct relocation) unfinished;
};

void cargo_free(struct cargo *cargo);

/* Appends up to `most` of a stripe's extents from `*start` on, and moves that past them. */
int cargo_pick_stripe(struct pool *pool, uint64_t stripe, uint32_t *start, size_t most,
                      extent_list *out);

/* The files of one `group` will lie side by side. Groups stay in the order that they have now. */
int cargo_add(struct cargo *cargo, struct extent extent, uint64_t group);

/* Gives each byte its place in the copy, which then takes `bytes`, with no gaps. */
void cargo_arrange(struct cargo *cargo);

/* For a caller that lays out and fills the copy itself, in place of those two. `at` must rise. */
int cargo_place(struct cargo *cargo, struct extent extent, uint32_t at);

/* Fills the copy, reading in the order of the disks. Returns how many bytes could not be read. */
int64_t cargo_gather(struct cargo *cargo, uint8_t *copy);

/* A range of the copy that can be stored in one append. */
struct load {
    uint32_t at, length;
    bool aligned;
};

/* What is to be repointed next, up to `most` bytes of it. Its length is 0 at the end. */
struct load cargo_next_load(const struct cargo *cargo, uint32_t most);

/*
 * Says where the next bytes of a load have been stored. It takes several transactions if need be,
 * but waits for no commit. Bytes that have many owners get only some, and are left `unfinished`.
 */
int cargo_repoint(struct cargo *cargo, struct piece to);

/* One more transaction for what is unfinished. The append need not last until then. */
int cargo_finish_step(struct cargo *cargo);
