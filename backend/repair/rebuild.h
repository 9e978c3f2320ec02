/* Repairing one stripe: rebuilding its lost columns, and moving those on nodes that are leaving. */
#pragma once

#include "backend/remote/remote.h"
#include "backend/repair/flights.h"
#include "backend/repair/targets.h"
#include "backend/repair/totals.h"
#include "backend/stripe/shortcut.h"

/* One stripe's repair. It may begin in one thread and finish in another. */
struct rebuild {
    struct stripe *stripe; /* borrowed */
    struct plan_preference preference;
    struct rates rates;
    const atomic_bool *stop; /* once this is set, the hosts are not waited for. May be NULL */
    struct flights *flights; /* may be NULL */

    /* The rest is filled in by rebuild_begin(). */
    struct rebuild_work work;
    struct place targets[CODE_MAX_COLUMNS];
    uint64_t left;             /* the columns of `work.ready` that are not written yet */
    bool delegated;            /* its hosts get the first try, and it has no image until then */
    struct image *image;       /* NULL if memory was short */
    struct shortcut *shortcut; /* while it is being taken */
    struct siting siting;      /* the image's */
    struct flight flight;
};

/* Takes new slots, waits for memory, and gets in line at the disks. rebuild_finish() must follow.
 */
void rebuild_begin(struct rebuild *rebuild, struct target_rules *rules);

/*
 * All the columns in one pass. -EIO if the stripe cannot be recovered; it is then suspect. -ENOSPC
 * if some column was left for want of room.
 */
int rebuild_finish(struct rebuild *rebuild, struct repair_totals *totals);

/* Copies one column to another node. -ENOSPC if the stripe cannot have a column there. */
int rebuild_move(struct stripe *stripe, unsigned column, unsigned node,
                 struct repair_totals *totals);

/* What it would cost to rebuild or copy these columns. */
int rebuild_estimate(struct stripe *stripe, uint64_t columns,
                     const struct plan_preference *preference, struct repair_totals *totals);

/*
 * Writes columns of an obtained image, with their tables, and records them. A column that stays in
 * its slot gets only the blocks that were not good there. Returns a bit for each that is now whole
 * in `*written`.
 */
int rebuild_write(struct stripes *stripes, struct image *image, uint64_t columns,
                  const struct place *targets, uint64_t *written);

/* The recording alone. `lives` has each target's node's life from before the write. */
int rebuild_record(struct stripes *stripes, const struct stripe *stripe, uint64_t columns,
                   const struct place *targets, const unsigned *lives, uint64_t *recorded);

/* What the planner is to be asked, but for the symbols that are lost and wanted. */
struct remote_order rebuild_order(const struct rebuild *rebuild);
