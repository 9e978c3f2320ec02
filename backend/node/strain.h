/*
 * Strain is the time that a store takes, over the time that the poorest healthy hard disk would
 * take for the same requests. It is taken from the gaps between completions and not from how long
 * each request waited, so a long queue of our own adds nothing to it (invariant 14).
 *
 * This is arithmetic only. The caller locks, and gives times by clock_running().
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct strain_meter {
    unsigned requests, changes; /* in flight: all, and those that are not reads */
    uint64_t bytes;             /* in flight */
    uint64_t since;             /* the last completion, or the end of being idle */
    uint64_t taken, allowed;    /* times, summed over the last requests */
    double latest;
};

struct strain {
    double usual;   /* over the last second's worth of requests */
    double latest;  /* of the last one */
    double present; /* if the next one ended now; 0 for an idle store */
    uint64_t pause; /* since when none has ended */
};

/* A request that `changes` the store is any but a read. One that moves no data has 0 bytes. */
void strain_begin(struct strain_meter *meter, bool changes, uint64_t bytes, uint64_t now);
void strain_end(struct strain_meter *meter, bool changes, uint64_t bytes, uint64_t now);

struct strain strain_read(const struct strain_meter *meter, uint64_t now);
