/*
 * Replacing a dead node in two steps. One new disk takes a rebuild no faster than it can write, and
 * a pool that is wider than its stripes can do better:
 *
 *   1. The lost columns are rebuilt onto all nodes, the new one among them. The pool is healthy.
 *   2. The new node is *refilled*: the others copy columns to it until it has its share.
 *
 * The old node is empty after the first step, but stays in the roster until the second is done.
 * That is all that the pool records, and a release that knows no better just drops it.
 */
#pragma once

#include "backend/pool/pool.h"
#include "backend/repair/totals.h"

/* Whether those steps would give the pool its redundancy back sooner than one. */
bool refill_is_quicker(struct pool *pool);

struct refills {
    struct node_set old_nodes; /* whose replacements lack their share */
    uint64_t columns;          /* about how many those lack in all */
};

struct refills refill_list(struct pool *pool);

/* All zero but for the first field starts afresh. */
struct refill {
    unsigned old_node;
    uint32_t next_slot[MAX_NODES];
    struct node_set spent; /* nodes that have nothing more to give */
};

/* Copies at most one column, whose costs go in `*moved`. 0 once it is done, and else 1. */
int refill_step(struct pool *pool, struct refill *refill, struct repair_totals *moved);
