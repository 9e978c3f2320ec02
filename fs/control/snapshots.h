/* The requests of `mendfs snapshot`. docs/snapshots.md describes their results. */
#pragma once

#include "fs/control/call.h"

int run_snapshot_create(struct call *call);
int run_snapshot_list(struct call *call);
int run_snapshot_diff(struct call *call);
int run_snapshot_rollback(struct call *call);
int run_snapshot_delete(struct call *call);
int run_snapshot_prune(struct call *call);
