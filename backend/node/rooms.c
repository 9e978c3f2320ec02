#include "backend/node/rooms.h"

#include <string.h>

uint64_t rooms_total(const struct rooms *rooms)
{
    uint64_t total = 0;

    for (unsigned i = 0; i < rooms->count; i++)
        total += rooms->of[i];
    return total;
}

uint64_t rooms_lacking(const struct rooms *rooms, struct footprint footprint, uint64_t stripes)
{
    uint64_t in_domain[MAX_NODES], usable = 0;

    memset(in_domain, 0, rooms->count * sizeof *in_domain);
    for (unsigned i = 0; i < rooms->count; i++)
        in_domain[rooms->domain[i]] += MIN(rooms->of[i], stripes);
    for (unsigned i = 0; i < rooms->count; i++)
        usable += MIN(in_domain[i], footprint.domain_limit * stripes);
    return excess(footprint.columns * stripes, usable);
}

uint64_t rooms_stripes(const struct rooms *rooms, struct footprint footprint)
{
    uint64_t low = 0, high = rooms_total(rooms) / footprint.columns;

    while (low < high) {
        uint64_t stripes = (low + high + 1) / 2;
        if (rooms_lacking(rooms, footprint, stripes))
            high = stripes - 1;
        else
            low = stripes;
    }
    return low;
}

void rooms_exclude(struct rooms *rooms, const struct node_set *nodes)
{
    for (unsigned i = 0; i < rooms->count; i++)
        if (bitset_has(nodes->bits, i))
            rooms->of[i] = 0;
}

/* The nodes of each domain together, the largest first. */
static void sort_rooms(const struct rooms *rooms, struct rooms *out)
{
    out->count = rooms->count;
    for (unsigned i = 0; i < rooms->count; i++) {
        unsigned at = i;
        for (; at &&
               (out->domain[at - 1] == rooms->domain[i] ? out->of[at - 1] < rooms->of[i]
                                                        : out->domain[at - 1] > rooms->domain[i]);
             at--) {
            out->of[at] = out->of[at - 1];
            out->domain[at] = out->domain[at - 1];
        }
        out->of[at] = rooms->of[i];
        out->domain[at] = rooms->domain[i];
    }
}

/*
 * Within a domain, the largest nodes are the worst to lose. But a domain with more than its limit
 * does not miss the first few, so every way to share the losses out among the domains is tried:
 * `least[k]` is the fewest slots that the domains so far have for these stripes after k losses.
 */
static bool fit_without(const struct rooms *sorted, struct footprint footprint, unsigned losses,
                        uint64_t stripes)
{
    uint64_t least[MAX_NODES + 1], left[MAX_NODES + 1];

    memset(least, 0, (losses + 1) * sizeof *least);
    for (unsigned first = 0, size; first < sorted->count; first += size) {
        for (size = 1;
             first + size < sorted->count && sorted->domain[first + size] == sorted->domain[first];)
            size++;
        left[size] = 0;
        for (unsigned lost = size; lost-- > 0;)
            left[lost] = MIN(left[lost + 1] + MIN(sorted->of[first + lost], stripes),
                             footprint.domain_limit * stripes);

        for (unsigned k = losses + 1; k-- > 0;) {
            least[k] += left[0];
            for (unsigned here = 1; here <= MIN(k, size); here++)
                least[k] = MIN(least[k], least[k - here] + left[here]);
        }
    }
    return least[losses] >= footprint.columns * stripes;
}

uint64_t rooms_stripes_without(const struct rooms *rooms, struct footprint footprint,
                               unsigned losses)
{
    uint64_t low = 0, high = rooms_total(rooms) / footprint.columns;
    struct rooms sorted;

    if (losses >= rooms->count)
        return 0;
    sort_rooms(rooms, &sorted);
    while (low < high) {
        uint64_t stripes = (low + high + 1) / 2;
        if (fit_without(&sorted, footprint, losses, stripes))
            low = stripes;
        else
            high = stripes - 1;
    }
    return low;
}
