/*
 * Extents: each maps a range of a file to a range of a stripe, and is indexed both ways. Those of
 * one file never overlap in the file, and what none covers is a hole. Any number may overlap in a
 * stripe, and so *share* its bytes.
 *
 * Each function needs the catalog's lock. Those that change anything keep the stripes' counts of
 * live bytes right, and keep what a snapshot sees as history.
 */
#pragma once

#include "backend/stripe/writer.h"

struct extent {
    uint64_t inode, offset;
    struct piece piece;
};

typedef ARRAY(struct extent) extent_list;

static inline uint64_t extent_end(const struct extent *extent)
{
    return extent->offset + extent->piece.length;
}

static inline uint32_t piece_end(const struct piece *piece)
{
    return piece->position + piece->length;
}

/* The part of a piece within a range of its stripe. It may be empty. */
static inline struct piece piece_within(struct piece piece, uint32_t start, uint32_t end)
{
    start = MAX(start, piece.position);
    return (struct piece){piece.stripe, start, excess(MIN(end, piece_end(&piece)), start)};
}

extern const char EXTENT_SCHEMA[];

/*
 * Appends up to `most` extents that overlap a range of a file, in order, whole. The id may be that
 * of a file in a snapshot, and is what they have as their `inode`.
 */
int extents_of_file(struct catalog *catalog, uint64_t id, uint64_t start, uint64_t end, size_t most,
                    extent_list *out);

/*
 * The same for a range of a stripe, with each live byte once. Shared bytes are given as part of one
 * of their owners, which may be an extent that only snapshots see.
 */
int extents_of_stripe(struct catalog *catalog, uint64_t stripe, uint32_t start, uint32_t end,
                      size_t most, extent_list *out);

/* 1 if an extent that covers any of these bytes may share some of its own, and 0 if none does. */
int extents_are_shared(struct catalog *catalog, struct piece piece);

/* About how many rows it takes to repoint the shared bytes of a stripe, at most. */
int64_t extents_count_sharers(struct catalog *catalog, uint64_t stripe);

/* The most owners that any byte of a stripe has, or 0 if it shares none. */
int64_t extents_largest_crowd(struct catalog *catalog, uint64_t stripe);

/* The part of an extent within a range of its file, or of its stripe. They must overlap. */
struct extent extent_within_file(struct extent extent, uint64_t start, uint64_t end);
struct extent extent_within_stripe(struct extent extent, uint32_t start, uint32_t end);

/*
 * Makes a hole, from `*start` on, out of at most `*budget` extents, and lowers that by as many as
 * it took. One counts as several if it shares its bytes in many different ways. Leaves `*start`
 * where the hole ends. Returns the bytes that were mapped there.
 */
int64_t extents_punch(struct stripes *stripes, uint64_t inode, uint64_t *start, uint64_t end,
                      size_t *budget);

/*
 * With no lock held: reads the pages that punching `most` extents would change, a few for each hold
 * of the lock. A scattered file has another page of the index for each, which may be on disk.
 */
void extents_prefetch(struct catalog *catalog, uint64_t inode, uint64_t start, uint64_t end,
                      size_t most);

/* Maps a hole to bytes that have just been appended. */
int extent_add(struct stripes *stripes, const struct extent *extent);

/*
 * Maps a hole to bytes that were live when this transaction began, and lowers `*budget` as
 * extents_punch() does. shares_exist() must be true.
 */
int extent_share(struct stripes *stripes, const struct extent *extent, size_t *budget);

/* How far extents_relocate() has got with the owners of shared bytes. It starts as zero. */
struct owner_walk {
    unsigned age;
    bool begun;
    struct extent extent; /* with `born` and `died`, the last row that it looked at */
    uint64_t born, died;
    int64_t crossing; /* owners of the range's first byte that it has passed, and that still are */
};

struct relocation {
    struct piece from, to; /* the length is that of `from` */
    struct owner_walk walk;
    bool resumed;
};

/*
 * Points whatever refers to a range of a stripe at a copy of it. That makes no history.
 *
 * Shared bytes may have any number of owners, so those are charged to `*budget`. Returns 1 if that
 * ran out, but not before some owner refers to the copy. The rest is then for further calls, in
 * transactions of their own, which may come after the append has finished. Until the last, both
 * ranges are live. One that is undone leaves a `walk` that is still good.
 */
int extents_relocate(struct stripes *stripes, struct relocation *relocation, size_t *budget);
