#include "backend/pool/stall.h"

#include "backend/pool/internal.h"

/*
 * A node is silent after a quarter of the deadline, and so is one that is then asked in vain after
 * another. That leaves half to spare. The limit has a stall known before TCP gives up on it.
 */
static uint64_t notable_silence(const struct roster *roster)
{
    return MIN(roster_deadline(roster) / 4, 5 * SECOND);
}

static unsigned count_of(const struct node_set *nodes)
{
    return bitset_count(nodes->bits, MAX_NODES);
}

/* By the rules of placement alone: whoever holds the catalog's lock may be stalled too. */
static bool code_can_spare(struct roster *roster, const struct codec *codec,
                           const struct node_set *gone)
{
    unsigned limit = slots_domain_limit(roster, codec->code), lost = 0, left = 0;
    unsigned lost_in[MAX_NODES] = {0}, left_in[MAX_NODES] = {0};
    struct census nodes;

    roster_census(roster, &nodes);
    for (unsigned i = 0; i < nodes.count; i++) {
        const struct node_state *node = &nodes.of[i];
        if (node->online && !bitset_has(gone->bits, i))
            left += node->role == ROLE_ACTIVE && left_in[node->domain]++ < limit;
        else
            lost += !node_is_empty(node) && lost_in[node->domain]++ < limit;
    }
    return lost <= codec->shape->tolerates &&
           left + codec->shape->tolerates >= codec->shape->columns;
}

/* Whether the pool could go on if these nodes were absent as well. */
static bool can_spare(struct pool *pool, const struct node_set *nodes)
{
    const struct codec *codec;

    for (unsigned id = 0; (codec = stripes_codec(pool->stripes, id)); id++)
        if (stripes_use_codec(pool->stripes, codec) && !code_can_spare(pool->roster, codec, nodes))
            return false;
    return true;
}

/* Only how long it takes matters. */
static void ask_for_sign_of_life(struct store *store)
{
    struct buffer *block = buffer_new(BLOCK_BYTES);
    if (!block)
        return;

    struct batch *batch = batch_new();
    batch_add(batch, store, &(struct io){IO_READ, 0, BLOCK_BYTES, block, block->data, 0});
    batch_try(batch, 0);
    batch_free(batch);
    buffer_release(block);
}

/* Returns how many nodes are online. */
static unsigned find_silent(struct roster *roster, struct node_set *silent)
{
    unsigned online = 0;

    for (unsigned i = 0; i < roster_count(roster); i++) {
        struct store *store = roster_store(roster, i);
        if (store && store_silence(store) >= notable_silence(roster))
            bitset_add(silent->bits, i);
        online += store != NULL;
        store_release(store);
    }
    return online;
}

static void announce(struct pool *pool, const struct node_set *silent, bool stalled)
{
    struct error names = {0};

    if (stalled) {
        roster_name_nodes(pool->roster, silent, &names);
        roster_announce(pool->roster, "stalled", true, -1,
                        "programs wait until more nodes answer; these do not: %s", names.text);
    } else {
        roster_announce(pool->roster, "stall-ended", false, -1, "programs no longer wait");
    }
}

/* A controller or a network that gives up by itself ends a stall with errors on all its nodes. */
static void forgive_joint_departures(struct pool *pool)
{
    struct roster *roster = pool->roster;
    struct node_set left = {0};

    for (unsigned i = 0; i < roster_count(roster); i++) {
        uint64_t departed = roster_node(roster, i).departed;
        if (departed && clock_now() - departed < notable_silence(roster))
            bitset_add(left.bits, i);
    }
    if (count_of(&left) > 1 && !can_spare(pool, &left))
        nodes_forgive(roster, &left);
}

uint64_t stall_round(void *context)
{
    struct pool *pool = context;
    struct roster *roster = pool->roster;
    struct node_set silent = {0};

    unsigned online = find_silent(roster, &silent), count = count_of(&silent);
    bool stalled = count > 1 ? !can_spare(pool, &silent) : count == 1 && online == 1;
    bool excused = stalled && pool->stalls_allowed > 0;

    for (unsigned i = 0; i < roster_count(roster); i++) {
        struct store *store = roster_store(roster, i);
        if (!store)
            continue;
        if (excused)
            store_excuse(store);
        if (count && store_is_idle(store))
            ask_for_sign_of_life(store);
        store_persist(store, stalled);
        store_release(store);
    }
    if (atomic_exchange(&pool->stalled, stalled) != stalled)
        announce(pool, &silent, stalled);
    forgive_joint_departures(pool);
    return notable_silence(roster) / 5;
}

void pool_allow_stalls(struct pool *pool)
{
    pool->stalls_allowed++;
}

void pool_forbid_stalls(struct pool *pool)
{
    pool->stalls_allowed--;
}

bool pool_is_stalled(const struct pool *pool)
{
    return pool->stalled;
}
