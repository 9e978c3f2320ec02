/*
 * Long reads that take turns at each rotating disk, in the order in which they came.
 *
 * The kernel cuts a long read into pieces, and a disk serves the nearest piece first. A head that
 * comes from further on, as it does from writing into free space, meets the last piece first, and
 * then works backwards with a lost rotation for each. That halves its speed. So a disk gets one
 * read at a time. If its head may be further on, it first gets the read's first block alone.
 */
#pragma once

#include <sys/queue.h>

#include "backend/node/health.h"
#include "base/background.h"
#include "base/lock.h"

struct node_read {
    unsigned node;
    struct io io;
};

struct turns {
    struct lock lock;
    pthread_cond_t served;
    struct turn_queue {
        struct turns *turns;
        struct job job; /* runs while any turn is here */
        STAILQ_HEAD(, turn) waiting;
        uint64_t end;     /* of the last read, or UINT64_MAX */
        uint64_t written; /* the node's bytes, when that began */
    } of[MAX_NODES];
};

void turns_init(struct turns *turns);

/* One caller's reads. */
struct reading;

/*
 * Borrows `reads`, in which those of one node are together and in the order of their offsets. If no
 * node rotates, or `turns` is NULL, reading_finish() does them all at once. NULL if memory is
 * short.
 */
struct reading *reading_start(struct turns *turns, struct roster *roster,
                              const struct node_read *reads, size_t count);

/* Waits, and frees it. Adds what it has read to `*bytes`, and returns whether that is all. */
bool reading_finish(struct reading *reading, uint64_t *bytes);
