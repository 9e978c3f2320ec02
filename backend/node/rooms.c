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
