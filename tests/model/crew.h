/*
 * Several workers on one pool, each on its own thread, with the pool's background work running.
 * Meanwhile the caller does what it likes to the disks: within tolerance, no worker may notice.
 */
#pragma once

#include "tests/model/chores.h"
#include "tests/model/commons.h"
#include "tests/model/worker.h"

#define HANDS 4

struct crew {
    /* The caller's to set, before crew_begin(). */
    struct habits habits;
    struct repairer_options repair;
    uint64_t deadline; /* of the nodes, or 0 */
    uint64_t pause;    /* between two operations of a worker */
    struct dice dice;

    struct rack *rack;
    struct fs *fs;
    struct commons commons;
    struct hand {
        struct crew *crew;
        struct worker *worker;
        struct span span; /* while the pool is not mounted */
        pthread_t thread;
    } hands[HANDS];
    atomic_bool stopping;
    atomic_uint_least64_t operations; /* that were checked against a model */
    uint64_t mounts, cleaned_bytes;
    uint64_t plain_reads; /* those that opening the pool made */
};

/* Makes a pool, mounts it, and sets the workers going. */
void crew_begin(struct crew *crew, struct layout layout);

/* Returns once the workers have done this many more operations. */
void crew_await(struct crew *crew, uint64_t operations);

/* Stops the workers, and sets them going again. The pool's background work goes on. */
void crew_rest(struct crew *crew);
void crew_resume(struct crew *crew);

/* Each stops the workers and the pool. The second leaves the crew with another rack. */
void crew_unmount(struct crew *crew);
void crew_cut_power(struct crew *crew);

/* Checks every file, and sets the workers going again. */
void crew_mount(struct crew *crew);

/* While unmounted. */
void crew_fsck(struct crew *crew, uint64_t excused);

/* Unmounts, runs fsck, and frees everything. All the nodes must be there. */
void crew_end(struct crew *crew);
