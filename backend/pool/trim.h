/* Telling the nodes which of their slots are free, so that thin disks and flash get them back. */
#pragma once

#include "backend/repair/scrub.h"

/* By the nodes' indexes. */
struct trim_report {
    uint64_t bytes[MAX_NODES];
    int results[MAX_NODES]; /* -EOPNOTSUPP if it cannot trim, and -ENODEV if it is not there */
};

/* The pool stays in use. Fails for what concerns all nodes, with -EINTR if it was stopped. */
int pool_trim(struct pool *pool, const struct progress *progress, struct trim_report *report,
              struct error *error);
