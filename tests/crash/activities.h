/* What a pool may be doing when the power fails. Each activity leaves it whole. */
#pragma once

#include "tests/crash/trial.h"

enum activity_kind {
    WORK,
    STREAM,
    SHRED,
    COMMIT,
    CHECKPOINT,
    CLEAN,
    TRIM,
    REARRANGE,
    SWELL,
    LEDGER,
    FILL,
    CONVERT,
    SNAPSHOTS,
    ROLLBACK,
    REMOUNT,
    CRASH,
    HEAL,
    CATCH_UP,
    REBUILD,
    COPY_OFF,
    USE_SPARE,
    RESHAPE,
    ACTIVITY_KINDS,
};

extern const struct activity ACTIVITIES[ACTIVITY_KINDS];
