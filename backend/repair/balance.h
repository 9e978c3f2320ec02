/*
 * Making an added node's space usable. A stripe needs a slot on each of n nodes, so a new, empty
 * node is of little use beside full ones until some of their columns have moved onto it.
 */
#pragma once

#include "backend/pool/pool.h"
#include "backend/repair/rebuild.h"

/* Where the search of each node has got to. All zero starts afresh. */
struct balance {
    uint32_t next_slot[MAX_NODES];
    struct node_set exhausted;
};

/* Moves one column onto the node. 1 if it did, and 0 if moving more would gain nothing. */
int balance_step(struct pool *pool, unsigned node, struct balance *balance,
                 struct repair_totals *totals);
