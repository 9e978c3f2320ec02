/*
 * Having a stripe's hosts rebuild and copy its columns. Whatever they cannot do is left for the
 * mounting host, whose own reads then find out which node, if any, is at fault.
 */
#pragma once

#include "backend/repair/rebuild.h"

/* Whether any node that the rebuild may use has a host that computes. */
bool delegate_is_possible(const struct rebuild *rebuild);

/*
 * For a rebuild that has its targets, and no flight. Takes each column that is written and recorded
 * out of `left`. Fails only as stripes_rewrote() does, or with -ECANCELED.
 */
int delegate_rebuild(struct rebuild *rebuild, struct repair_totals *totals);

/* As rebuild_estimate(), if hosts would rebuild the columns. An error if they would not. */
int delegate_estimate(struct rebuild *rebuild, struct repair_totals *totals);
