/*
 * Let each helper send b1, and each replacement send each other one b2. Whoever reads k nodes that
 * were repaired in batches of u_1, u_2, ... gets from a node of batch i at most what it stores, and
 * at most what it received from outside the nodes read so far:
 *
 *     data <= sum of u_i * min(storage, (d - u_1 - ... - u_(i-1)) b1 + (together - u_i) b2).
 *
 * With racks the same holds for the lost nodes of each full rack, and the rest of the k nodes add
 * what they store.
 */
#include "codes/bounds.h"

#include <math.h>

#include "base/util.h"

enum {
    MAX_UNITS = 64,
    ITERATIONS = 48
};

/* The things that get repaired among the k nodes: nodes, or full racks. */
static unsigned units(const struct bound *bound)
{
    return bound->per_rack ? bound->full_racks : bound->k;
}

static unsigned nodes_per_unit(const struct bound *bound)
{
    return bound->per_rack ? bound->per_rack : 1;
}

struct bound_point bound_minimum_storage(const struct bound *bound)
{
    double storage = bound->data / bound->k, reach = bound->d + bound->together;
    return (struct bound_point){storage, nodes_per_unit(bound) * storage * (reach - 1) /
                                             (reach - units(bound))};
}

struct bound_point bound_minimum_traffic(const struct bound *bound)
{
    double rows = 2 * bound->d + bound->together - 1, mu = units(bound);
    double storage = bound->data * rows / (bound->k * rows + nodes_per_unit(bound) * mu * (1 - mu));
    return (struct bound_point){storage, nodes_per_unit(bound) * storage};
}

/* The smallest cut, over all sequences of batches. */
static double capacity(const struct bound *bound, double storage, double b1, double b2)
{
    double unit_storage = nodes_per_unit(bound) * storage, least[MAX_UNITS + 1] = {0};
    for (unsigned count = 1; count <= units(bound); count++) {
        least[count] = INFINITY;
        for (unsigned u = 1; u <= MIN(count, bound->together); u++) {
            double received = (bound->d - (count - u)) * b1 + (bound->together - u) * b2;
            double cut = least[count - u] + u * MIN(0, received - unit_storage);
            least[count] = MIN(least[count], cut);
        }
    }
    return bound->k * storage + least[units(bound)];
}

static double capacity_at(const struct bound *bound, double storage, double traffic,
                          double exchanged)
{
    double b2 = bound->together > 1 ? exchanged / (bound->together - 1) : 0;
    return capacity(bound, storage, (traffic - exchanged) / bound->d, b2);
}

/* The capacity is concave in how much of the traffic is exchange, so thirds close in on the top. */
static double best_capacity(const struct bound *bound, double storage, double traffic)
{
    double low = 0, high = bound->together > 1 ? traffic : 0;
    for (unsigned i = 0; i < ITERATIONS && low < high; i++) {
        double left = (2 * low + high) / 3, right = (low + 2 * high) / 3;
        if (capacity_at(bound, storage, traffic, left) <
            capacity_at(bound, storage, traffic, right))
            low = left;
        else
            high = right;
    }
    return capacity_at(bound, storage, traffic, low);
}

double bound_traffic(const struct bound *bound, double storage)
{
    double low = 0, high = bound_minimum_storage(bound).traffic;
    for (unsigned i = 0; i < ITERATIONS / 2 + 8; i++) {
        double middle = (low + high) / 2;
        if (best_capacity(bound, storage, middle) >= bound->data * (1 - 1e-9))
            high = middle;
        else
            low = middle;
    }
    return high;
}
