/*
 * The inside of the roster, for the files of this folder. `lock` guards every field that is not
 * atomic, and is never held across I/O.
 */
#pragma once

#include "backend/node/roster.h"
#include "base/lock.h"

struct node {
    struct member member;

    struct store *store; /* NULL while the node is absent */
    atomic_bool online;
    atomic_uint life;
    bool failed;             /* absent because of errors, rather than gone */
    char cause[CAUSE_BYTES]; /* of its absence, or of its being unfit */
    enum unfitness unfit;
    uint64_t absent_since;
    uint64_t departures[FLAP_LIMIT]; /* the times of the last few, newest first */
    unsigned root_place;             /* where its newest root is */
    unsigned label_flaws;
    uint64_t features; /* that its headers are known to have */

    unsigned errors_in_a_row;
    uint64_t slow_until;
    unsigned slow_strikes;
    double slow_strain; /* at the last strike */
    uint64_t latency;   /* a moving average over its reads */
    uint64_t bytes_read, bytes_written, requests, busy_time;

    unsigned domain; /* the lowest index in its failure domain */
    uint64_t *taken; /* a bit for each slot */
    uint32_t slots, free;
    uint32_t retiring;   /* taken, but free after the next commit */
    uint32_t first_free; /* no free slot is below this */
};

/* The bytes of a node that are being trimmed: see trim.h. */
struct fence {
    uint64_t offset, length;
};

struct roster {
    /* Fixed once the pool is open. */
    struct label label;
    uint64_t seed, slot_bytes;
    uint64_t deadline;
    bool writable;
    struct listener listener;
    struct heartbeat *heartbeat;
    struct key *master;

    struct lock lock;
    enum media media;
    struct keyring keys;
    struct node nodes[MAX_NODES];
    atomic_uint count;
    atomic_uint version;

    struct fence fences[MAX_NODES];
    atomic_bool trimming, discards;
};

/* To be called, with the lock held, after a change to a member's role, id or domain. */
void roster_changed(struct roster *roster);

/* With the lock held: the index of the active node that replaces a leaving one, or -1. */
int roster_successor(const struct roster *roster, unsigned index);
