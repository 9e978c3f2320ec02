/*
 * Which snapshots `prune` keeps. "daily=7" keeps the newest of each of the last seven days that
 * have any, so a machine that was off for a month loses none by it. A snapshot stays if any rule
 * keeps it. Periods are in UTC, as the default names are, and weeks start on Monday.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <time.h>

#include "base/error.h"

enum period {
    PERIOD_LAST, /* each snapshot is a period of its own */
    PERIOD_HOUR,
    PERIOD_DAY,
    PERIOD_WEEK,
    PERIOD_MONTH,
    PERIOD_YEAR,
    PERIOD_COUNT,
};

struct retention {
    struct retention_rule {
        uint64_t left;  /* periods that may still keep one */
        int64_t served; /* the last period that did */
    } rules[PERIOD_COUNT];
};

/* "hourly=36,daily=30". A rule that is left out keeps nothing. */
int retention_parse(const char *text, struct retention *out, struct error *error);

/* To be asked once for each snapshot, from the newest to the oldest. */
bool retention_keeps(struct retention *retention, time_t taken);
