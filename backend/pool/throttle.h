/*
 * Keeping checkpoints short on disks that seek, since fsync waits for one that is under way.
 *
 * The pages that have changed since the last checkpoint have a *budget*: what the disks have been
 * seen to take in a second, and no more than is meant to be in memory. Once it is spent, a
 * checkpoint starts in the background and each change is delayed, more and more up to twice the
 * budget. So writers settle at the speed of the disks, and do not stop and go.
 */
#pragma once

#include "backend/pool/pool.h"

/* All zero is a pool that has written no checkpoint yet. */
struct throttle {
    atomic_uint budget;     /* in seeks */
    atomic_uint page_count; /* at the last checkpoint */
};

bool throttle_wants_checkpoint(struct pool *pool);

/* With the commit lock held, once the checkpoint's pages are written. */
void throttle_note_checkpoint(struct pool *pool, const struct freeze *freeze);

/* Comes before each change, with no lock held. Fails if it had to commit, and could not. */
int throttle_change(struct pool *pool);
