/*
 * Making stranded space usable. A stripe needs a slot on each of n nodes, so a node that is far
 * emptier than the rest is of little use until some of their columns, or copies of the catalog,
 * have moved onto it. It may be new, or have been away, or have held just what was deleted: the
 * balancer looks only at the room.
 *
 * Each step first finds moves that together make one more stripe of some code fit, and no fewer of
 * any other, and only then makes them. So nothing moves in vain, and balancing comes to an end.
 */
#pragma once

#include "backend/pool/pool.h"

/* All zero but for the first two fields starts afresh. */
struct balance {
    struct node_set ignored; /* absent nodes whose room is not to be counted on */
    bool mirrors_too;        /* whose slots take a checkpoint to come free */

    unsigned turn; /* 0 for the default code, and then 1 + the id of each other one */
    struct balance_search {
        bool begun, gained;
        uint32_t next_slot[MAX_NODES], next_mirror[MAX_NODES];
        struct node_set full_nodes;   /* that have a column of every stripe */
        struct node_set full_domains; /* that have as many of each as they may */
    } search;
};

/* Adds the bytes that it moved to `*moved`. 0 once moving more would gain nothing, and else 1. */
int balance_step(struct pool *pool, struct balance *balance, uint64_t *moved);

/* The free slots that no stripe of the default code can use. Writing does not add to them. */
uint64_t balance_stranded(struct pool *pool, const struct node_set *ignored);
