/*
 * Appends bytes to open stripes. Each code in use has a *stage*, which takes plain bytes, and may
 * have a framed stripe, which takes them once they are compressed. A full stripe is sealed in the
 * background while the next one fills.
 *
 * An append lasts from writer_append() to writer_finish(), and the transaction that makes a file
 * refer to its bytes goes between the two. Until then the stripe is not sealed, and no commit
 * begins, so nothing in between may wait for one.
 */
#pragma once

#include "backend/stripe/stripes.h"

struct piece {
    uint64_t stripe;
    uint32_t position, length;
};

struct append {
    unsigned count;
    struct piece pieces[2];
    struct draft *drafts[2];
};

enum append_flags {
    APPEND_ALIGNED = 1,  /* start on a block, so that reading one block back takes one */
    APPEND_RESERVED = 2, /* the cleaner's: may use the space that is not promised to users */
    APPEND_LEVEL = 256,  /* times the level at which the bytes are to be compressed */
};

struct writer;

struct writer *writer_new(struct stripes *stripes);
void writer_free(struct writer *writer);

/* Reopens the stripes that were open at the last commit, with their bytes from the journal. */
int writer_recover(struct writer *writer, const tail_list *tails);

/* `length` is at most the codec's capacity. -ENOSPC may mean only that cleaning is due. */
int writer_append(struct writer *writer, const struct codec *codec, const void *bytes,
                  uint32_t length, unsigned flags, struct append *out);
void writer_finish(struct writer *writer, struct append *append);

/* A stage that takes no more bytes, and is about to be sealed. */
struct closed {
    const struct stripe *stripe;
    uint32_t length;
    struct draft *draft;
};

/* The level that was asked for with this byte of it, and with all from there to `*until`. */
unsigned closed_level(const struct closed *closed, uint32_t position, uint32_t *until);

/* Whether enough of it is to be compressed, and would shrink. Random bytes cost next to nothing. */
bool stage_would_shrink(const struct closed *stage);

/*
 * Has `pack` called for each, with no lock held. No commit begins until it returns, so it may not
 * wait for one. To be set before the first append.
 */
typedef void packing(void *context, const struct closed *closed);
void writer_set_packing(struct writer *writer, packing *pack, void *context);

/*
 * For `pack`, once: opens a stripe of `length` bytes, which it has to fill before it makes a file
 * refer to them. Afterwards each of the two is sealed, unless nothing refers to it.
 */
int writer_open_twin(const struct closed *closed, uint32_t length, struct stripe **out);

struct new_frame {
    const uint8_t *bytes; /* the stored ones */
    uint32_t length, size;
    unsigned level;
    uint32_t basis; /* as in frame_rows.h */
};

struct frame_append {
    struct append append;       /* one piece, of all their plain bytes */
    const struct frame *frames; /* until it is finished. The last may be only a raw one's start */
    size_t count;
    uint32_t padding; /* that went between them */
};

/*
 * An append of as many of the frames as fit in one stripe, and at least one. The caller gives them
 * their rows. It takes room as with APPEND_RESERVED. `stage` is NULL, unless the caller is `pack`.
 */
int writer_append_frames(struct writer *writer, const struct codec *codec,
                         const struct new_frame *frames, size_t count, const struct closed *stage,
                         struct frame_append *out);

/* The bytes that the open stripes can still take. */
size_t writer_room_bytes(struct writer *writer);

/* The bytes that the next commit would have to put in the journal. */
size_t writer_tail_bytes(struct writer *writer);

enum sealing {
    SEAL_FULL,
    SEAL_SPENT, /* also those that are not worth carrying across a checkpoint */
    SEAL_ALL,
};

/*
 * For a commit: holds off appends, and waits for these stripes to be sealed. writer_resume() must
 * follow, whatever the result.
 */
int writer_pause(struct writer *writer, enum sealing sealing);
void writer_resume(struct writer *writer);

/*
 * While paused: lists the bytes that the journal lacks, or for a new journal all of them, and then
 * notes that it has them.
 */
int writer_tails(struct writer *writer, tail_list *out);
int writer_carry(struct writer *writer, struct carry *out);
void writer_tails_recorded(struct writer *writer);
