/*
 * A worker does random operations in a directory of its own, and checks each result against its
 * model. It also keeps a *history*: the digest of the model after each operation. A pool that has
 * lost power must be in one of those states, and in none before the last that was synced.
 *
 * One thread at a time uses a worker. Any thread may call worker_floor() and worker_ceiling().
 */
#pragma once

#include "tests/model/model.h"

/* Less than any stripe holds, so that a write is all or nothing. */
#define LONGEST_WRITE (160 * KIB)

struct habits {
    uint64_t largest_file, most_bytes;
    unsigned sync_odds; /* one operation in so many is an fsync, or none with 0 */
    bool forgiving;     /* an operation may fail with ENOMEM or EIO, and must then change nothing */
};

struct worker {
    struct fs *fs;
    uint64_t top;
    struct habits habits;
    struct dice dice;
    struct model model;
    ARRAY(uint64_t) history;
    atomic_size_t floor, ceiling;
    uint8_t scratch[LONGEST_WRITE + 8];
};

/* Positions in the history. Take the floor before the power is cut, and the ceiling after. */
struct span {
    size_t floor, ceiling;
};

static inline size_t worker_floor(const struct worker *worker)
{
    return worker->floor;
}

static inline size_t worker_ceiling(const struct worker *worker)
{
    return worker->ceiling;
}

/* Makes the directory, and syncs. */
struct worker *worker_new(struct fs *fs, const char *name, struct habits habits, uint64_t seed);
struct worker *worker_copy(const struct worker *worker);
void worker_free(struct worker *worker);

/* One random operation. */
void worker_step(struct worker *worker);

/* Writes to a file, and makes one if there is none. */
void worker_write(struct worker *worker, size_t length);

/* Scatters a file over more extents than one transaction removes, and truncates it. */
void worker_shred(struct worker *worker);

/* Says that everything so far has been acknowledged as durable. */
void worker_note_durable(struct worker *worker);
void worker_sync(struct worker *worker);

/* The states that the pool may be in if it stops now. */
struct span worker_span(const struct worker *worker);

/* Fails unless the worker's directory in `fs` is in a state within the span. */
int worker_check(struct worker *worker, struct fs *fs, struct span span, struct error *error);

/* The same in a snapshot of its own pool. */
int worker_check_snapshot(struct worker *worker, uint32_t number, struct span span,
                          struct error *error);

/* Closes whatever it has open. worker_resume() must follow, or nothing. */
void worker_let_go(struct worker *worker);

/* Goes on in a pool that has been opened anew or rolled back, whose state must be within the span.
 */
void worker_resume(struct worker *worker, struct fs *fs, struct span span);

/* The open pool must be exactly as the model is. */
void worker_verify(struct worker *worker);
