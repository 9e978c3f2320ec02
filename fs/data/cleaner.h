/*
 * The cleaner gets space back. It finishes deletions, and it empties the stripes that hold the
 * fewest live bytes. It does so in the background when the pool is quiet or getting full, and in
 * the caller when a change or a repair would otherwise find no room.
 *
 * Only cleaner_note_deletion() may be called with the catalog's lock held.
 */
#pragma once

#include "backend/pool/pool.h"
#include "fs/data/packer.h"
#include "fs/holds.h"

struct cleaner;

/* Borrows all three. */
struct cleaner *cleaner_new(struct pool *pool, struct packer *packer, const struct holds *holds);
int cleaner_start(struct cleaner *cleaner);
void cleaner_free(struct cleaner *cleaner);

/* As pool_admit() and writer_append(), but -ENOSPC means that the pool is really full. */
int cleaner_admit(struct cleaner *cleaner, enum intent intent);
int cleaner_append(struct cleaner *cleaner, const struct codec *codec, const void *bytes,
                   uint32_t length, unsigned flags, struct append *out);

/* For the repairer, as in `struct reclaimer`: gets back a little room, in whatever way. */
int cleaner_reclaim(struct cleaner *cleaner, uint64_t *moved);

/* Says that an inode has become unfinished, or that an unfinished one is no longer held. */
void cleaner_note_deletion(struct cleaner *cleaner);

/* Stops at `deadline`, or with NEVER waits for another thread that is at it. */
int cleaner_finish_deletions(struct cleaner *cleaner, uint64_t deadline);

/* Goes on deleting until `length` bytes are free, and waits for files about to be let go of. */
int cleaner_await_deletions(struct cleaner *cleaner, const struct codec *codec, uint64_t length);

/* Moves all that can be read out of a stripe. */
int cleaner_evacuate(struct cleaner *cleaner, uint64_t id);

/*
 * The same for each damaged stripe. No column of one can be rebuilt, so only this gives the rest of
 * its data full redundancy again, and lets it go once the damaged files do.
 */
int cleaner_rescue(struct cleaner *cleaner);

/* The live bytes that it has moved since the pool was opened. */
uint64_t cleaner_moved_bytes(const struct cleaner *cleaner);
