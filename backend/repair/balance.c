#include "backend/repair/balance.h"

#include "backend/pool/redundancy.h"
#include "backend/repair/rebuild.h"

struct move {
    uint64_t stripe; /* or 0, for a copy of a mirror */
    size_t mirror;
    unsigned from, to;
};

/* Each move supplies one of the slots that another stripe lacks, so it takes at most n. */
struct itinerary {
    struct pool *pool;
    struct balance_search *search;
    bool mirrors_too;
    struct footprint footprint;
    uint64_t target;    /* the stripes that are to fit */
    struct rooms rooms; /* as they will be */
    struct move moves[CODE_MAX_COLUMNS];
    unsigned count;

    /* For the move that is being looked for. */
    unsigned donor;
    struct node_set receivers;
};

static void list_rooms(struct pool *pool, const struct node_set *ignored, struct rooms *out)
{
    slots_rooms(pool_roster(pool), out);
    rooms_exclude(out, ignored);
}

uint64_t balance_stranded(struct pool *pool, const struct node_set *ignored)
{
    const struct codec *codec = stripes_default_codec(pool_stripes(pool));
    struct footprint footprint = slots_footprint(pool_roster(pool), codec->code);
    struct rooms rooms;

    list_rooms(pool, ignored, &rooms);
    return rooms_total(&rooms) - rooms_stripes(&rooms, footprint) * footprint.columns;
}

static void count_copy(void *copies, struct place place)
{
    ((uint64_t *)copies)[place.node]++;
}

/* Tells by counting where no column can go, or a pool with one large node would be searched whole.
 */
static void begin_search(struct itinerary *itinerary)
{
    struct stripes *stripes = pool_stripes(itinerary->pool);
    const struct rooms *rooms = &itinerary->rooms;
    uint64_t copies[MAX_NODES] = {0}, in_domain[MAX_NODES] = {0};
    uint64_t most_on_node = 0, most_in_domain = 0;
    const struct codec *codec;

    for (unsigned id = 0; (codec = stripes_codec(stripes, id)); id++) {
        uint64_t count = catalog_peek(stripes_catalog(stripes), COUNTER_STRIPES + id);
        most_on_node += count;
        most_in_domain += count * slots_domain_limit(stripes_roster(stripes), codec->code);
    }
    pages_visit_slots(pool_pages(itinerary->pool), count_copy, copies);

    for (unsigned i = 0; i < rooms->count; i++) {
        uint64_t columns = excess(slots_used(stripes_roster(stripes), i), copies[i]);
        if (columns >= most_on_node)
            bitset_add(itinerary->search->full_nodes.bits, i);
        if (roster_role(stripes_roster(stripes), i) == ROLE_ACTIVE)
            in_domain[rooms->domain[i]] += columns;
    }
    for (unsigned i = 0; i < rooms->count; i++)
        if (in_domain[i] >= most_in_domain)
            bitset_add(itinerary->search->full_domains.bits, i);
    itinerary->search->begun = true;
}

static uint64_t lacking(const struct itinerary *itinerary)
{
    return rooms_lacking(&itinerary->rooms, itinerary->footprint, itinerary->target);
}

static void shift_room(struct rooms *rooms, unsigned from, unsigned to)
{
    rooms->of[from]--;
    rooms->of[to]++;
}

/* The nodes that have a slot to spare, where the donor's would be of use. */
static struct node_set find_receivers(struct itinerary *itinerary)
{
    struct node_set receivers = {0};
    uint64_t before = lacking(itinerary);

    for (unsigned i = 0; i < itinerary->rooms.count; i++) {
        if (!itinerary->rooms.of[i] || !node_is_online(pool_roster(itinerary->pool), i))
            continue;
        shift_room(&itinerary->rooms, i, itinerary->donor);
        if (lacking(itinerary) < before)
            bitset_add(receivers.bits, i);
        shift_room(&itinerary->rooms, itinerary->donor, i);
    }
    return receivers;
}

static void add_move(struct itinerary *itinerary, struct move move)
{
    itinerary->moves[itinerary->count++] = move;
    shift_room(&itinerary->rooms, move.to, move.from);
}

/* 1 if it has added a move for this stripe. */
static int consider_stripe(void *context, struct stripe *stripe)
{
    struct itinerary *itinerary = context;
    const uint64_t *room = itinerary->rooms.of;
    int column = stripe_column_on(stripe, itinerary->donor), best = -1;

    if (column < 0 || stripe_lost_columns(stripe))
        return 0;
    for (unsigned i = 0; i < itinerary->count; i++)
        if (itinerary->moves[i].stripe == stripe->id)
            return 0;
    for (unsigned i = 0; i < itinerary->rooms.count; i++)
        if (bitset_has(itinerary->receivers.bits, i) && (best < 0 || room[i] > room[best]) &&
            targets_may_move(stripe, column, i))
            best = (int)i;
    if (best < 0)
        return 0;

    add_move(itinerary, (struct move){.stripe = stripe->id, .from = itinerary->donor, .to = best});
    return 1;
}

/* Likewise, for a mirror of the catalog. */
static int consider_mirror(struct itinerary *itinerary, struct mirrors *row, size_t mirror)
{
    for (unsigned i = 0; i < itinerary->count; i++)
        if (!itinerary->moves[i].stripe && itinerary->moves[i].mirror == mirror)
            return 0;
    for (unsigned to = 0; to < itinerary->rooms.count; to++) {
        if (bitset_has(itinerary->receivers.bits, to) &&
            mirrors_may_move(row, mirror, itinerary->donor, to)) {
            add_move(itinerary,
                     (struct move){.mirror = mirror, .from = itinerary->donor, .to = to});
            return 1;
        }
    }
    return 0;
}

static int find_mirror_move(struct itinerary *itinerary)
{
    struct mirrors *row = pages_ledger(pool_pages(itinerary->pool))->listed;
    uint32_t *next = &itinerary->search->next_mirror[itinerary->donor];

    if (!itinerary->mirrors_too || bitset_count(itinerary->receivers.bits, MAX_NODES) == 0)
        return 0;
    while (*next < mirrors_count(row))
        if (consider_mirror(itinerary, row, (*next)++))
            return 1;
    return 0;
}

static bool has_receiver_for_columns(const struct itinerary *itinerary)
{
    const struct balance_search *search = itinerary->search;
    const unsigned *domain = itinerary->rooms.domain;

    for (unsigned i = 0; i < itinerary->rooms.count; i++)
        if (bitset_has(itinerary->receivers.bits, i) && !bitset_has(search->full_nodes.bits, i) &&
            (domain[i] == domain[itinerary->donor] ||
             !bitset_has(search->full_domains.bits, domain[i])))
            return true;
    return false;
}

/* 1 if it has added a move away from the donor. */
static int find_move(struct itinerary *itinerary, unsigned donor)
{
    itinerary->donor = donor;
    itinerary->receivers = find_receivers(itinerary);

    int result = 0;
    if (has_receiver_for_columns(itinerary))
        result =
            pool_visit_stripes(itinerary->pool, donor, false, &itinerary->search->next_slot[donor],
                               consider_stripe, itinerary);
    return result ? result : find_mirror_move(itinerary);
}

/* The working node with the least room, or -1. */
static int choose_donor(const struct itinerary *itinerary, const struct node_set *tried)
{
    struct roster *roster = pool_roster(itinerary->pool);
    uint64_t least = itinerary->target;
    int donor = -1;

    for (unsigned i = 0; i < itinerary->rooms.count; i++) {
        if (itinerary->rooms.of[i] < least && !bitset_has(tried->bits, i) &&
            roster_role(roster, i) == ROLE_ACTIVE && node_is_online(roster, i)) {
            donor = (int)i;
            least = itinerary->rooms.of[i];
        }
    }
    return donor;
}

static bool harms_another_code(const struct itinerary *itinerary, const struct rooms *before)
{
    struct stripes *stripes = pool_stripes(itinerary->pool);
    const struct codec *codec;

    for (unsigned id = 0; (codec = stripes_codec(stripes, id)); id++) {
        struct footprint footprint = slots_footprint(stripes_roster(stripes), codec->code);
        if (stripes_use_codec(stripes, codec) &&
            rooms_stripes(&itinerary->rooms, footprint) < rooms_stripes(before, footprint))
            return true;
    }
    return false;
}

/* 1 if it has found moves that make one more stripe fit. */
static int find_moves(struct itinerary *itinerary)
{
    struct rooms before = itinerary->rooms;
    struct node_set tried = {0};

    itinerary->target = rooms_stripes(&before, itinerary->footprint) + 1;
    if (rooms_total(&before) < itinerary->target * itinerary->footprint.columns)
        return 0;
    if (!itinerary->search->begun)
        begin_search(itinerary);

    while (lacking(itinerary)) {
        int donor = choose_donor(itinerary, &tried);
        if (donor < 0)
            return 0;
        int result = find_move(itinerary, donor);
        if (result < 0)
            return result;
        if (result == 0)
            bitset_add(tried.bits, donor);
    }
    return !harms_another_code(itinerary, &before);
}

static int move_column(struct stripes *stripes, const struct move *move, uint64_t *moved)
{
    struct repair_totals totals = {0};
    struct stripe *stripe;

    int result = stripes_fetch(stripes, move->stripe, &stripe);
    if (result < 0)
        return result;

    int column = stripe_column_on(stripe, move->from);
    result = column < 0 ? -ESTALE : rebuild_move(stripe, column, move->to, &totals);
    stripe_release(stripe);
    *moved += totals.rebuilt_bytes;
    return result;
}

static int make_move(struct pool *pool, const struct move *move, uint64_t *moved)
{
    struct mend_report report = {0};
    if (move->stripe)
        return move_column(pool_stripes(pool), move, moved);

    /* A mirror that is still empty counts too, since its old slot waits for a checkpoint. */
    int result = pool_move_mirror(pool, move->mirror, move->from, move->to, &report);
    *moved += MAX(report.written_bytes, BLOCK_BYTES);
    return result;
}

/* The search goes on past a stripe that has been deleted meanwhile, or that cannot be read. */
static int make_moves(const struct itinerary *itinerary, uint64_t *moved)
{
    struct pool *pool = itinerary->pool;
    int result = 0;

    for (unsigned i = 0; result == 0 && i < itinerary->count; i++) {
        result = make_move(pool, &itinerary->moves[i], moved);
        if (result == -ENOSPC && (result = pool_drain_retired(pool)) == 0)
            result = make_move(pool, &itinerary->moves[i], moved);
    }
    itinerary->search->gained |= result == 0;
    return result == -ENOMEM ? result : 1;
}

static int gain_a_stripe(struct pool *pool, struct balance *balance, const struct codec *codec,
                         uint64_t *moved)
{
    struct itinerary itinerary = {.pool = pool,
                                  .search = &balance->search,
                                  .mirrors_too = balance->mirrors_too,
                                  .footprint = slots_footprint(pool_roster(pool), codec->code)};

    list_rooms(pool, &balance->ignored, &itinerary.rooms);
    int result = find_moves(&itinerary);
    return result > 0 ? make_moves(&itinerary, moved) : result;
}

int balance_step(struct pool *pool, struct balance *balance, uint64_t *moved)
{
    struct stripes *stripes = pool_stripes(pool);
    const struct codec *usual = stripes_default_codec(stripes), *codec;

    while ((codec = balance->turn ? stripes_codec(stripes, balance->turn - 1) : usual)) {
        bool wanted = balance->turn == 0 || (codec != usual && stripes_use_codec(stripes, codec));
        int result = wanted ? gain_a_stripe(pool, balance, codec, moved) : 0;
        if (result != 0)
            return result;

        /* After any gain, what the search has passed over may be able to move after all. */
        balance->turn += !balance->search.gained;
        balance->search = (struct balance_search){0};
    }
    return 0;
}
