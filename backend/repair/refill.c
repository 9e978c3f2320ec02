#include "backend/repair/refill.h"

#include "backend/pool/redundancy.h"
#include "backend/repair/rebuild.h"
#include "backend/stripe/space.h"

/* The second step copies most columns once more, which is not worth a gain of less than this. */
#define LEAST_GAIN 1.25

/* Stripes that one step looks at, so that the repairer hears of anything more urgent. */
#define MOST_LOOKS 256

static bool is_working(const struct node_state *node)
{
    return node->role == ROLE_ACTIVE && node->online;
}

static bool is_dead_and_replaced(const struct census *nodes, const struct node_state *node)
{
    return !node->online && node->successor >= 0 && nodes->of[node->successor].online;
}

/* Directories on one filesystem are one disk. */
static unsigned count_disks(struct roster *roster, const struct census *nodes)
{
    uint64_t hosts[MAX_NODES];
    unsigned disks = 0;

    for (unsigned i = 0; i < nodes->count; i++) {
        struct store *store = is_working(&nodes->of[i]) ? roster_store(roster, i) : NULL;
        bool counts = store;
        for (unsigned k = 0; counts && store->host && k < disks; k++)
            counts = hosts[k] != store->host;
        if (counts)
            hosts[disks++] = store->host;
        store_release(store);
    }
    return disks;
}

/* What rebuilding a column costs all disks together, where writing it costs 1. 0 if unknown. */
static double rebuild_cost(const struct codec *codec, bool rotating)
{
    unsigned columns = codec->shape->columns, alpha = codec->shape->alpha;
    size_t words = BITSET_WORDS(codec_symbols(codec));
    uint64_t *lost = malloc(words * sizeof *lost);
    struct plan_request request = {.lost = lost,
                                   .wanted = lost,
                                   .rotating = rotating ? UINT64_MAX >> (64 - columns) : 0,
                                   .symbol_bytes = codec->symbol_bytes};
    double reading = 0;
    unsigned planned = 0;

    for (struct plan *plan; lost && planned < columns; planned++) {
        memset(lost, 0, words * sizeof *lost);
        bitset_add_range(lost, (size_t)planned * alpha, alpha);
        if (planner_choose(codec->planner, &request, &plan) < 0)
            break;
        reading += plan_time(plan);
        plan_release(plan);
    }
    free(lost);
    double writing = (double)alpha * codec->symbol_bytes + (rotating ? PLAN_SEEK_BYTES : 0);
    return planned == columns ? 1 + reading / columns / writing : 0;
}

/* Room that the other nodes lend is lost to files until the refill, so they lend half at most. */
static bool others_can_lend(struct roster *roster, const struct census *nodes)
{
    struct rooms rooms;
    uint64_t needed = 0;

    slots_rooms(roster, &rooms);
    for (unsigned i = 0; i < MIN(nodes->count, rooms.count); i++) {
        const struct node_state *node = &nodes->of[i];
        if (!node->online)
            rooms.of[i] = 0;
        if (is_dead_and_replaced(nodes, node)) {
            needed += slots_used(roster, i);
            rooms.of[node->successor] = 0;
        }
    }
    return 2 * needed <= rooms_total(&rooms);
}

/*
 * Each new disk takes a column in one unit of time. All the disks together take one in the cost of
 * a rebuild, divided by their number. That holds where the disks set the pace, as rotating ones do.
 * On flash it is as likely to be the CPU or the network, so there it takes spare space, which is
 * the user's word for it.
 */
bool refill_is_quicker(struct pool *pool)
{
    struct roster *roster = pool_roster(pool);
    const struct codec *codec = stripes_default_codec(pool_stripes(pool));
    unsigned new_disks = 0, working = 0, rotating = 0;
    struct census nodes;

    roster_census(roster, &nodes);
    for (const struct node_state *node = nodes.of; node < nodes.of + nodes.count; node++) {
        new_disks += is_dead_and_replaced(&nodes, node) && !node_is_empty(node);
        working += is_working(node);
        rotating += is_working(node) && node->rotating;
    }
    bool rotates = 2 * rotating > working;
    if (new_disks == 0 || working <= codec->shape->columns)
        return false;
    if (!space_spare_rebuilds(pool_stripes(pool)) && !(rotates && others_can_lend(roster, &nodes)))
        return false;

    double cost = rebuild_cost(codec, rotates);
    return cost > 0 && count_disks(roster, &nodes) >= LEAST_GAIN * cost * new_disks;
}

/*
 * New stripes go to the emptiest nodes, which evens out their room. So a new node has its share
 * when no other has less room, but for a slot. What it has over the old node's size is left for new
 * files and the balancer.
 */
struct shares {
    unsigned new_node;
    uint64_t room;       /* its own */
    struct rooms donors; /* the room of each that has less */
    struct node_set is_donor;
};

/* False if the node is not one whose replacement is to be refilled. */
static bool find_shares(struct pool *pool, const struct census *nodes, unsigned old_node,
                        struct shares *out)
{
    const struct node_state *old = &nodes->of[old_node];
    unsigned columns = stripes_default_codec(pool_stripes(pool))->shape->columns;

    if (!is_dead_and_replaced(nodes, old) || !node_is_empty(old) ||
        roster_active_nodes(pool_roster(pool), NULL) <= columns)
        return false;

    *out = (struct shares){.new_node = old->successor};
    slots_rooms(pool_roster(pool), &out->donors);
    out->room =
        excess(out->donors.of[out->new_node], excess(nodes->of[out->new_node].slots, old->slots));
    for (unsigned i = 0; i < nodes->count; i++)
        if (is_working(&nodes->of[i]) && out->donors.of[i] + 1 < out->room)
            bitset_add(out->is_donor.bits, i);
    return bitset_count(out->is_donor.bits, MAX_NODES) > 0;
}

static uint64_t count_lacking(const struct shares *shares)
{
    uint64_t room = shares->room;

    for (unsigned i = 0; i < shares->donors.count; i++)
        if (bitset_has(shares->is_donor.bits, i))
            room += shares->donors.of[i];
    return shares->room - room / (bitset_count(shares->is_donor.bits, MAX_NODES) + 1);
}

struct refills refill_list(struct pool *pool)
{
    struct refills list = {0};
    struct shares shares;
    struct census nodes;

    roster_census(pool_roster(pool), &nodes);
    for (unsigned i = 0; i < nodes.count; i++) {
        if (find_shares(pool, &nodes, i, &shares)) {
            bitset_add(list.old_nodes.bits, i);
            list.columns += count_lacking(&shares);
        }
    }
    return list;
}

/* The one with the least room, or -1. */
static int choose_donor(const struct shares *shares, const struct node_set *spent)
{
    int donor = -1;

    for (unsigned i = 0; i < shares->donors.count; i++)
        if (bitset_has(shares->is_donor.bits, i) && !bitset_has(spent->bits, i) &&
            (donor < 0 || shares->donors.of[i] < shares->donors.of[donor]))
            donor = (int)i;
    return donor;
}

struct search {
    unsigned donor, new_node, looks;
    struct repair_totals totals;
};

/* 1 when the step is over. A column that cannot be copied stays where it is. */
static int try_stripe(void *context, struct stripe *stripe)
{
    struct search *search = context;
    int column = stripe_column_on(stripe, search->donor);

    if (column < 0 || stripe->columns[column].missing ||
        !targets_may_move(stripe, column, search->new_node))
        return ++search->looks == MOST_LOOKS;

    int result = rebuild_move(stripe, column, search->new_node, &search->totals);
    return result == -ENOMEM || result == -ENOSPC ? result : 1;
}

int refill_step(struct pool *pool, struct refill *refill, struct repair_totals *moved)
{
    struct shares shares;
    struct census nodes;

    roster_census(pool_roster(pool), &nodes);
    if (!find_shares(pool, &nodes, refill->old_node, &shares))
        return 0;
    int donor = choose_donor(&shares, &refill->spent);
    if (donor < 0)
        return 0;

    struct search search = {.donor = donor, .new_node = shares.new_node};
    int result =
        pool_visit_stripes(pool, donor, false, &refill->next_slot[donor], try_stripe, &search);
    *moved = search.totals;
    if (result == -ENOSPC)
        return 0; /* the new node's host is full */
    if (result == 0)
        bitset_add(refill->spent.bits, donor);
    return result < 0 ? result : 1;
}
