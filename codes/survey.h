/* Prices the repair of whole columns with no pool at hand, for comparing and explaining codes. */
#pragma once

#include "codes/plan.h"

struct scenario {
    uint64_t lost, wanted; /* a bit for each column */
    const uint8_t *domains;
    bool rotating; /* all nodes, or none */
    size_t column_bytes;
    struct plan_preference preference;
    const struct network *network; /* may be NULL */
};

/* As planner_compare(). `planner` must be for `code`. */
int survey_compare(struct planner *planner, const struct code *code,
                   const struct scenario *scenario, struct plan *plans[METHOD_COUNT],
                   enum method *chosen);

/* Means over several losses, for each column rebuilt. */
struct repair_means {
    double disk, link, cross_rack; /* in columns */
    double seeks;
    double time; /* as plan_time() */
};

/*
 * The mean cost of the chosen plan over the ways to lose `count` columns, or an even sample of
 * them where they are many. Ignores the scenario's own columns. -EIO if the code cannot bear it.
 */
int survey_losses(const struct code *code, const struct scenario *scenario, unsigned count,
                  struct repair_means *out);
