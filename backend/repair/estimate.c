/* What a repair would cost, and how much of it would have nowhere to go. */
#include "backend/pool/hot_spare.h"
#include "backend/pool/redundancy.h"
#include "backend/repair/internal.h"
#include "backend/stripe/space.h"

struct forecast {
    unsigned node;
    const struct plan_preference *preference;
    struct node_set covered; /* by spares */
    uint64_t room;           /* slots that are still to be had */
    struct repair_estimate *out;
};

/* Dead bytes count, since a repair has them cleaned. So does any node's room, since it balances. */
static uint64_t count_room(struct pool *pool)
{
    struct stripes *stripes = pool_stripes(pool);
    const struct codec *codec = stripes_default_codec(stripes);
    uint64_t room = space_for(stripes, codec).dead / codec->capacity * codec->shape->columns;
    struct census nodes;

    roster_census(pool_roster(pool), &nodes);
    for (const struct node_state *node = nodes.of; node < nodes.of + nodes.count; node++)
        if (node->online && node->role == ROLE_ACTIVE)
            room += node->free + node->retiring;
    return room;
}

static void find_places(struct forecast *forecast, const struct stripe *stripe, uint64_t columns,
                        uint64_t bytes_each)
{
    struct place places[CODE_MAX_COLUMNS];

    for (unsigned i = 0; i < stripe->codec->shape->columns; i++)
        places[i] = stripe->columns[i].place;
    for (; columns; columns &= columns - 1) {
        unsigned column = __builtin_ctzll(columns), node = places[column].node;
        if (!is_wholly_affected(stripe->roster, node) || bitset_has(forecast->covered.bits, node))
            continue;
        if (forecast->room && targets_foresee(stripe, column, places)) {
            forecast->room--;
            continue;
        }
        forecast->out->unplaced_bytes += bytes_each;
        bitset_add(forecast->out->unplaced.bits, node);
    }
}

static int estimate_stripe(void *context, struct stripe *stripe)
{
    struct forecast *forecast = context;
    uint64_t columns = stripe_lost_columns(stripe);

    for (unsigned i = 0; i < stripe->codec->shape->columns; i++)
        columns |= (uint64_t)is_wholly_affected(stripe->roster, stripe->columns[i].place.node) << i;
    if (!is_first_visit(stripe, columns, forecast->node))
        return 0;

    struct repair_totals *totals = &forecast->out->totals;
    uint64_t before = totals->rebuilt_bytes;
    int result = rebuild_estimate(stripe, columns, forecast->preference, totals);
    if (result == 0 && totals->rebuilt_bytes > before)
        find_places(forecast, stripe, columns,
                    (totals->rebuilt_bytes - before) / __builtin_popcountll(columns));
    return result;
}

int repair_estimate(struct pool *pool, const struct plan_preference *preference,
                    struct repair_estimate *out)
{
    struct roster *roster = pool_roster(pool);
    struct forecast forecast = {0, preference, hot_spares_cover(roster), count_room(pool), out};
    int result = 0;

    *out = (struct repair_estimate){0};
    for (; result == 0 && forecast.node < roster_count(roster); forecast.node++)
        result = pool_visit_stripes(pool, forecast.node, !is_wholly_affected(roster, forecast.node),
                                    &(uint32_t){0}, estimate_stripe, &forecast);
    return result;
}
