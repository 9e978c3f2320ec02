/* Repairing one stripe: rebuilding its lost columns, and moving those on nodes that are leaving. */
#pragma once

#include "backend/stripe/image.h"
#include "backend/stripe/stripes.h"

struct repair_totals {
    uint64_t rebuilt_bytes;
    uint64_t copied_bytes; /* the part of those that needed no computing */
    uint64_t disk_read_bytes, decode_read_bytes, link_bytes, cross_rack_bytes;
    uint64_t methods[METHOD_COUNT]; /* in stripes */
    uint64_t stripes, failed_stripes;
};

void totals_add(struct repair_totals *sum, const struct repair_totals *more);
void totals_subtract(struct repair_totals *sum, const struct repair_totals *earlier);

struct rebuild_options {
    struct plan_preference preference;
    struct node_set overdue; /* absent nodes that are not worth waiting for any longer */
    uint32_t keep_free;      /* stripes that rebuilding onto free space must leave room for */
};

/* A bit for each column. */
struct rebuild_work {
    uint64_t ready;        /* rebuild_stripe() would write it */
    uint64_t without_room; /* it would move to another node, if that had room */
};

struct rebuild_work rebuild_work(const struct stripe *stripe,
                                 const struct rebuild_options *options);

/*
 * All the columns in one pass. -EIO if the stripe cannot be recovered; it is then suspect. -ENOSPC
 * if some column was left for want of room.
 */
int rebuild_stripe(struct stripes *stripes, struct stripe *stripe,
                   const struct rebuild_options *options, struct repair_totals *totals);

/* Whether the stripe may have this column on another node, if there is room. */
bool rebuild_may_move(const struct stripe *stripe, unsigned column, unsigned node);

/* Copies one column to another node. -ENOSPC if the stripe cannot have a column there. */
int rebuild_move(struct stripes *stripes, struct stripe *stripe, unsigned column, unsigned node,
                 struct repair_totals *totals);

/* Takes another slot for a column, on the same node if that has one. `places` are all the columns'.
 */
int rebuild_take_place(const struct stripe *stripe, const struct place *places, unsigned column,
                       struct place *out);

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
