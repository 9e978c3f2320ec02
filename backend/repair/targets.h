/* Where the columns of a stripe go when it is repaired. */
#pragma once

#include "backend/stripe/stripes.h"

struct target_rules {
    struct node_set overdue;   /* absent nodes that are not worth waiting for any longer */
    uint32_t keep_free;        /* stripes that rebuilding onto free space must leave room for */
    bool spread;               /* a replacement is one target among all: see refill.h */
    uint32_t given[MAX_NODES]; /* the lost columns that each node has taken so far */
};

/* A bit for each column. */
struct rebuild_work {
    uint64_t ready;        /* it has a place to be written to */
    uint64_t without_room; /* it would move to another node, if that had room */
};

struct rebuild_work targets_look(const struct stripe *stripe, const struct target_rules *rules);

/* The same, and fills in every column's place. The new slots among those are the caller's. */
struct rebuild_work targets_take(const struct stripe *stripe, struct target_rules *rules,
                                 struct place *targets);

/* Whether the stripe may have this column on another node, if there is room. */
bool targets_may_move(const struct stripe *stripe, unsigned column, unsigned node);

/* If some other node may have the column, room aside, puts that node in `places`. Takes no slot. */
bool targets_foresee(const struct stripe *stripe, unsigned column, struct place *places);

/* As targets_take(), for that move. -ENOSPC if the stripe cannot have a column there. */
int targets_take_on(const struct stripe *stripe, unsigned column, unsigned node,
                    struct place *targets);

/* Takes another slot for a column, on the same node if that has one. `places` are all of them. */
int targets_take_another(const struct stripe *stripe, const struct place *places, unsigned column,
                         struct place *out);
