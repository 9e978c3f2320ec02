/*
 * The repairer. Its queue is the catalog itself, so it needs no state to survive a restart: a
 * *pass* looks for whatever is short of redundancy and can be helped, and begins again when a node
 * comes or goes. It makes room where that is lacking, and ends by refilling replacements and
 * balancing the nodes. In a mounted pool it has its own thread; otherwise repairer_finish() does
 * the work.
 */
#pragma once

#include "backend/repair/rebuild.h"
#include "backend/repair/scrub.h"

#define DEFAULT_REPAIR_DELAY (600 * SECOND)

struct repairer_options {
    uint64_t delay;     /* before an absent node's columns are rebuilt on a spare or the others */
    uint64_t rate;      /* bytes rebuilt per second, or 0 for no limit */
    struct rates rates; /* of disks and links, where the user has set them */
};

struct repair_status {
    bool active;
    bool stalled;         /* a node is leaving, and the last pass could not empty it */
    uint64_t delay_left;  /* until the next absent node is no longer waited for, or 0 */
    uint64_t done, total; /* columns, in the current pass */
    uint64_t backlog_bytes;
    double seconds;
    uint64_t fill_done, fill_total; /* columns, while replacements are refilled */
    uint64_t ended;                 /* when it was last active */
    struct repair_totals current;   /* of the current pass, or else of the last that did anything */
    struct repair_totals overall;   /* since the pool was opened */
};

struct repairer;

struct repairer *repairer_new(struct pool *pool, const struct repairer_options *options);

/* How the repairer gets at dead bytes, which only the layer that knows the files can free. */
struct reclaimer {
    /* Does a little, and sets `*moved` to the bytes that it wrote. 0 if there is nothing to gain.
     */
    int (*step)(void *context, uint64_t *moved);
    void *context;
};

/* Before the first pass. */
void repairer_set_reclaimer(struct repairer *repairer, struct reclaimer reclaimer);
int repairer_start(struct repairer *repairer);

/* Stops after the stripes in flight. */
void repairer_free(struct repairer *repairer);

struct repair_status repairer_status(struct repairer *repairer);

/* Takes the `delay` and the `rate`, also for a repair that is under way. */
void repairer_set_pace(struct repairer *repairer, const struct repairer_options *options);

/* Holds for the next pass that finds work, and until the repairer is next idle. */
void repairer_prefer(struct repairer *repairer, const struct plan_preference *preference);

/*
 * Returns after a whole pass. With `impatient`, it does not wait for absent nodes to come back.
 * -EINTR if `progress` says stop; a repairer with its own thread then carries on.
 */
int repairer_finish(struct repairer *repairer, bool impatient, const struct progress *progress);

struct repair_estimate {
    struct repair_totals totals; /* of rebuilding all that is lost */
    uint64_t unplaced_bytes;     /* the part of that for which no node has a place */
    struct node_set unplaced;    /* the nodes that it was on */
};

/* Reads no data and writes nothing. */
int repair_estimate(struct pool *pool, const struct plan_preference *preference,
                    struct repair_estimate *out);
