/*
 * The cut-set bounds: the least that a repair must send, for a given amount stored on each node.
 * They hold for every code, so they show how far a family is from the best possible.
 */
#pragma once

/*
 * Any k nodes give the data. `together` failures are repaired jointly, each from d helpers, with
 * k <= d. For the rack-aware bound, helpers and failures are counted in racks: each of `together`
 * racks has lost `per_rack` nodes, k nodes fill `full_racks` racks, and only traffic between racks
 * counts. Without racks both are 0. All are at most 64.
 */
struct bound {
    double data;
    unsigned k, d, together;
    unsigned full_racks, per_rack;
};

struct bound_point {
    double storage; /* on each node */
    double traffic; /* into each replacement, or each damaged rack */
};

/* The two ends of the tradeoff. */
struct bound_point bound_minimum_storage(const struct bound *bound);
struct bound_point bound_minimum_traffic(const struct bound *bound);

/* The least traffic at any storage from the minimum up, worked out from the cuts themselves. */
double bound_traffic(const struct bound *bound, double storage);
