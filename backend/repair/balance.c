#include "backend/repair/balance.h"

#include "backend/pool/redundancy.h"

struct move {
    struct pool *pool;
    unsigned from, to;
    struct repair_totals *totals;
};

static int try_move(void *context, struct stripe *stripe)
{
    const struct move *move = context;
    unsigned column = 0;

    while (column < stripe->codec->shape->columns &&
           stripe->columns[column].place.node != move->from)
        column++;
    if (column == stripe->codec->shape->columns || stripe_lost_columns(stripe))
        return 0;

    int result = rebuild_move(pool_stripes(move->pool), stripe, column, move->to, move->totals);
    return result == 0 ? 1 : result == -ENOMEM ? result : 0;
}

/* The node with the least room, if the receiver has room that no stripe could use as things are. */
static int choose_donor(struct pool *pool, unsigned receiver, const struct balance *balance)
{
    struct roster *roster = pool_roster(pool);
    const struct codec *codec = stripes_default_codec(pool_stripes(pool));
    uint64_t stripes = slots_stripes_free(roster, codec->code, true);
    uint64_t least = slots_room(roster, receiver);
    int donor = -1;

    if (least <= stripes + 1)
        return -1;
    for (unsigned i = 0; i < roster->count; i++) {
        uint64_t room = slots_room(roster, i) + 1;
        if (roster_role(roster, i) == ROLE_ACTIVE && node_is_online(roster, i) &&
            !bitset_has(balance->exhausted.bits, i) && room <= stripes + 1 && room < least) {
            donor = (int)i;
            least = room;
        }
    }
    return donor;
}

int balance_step(struct pool *pool, unsigned node, struct balance *balance,
                 struct repair_totals *totals)
{
    for (int donor; (donor = choose_donor(pool, node, balance)) >= 0;) {
        struct move move = {pool, donor, node, totals};
        int result =
            pool_visit_stripes(pool, donor, false, &balance->next_slot[donor], try_move, &move);
        if (result != 0)
            return result;
        bitset_add(balance->exhausted.bits, donor);
    }
    return 0;
}
