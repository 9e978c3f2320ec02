/* A pool's condition, as JSON. docs/monitoring.md describes the keys. */
#pragma once

#include <jansson.h>

#include "backend/node/faults.h"
#include "fs/fs.h"

/* Answers by `deadline`, which may be NEVER. NULL if memory is short. */
json_t *status_describe(struct fs *fs, uint64_t deadline);

json_t *status_of_repair(const struct repair_totals *totals, double seconds);

/* The nodes that have had errors since `before`: each an {"id", "path", "errors"}. */
json_t *status_of_faults(struct roster *roster, const struct faults *before);
