/*
 * The stripes that are being rebuilt at one time. Each is a *flight*. They start in the order in
 * which they came, as memory allows, and reach a rotating disk in that order too.
 */
#pragma once

#include "backend/node/turns.h"

/*
 * A stripe waits for the slowest of its helpers, and the others are busy meanwhile only if later
 * stripes have been asked of them. About five are enough. This holds five of the largest that
 * `create` makes of a low-read code, and leaves the catalog's cache its share of 512 MiB.
 */
#define FLIGHT_MEMORY (232 * MIB)

struct flight {
    uint64_t memory;
    bool is_errand;        /* it runs on the hosts */
    struct node_set disks; /* the rotating ones that it will write to */
    TAILQ_ENTRY(flight) link;
};

struct flights {
    struct turns turns; /* for their reads */

    struct lock lock;
    pthread_cond_t changed;
    TAILQ_HEAD(, flight) all;
    unsigned most_errands;
};

void flights_init(struct flights *flights);

/* Each of these does nothing if `flights` is NULL, which is for a stripe that goes alone. */

/* Waits until there is so much memory. One that needs more than there is goes alone. */
void flight_start(struct flights *flights, struct flight *flight, uint64_t memory);

/*
 * The same for one that runs on the hosts. Jobs have a deadline, and must not miss it only because
 * we have queued too many on a slow link. So their number follows the time that they take.
 */
void flight_start_errand(struct flights *flights, struct flight *flight, uint64_t memory);
void flights_note_errand(struct flights *flights, uint64_t duration, uint64_t deadline);

/* Gives back all memory but this much, and waits for the flight's turn at its disks. */
void flight_await_disks(struct flights *flights, struct flight *flight, uint64_t memory);

void flight_end(struct flights *flights, struct flight *flight);
