#include "backend/stripe/space.h"

#include <math.h>

#include "backend/stripe/internal.h"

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

/* `taken` and `live` are in stripes of one code's width. */
struct usage {
    uint64_t bytes;
    double taken, live;
};

static struct usage usage_in(struct stripes *stripes, const struct codec *codec)
{
    struct catalog *catalog = stripes_catalog(stripes);
    struct usage usage = {0};
    const struct codec *other;

    for (unsigned id = 0; (other = stripes_codec(stripes, id)); id++) {
        uint64_t bytes = catalog_peek(catalog, COUNTER_LIVE_BYTES + id);
        double width = (double)other->shape->columns / codec->shape->columns;

        usage.bytes += bytes;
        usage.live += (double)bytes / other->capacity * width;
        usage.taken += (double)catalog_peek(catalog, COUNTER_STRIPES + id) * width;
    }
    return usage;
}

unsigned space_spare_rebuilds(struct stripes *stripes)
{
    return MIN(catalog_peek(stripes_catalog(stripes), COUNTER_SPARE_SPACE), MAX_NODES);
}

/*
 * The stripes that the catalog stands in the way of. Once the spare nodes are lost, each of the
 * rest may need a column of every stripe, and a mirror on any of them then costs a whole one. The
 * journal counts only by its slots: it is small by the time that a pool is full.
 */
static double catalog_share(struct stripes *stripes, const struct codec *codec)
{
    double width = (double)pages_copies(stripes->pages) / codec->shape->columns;

    return (double)pages_mirror_count(stripes->pages) * MAX(width, 1) +
           (double)pages_journal_mirrors(stripes->pages) * width;
}

/*
 * The most stripes that leave the spare space alone, or INFINITY if there is none. A node that is
 * out is one of those that may be lost, so this stays as it is when it goes and when it is
 * replaced. If nodes have been removed, and the rest cannot spare as many, they spare what they
 * can.
 */
static double spare_limit(struct stripes *stripes, const struct codec *codec)
{
    unsigned losses = space_spare_rebuilds(stripes);
    struct rooms capacities;
    if (losses == 0)
        return INFINITY;

    struct footprint footprint = slots_footprint(stripes_roster(stripes), codec->code);
    slots_capacities(stripes_roster(stripes), &capacities);
    for (; losses; losses--) {
        uint64_t fit = rooms_stripes_without(&capacities, footprint, losses);
        if (fit)
            return (double)fit - catalog_share(stripes, codec);
    }
    return INFINITY;
}

/*
 * A write waits for the cleaner until the floor is whole. So if stripes are deep in the spare space
 * already, as after a release that knows nothing of it, the floor stays as it was: it might take
 * hours to win them back.
 */
static uint64_t free_but_spare(uint64_t free_stripes, double taken, double limit)
{
    if (taken > limit + LEAST_RESERVE)
        return 0;
    return (uint64_t)MAX((double)free_stripes + taken - limit, 0);
}

static double reserve_of(double total)
{
    return MAX(LEAST_RESERVE, total / RESERVE_SHARE);
}

static uint64_t bytes_of(double stripes, const struct codec *codec)
{
    return (uint64_t)MIN(MAX(stripes, 0) * codec->capacity, 1e19);
}

struct space space_for(struct stripes *stripes, const struct codec *codec)
{
    struct roster *roster = stripes_roster(stripes);
    uint64_t free_stripes = slots_stripes_free(roster, codec->code, false);
    struct usage usage = usage_in(stripes, codec);

    double all = usage.taken + (double)slots_stripes_free(roster, codec->code, true) -
                 (double)slots_to_absorb(roster) / codec->shape->columns;
    double limit = spare_limit(stripes, codec), total = MIN(all, limit);
    uint64_t spare = free_but_spare(free_stripes, usage.taken, limit);
    uint64_t available = bytes_of(total - reserve_of(total) - usage.live, codec);

    return (struct space){
        .used = usage.bytes,
        .available = available,
        .withheld = excess(bytes_of(all - reserve_of(all) - usage.live, codec), available),
        .dead = bytes_of(usage.taken - usage.live, codec),
        .free_stripes = free_stripes,
        .reserve = (uint64_t)MIN(reserve_of(total), 1e18) + spare,
        .floor = SPACE_FLOOR + spare};
}

struct spare_space space_spare(struct stripes *stripes)
{
    struct roster *roster = stripes_roster(stripes);
    const struct codec *codec = stripes_default_codec(stripes);
    struct footprint footprint = slots_footprint(roster, codec->code);
    struct spare_space spare = {.rebuilds = space_spare_rebuilds(stripes)};
    struct node_set absent = roster_absent(roster);
    double catalog = catalog_share(stripes, codec);
    struct rooms capacities;

    slots_capacities(roster, &capacities);
    double all = (double)rooms_stripes(&capacities, footprint) - catalog;
    spare.bytes = bytes_of(all - spare_limit(stripes, codec), codec);

    double needed = usage_in(stripes, codec).live + catalog + CLEANER_SLOTS;
    rooms_exclude(&capacities, &absent);
    while (spare.rebuilds_left < spare.rebuilds &&
           (double)rooms_stripes_without(&capacities, footprint, spare.rebuilds_left + 1) >= needed)
        spare.rebuilds_left++;
    return spare;
}

uint64_t space_raw_used(struct stripes *stripes)
{
    struct roster *roster = stripes_roster(stripes);
    uint64_t slots = 0;

    for (unsigned i = 0; i < roster_count(roster); i++)
        slots += slots_used(roster, i);
    return slots * roster_slot_bytes(roster);
}
