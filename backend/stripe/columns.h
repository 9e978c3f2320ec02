/*
 * Asking the table of columns what lies on which nodes. stripes.c keeps the table. Each function
 * needs the catalog's lock, and does a bounded amount of work.
 */
#pragma once

#include "backend/catalog/catalog.h"

/* The node's first column from `*slot` on: its slot, and its stripe. -ENOENT if there is none. */
int columns_next(struct catalog *catalog, unsigned node, bool missing_only, uint32_t *slot,
                 uint64_t *stripe);

/* Counts a batch of the node's missing columns, and moves `*slot` past them. 0 at the end. */
int columns_count_missing(struct catalog *catalog, unsigned node, int64_t *slot);

/*
 * Looks at a batch of the stripes after `after`, up to `*last`, and appends those that have more
 * than `most` columns on these nodes. -ENOENT at the end.
 */
int columns_find_crowded(struct catalog *catalog, const struct node_set *nodes, int most,
                         int64_t after, int64_t *last, number_list *out);
