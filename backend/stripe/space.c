#include "backend/stripe/space.h"

#define LEAST_RESERVE (2 * SPACE_FLOOR)
#define RESERVE_SHARE 50

/* Slots on nodes that are being removed, which the others will have to take. */
static uint64_t slots_to_absorb(struct roster *roster)
{
    uint64_t slots = 0;
    struct census nodes;

    roster_census(roster, &nodes);
    for (const struct node_state *node = nodes.of; node < nodes.of + nodes.count; node++)
        if (node_is_draining(node))
            slots += node->slots - node->free - node->retiring;
    return slots;
}

struct space space_for(struct stripes *stripes, const struct codec *codec)
{
    struct space space = {.free_stripes =
                              slots_stripes_free(stripes_roster(stripes), codec->code, false)};
    double taken = 0, live = 0; /* in stripes of this code's width */

    const struct codec *other;
    for (unsigned id = 0; (other = stripes_codec(stripes, id)); id++) {
        uint64_t bytes = catalog_peek(stripes_catalog(stripes), COUNTER_LIVE_BYTES + id);
        double width = (double)other->shape->columns / codec->shape->columns;

        space.used += bytes;
        live += (double)bytes / other->capacity * width;
        taken += (double)catalog_peek(stripes_catalog(stripes), COUNTER_STRIPES + id) * width;
    }

    double total = taken + (double)slots_stripes_free(stripes_roster(stripes), codec->code, true) -
                   (double)slots_to_absorb(stripes_roster(stripes)) / codec->shape->columns;
    double reserve = MAX(LEAST_RESERVE, total / RESERVE_SHARE);
    space.reserve = (uint64_t)MIN(reserve, 1e18);
    space.floor = SPACE_FLOOR;
    space.dead = (uint64_t)MIN(MAX(taken - live, 0) * codec->capacity, 1e19);
    space.available = (uint64_t)MIN(MAX(total - reserve - live, 0) * codec->capacity, 1e19);
    return space;
}

uint64_t space_raw_used(struct stripes *stripes)
{
    struct roster *roster = stripes_roster(stripes);
    uint64_t slots = 0;

    for (unsigned i = 0; i < roster_count(roster); i++)
        slots += slots_used(roster, i);
    return slots * roster_slot_bytes(roster);
}
