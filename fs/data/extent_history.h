/*
 * The extents that only snapshots see. fs/tables/snapshot.h has the scheme. extents_punch() adds to
 * this history, and extents_of_file() reads it.
 *
 * Work that grows with the history is done in steps. Each needs a transaction, lowers `*budget` by
 * the rows that it takes, and returns 1 if there is more to do. Its cursor starts as zero, and may
 * do so again at any time. It must if a step was undone.
 */
#pragma once

#include "fs/data/owner.h"
#include "fs/tables/snapshot.h"

/*
 * In the transaction that makes a snapshot, after any other change to the feature bits. The time
 * that it takes does not grow with the pool.
 */
int extent_history_prepare(struct catalog *catalog);

/* The live bytes that no current extent refers to. Needs no lock. */
static inline uint64_t extent_history_bytes(const struct catalog *catalog)
{
    return catalog_peek(catalog, COUNTER_SNAPSHOT_BYTES);
}

struct history_cursor {
    uint64_t offset;  /* up to which a file has no extents that are too young */
    struct owner row; /* the last old one that was looked at */
};

/* A step: drops the rows of a gap, and lets go of their bytes. */
int extents_forget(struct stripes *stripes, struct gap gap, struct history_cursor *cursor,
                   size_t *budget);

/*
 * A step: gives a file the extents that it had in the newest snapshot, `number`. It leaves the
 * inode alone, and that snapshot reads the same throughout.
 */
int extents_restore(struct stripes *stripes, uint64_t inode, uint32_t number,
                    struct history_cursor *cursor, size_t *budget);

/* These two take the lock, for a batch of rows at a time. */

/* The bytes that dropping the rows of a gap would free. */
int extents_held_between(struct catalog *catalog, struct gap gap, uint64_t *bytes);

/* 1 if `to`, which may be PRESENT, lacks an extent that the file has in snapshot `from`. */
int extent_history_differs(struct catalog *catalog, uint64_t inode, uint32_t from, uint32_t to);
