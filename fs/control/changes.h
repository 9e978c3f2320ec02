/* What differs between two states of a pool, as JSON. Both functions are as snapshot_diff(). */
#pragma once

#include "fs/control/call.h"

/* Sends every change, in parts that each have some "changes". */
int changes_send(const struct call *call, uint32_t from, uint32_t to);

/* Adds to `out` how many there are of each kind, and the "first_changes". */
int changes_summarise(const struct call *call, uint32_t from, uint32_t to, json_t *out);
