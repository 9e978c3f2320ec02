/*
 * Reading cold pages of the catalog without its lock (invariant 12).
 *
 * A step that needs a page which is not in memory *misses*. It is undone, lets go of the lock,
 * waits for a *load* of the page, and runs again. These rules make that safe:
 *
 *   1. A load is of one page under one branch entry, which names one content for ever. It serves
 *      only while the overlay lacks the page and the tree still has that entry, so it is never
 *      stale.
 *   2. A load is registered under the catalog's lock, and the blocks that it may read are neither
 *      overwritten nor given up until it has ended. So a mismatch is still its node's fault.
 *   3. An attempt keeps its loads until it is over, whatever the caches drop, and waits under the
 *      lock once running again has become the greater evil. So every step comes to an end.
 */
#pragma once

#include <sys/queue.h>

#include "backend/catalog/tree.h"
#include "base/lock.h"

/* What a read that misses returns, and everything after it in the same run of the step. */
#define MISSED (-ERESTART)

/* The loads that are under way, oldest first. */
struct loads {
    struct tree *tree;
    struct lock lock;
    pthread_cond_t ended;
    TAILQ_HEAD(, page_load) running;
    atomic_uint_least64_t begun;                      /* counts them */
    atomic_uint_least64_t patient_reads, plain_reads; /* see struct cold_reads */
};

/* All the runs of one step, by one thread. All but the deadline starts as zero. */
struct attempt {
    uint64_t deadline;
    ARRAY(struct page_load *) loads; /* one for each miss */
    bool missed;                     /* in this run */
    bool leads;                      /* the last load is this attempt's to carry out */
    bool patient;                    /* it may not miss any more */
    uint64_t waited;                 /* for loads */
    uint64_t redone, resumed; /* processor time: of the runs since the first, and at the latest */
};

void loads_init(struct loads *loads, struct tree *tree);

/*
 * With the catalog's lock held. Returns MISSED if the page is cold. Without an attempt, or with a
 * patient one, it waits for the disk instead.
 */
int loads_read(struct loads *loads, struct attempt *attempt, struct tree_spot spot, uint8_t *out);

/* Waits until the first `count` loads that were ever begun have ended. */
void loads_await(struct loads *loads, uint64_t count);

/* After each miss, without the catalog's lock: waits for the page. False at the deadline. */
bool attempt_resume(struct attempt *attempt);

void attempt_end(struct attempt *attempt);
