/* A power cut: the disks at one instant, and what the pool had promised by then. */
#pragma once

#include "tests/model/chores.h"
#include "tests/model/worker.h"

enum health {
    WHOLE,
    IMPAIRED, /* short of redundancy, or a node was leaving */
    ROTTEN,   /* a disk had bad blocks */
};

struct cut {
    struct rack *rack; /* its unflushed writes have not met their fate yet */
    struct span span;
    unsigned spare; /* how many more disks may be lost */
    enum health health;
    bool halves; /* the losses may leave no majority, so that a mount needs -o degraded */
    const char *during;
};

struct tally {
    uint64_t cuts;
    uint64_t in_recovery; /* those among them that interrupted the mount after another */
    uint64_t degraded;    /* pools that were then mounted with disks removed */
};

/*
 * Lets the power fail, perhaps again during recovery, and removes some disks. Fails unless the pool
 * then mounts, is in a state within the span, and passes fsck. Leaves the cut as it was.
 */
int cut_examine(const struct cut *cut, struct worker *worker, struct dice *dice,
                struct tally *tally, struct error *error);
