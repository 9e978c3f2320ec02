/*
 * A *trial* runs a workload, and copies the rack at chosen requests. Between two activities it
 * examines those copies, so one run of the workload yields any number of cuts.
 */
#pragma once

#include "tests/crash/cut.h"

struct trial {
    struct layout layout;
    struct rack *rack;
    struct fs *fs;
    struct worker *worker;
    struct dice dice;
    unsigned tolerance;
    struct tally tally;
    struct error damage; /* the first that was found */

    pthread_mutex_t lock;
    struct cut next; /* what a cut would say now */
    ARRAY(struct cut) pending;
    struct dice chooser;
    unsigned odds;     /* of a cut at any request that changes a disk; with 0, at every flush */
    unsigned rounds;   /* of flushes: those with no write between them are one */
    unsigned left_out; /* the round that is not carried out, or 0 */
    bool flushing;
    unsigned doomed_bay, fuse; /* its disk is pulled after this many more requests, unless 0 */
};

struct activity {
    const char *name;
    void (*run)(struct trial *trial);
    unsigned weight; /* how often it is chosen at random */
    unsigned odds;   /* of a cut at each request, so that long activities do not get them all */
};

void trial_begin(struct trial *trial, struct layout layout, uint64_t seed);

/* With `odds` of 0, cuts the power at every flush. */
void trial_perform(struct trial *trial, const struct activity *activity, unsigned odds);

/* Examines each cut so far `repeats` times, or until it finds damage. */
void trial_examine(struct trial *trial, unsigned repeats);

/* Examines the rest, and adds the trial's tally to the total. */
void trial_end(struct trial *trial, struct tally *total);

/* For activities. The health must be lowered before the harm is done, and raised after the cure. */
void trial_mount(struct trial *trial);
void trial_set_health(struct trial *trial, unsigned lost, enum health health);
void trial_set_fuse(struct trial *trial, unsigned bay, unsigned requests);
