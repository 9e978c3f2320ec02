/* How much more the pool can lose. None of this may be called with the catalog's lock held. */
#pragma once

#include "backend/pool/pool.h"

/* Whether the absent nodes take some stripe or mirror with them, or leave too few for a new one. */
bool pool_is_past_tolerance(struct pool *pool);

/* Whether writes are refused: past tolerance, or because commits fail. */
bool pool_is_suspended(struct pool *pool);

/* Whether the nodes that work are enough for all the columns of a new stripe. */
bool pool_writes_whole_stripes(struct pool *pool);

/* Gives the catalog and the journal this many copies, more or fewer than now. */
int pool_set_copies(struct pool *pool, unsigned copies);

struct redundancy {
    bool suspended;
    int tolerates; /* more node losses, for the weakest stripe or mirror; negative if one is lost */
    int of_stripes;           /* the same for the stripes alone */
    int intended;             /* what that is when nothing is wrong */
    bool complete;            /* every stripe and mirror has all of its columns and copies */
    bool suspicion;           /* some stripes await a scrub */
    struct node_set affected; /* the nodes on which some stripe lacks its column */
};

/* Answers by `deadline`. If it cannot look at every stripe by then, it assumes the worst. */
struct redundancy pool_redundancy(struct pool *pool, uint64_t deadline);

/* How many of the node's columns are marked missing. */
int64_t pool_count_missing(struct pool *pool, unsigned node);

/*
 * Calls `visit` for each stripe with a column on `node`, in the order of the disk, until it returns
 * something other than 0. With `missing_only`, for each whose column there is marked missing.
 * `*slot` is where to begin, and ends up past the last stripe visited.
 */
int pool_visit_stripes(struct pool *pool, unsigned node, bool missing_only, uint32_t *slot,
                       int (*visit)(void *context, struct stripe *stripe), void *context);
