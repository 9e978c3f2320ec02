#include "backend/pool/redundancy.h"

#include "backend/pool/internal.h"
#include "backend/stripe/columns.h"
#include "backend/stripe/damage.h"

/* The stripe at or after `*slot`, which moves past it. NULL if its rows make no sense. */
static int next_stripe(struct pool *pool, unsigned node, bool missing_only, uint32_t *slot,
                       struct stripe **out)
{
    uint32_t found = *slot;
    uint64_t id;

    int result = columns_next(pool->catalog, node, missing_only, &found, &id);
    if (result < 0)
        return result;

    /* Such a stripe is for fsck to report, and stops nothing else. */
    result = stripes_get(pool->stripes, id, out);
    if (result == MISSED || result == -ENOMEM)
        return result;
    *slot = found + 1;
    return 0;
}

static int visit_until(struct pool *pool, uint64_t deadline, unsigned node, bool missing_only,
                       uint32_t *slot, int (*visit)(void *context, struct stripe *stripe),
                       void *context)
{
    for (;;) {
        struct stripe *stripe = NULL;
        int result = CATALOG_LOCKED_UNTIL(pool->catalog, deadline,
                                          next_stripe(pool, node, missing_only, slot, &stripe));
        if (result < 0)
            return result == -ENOENT ? 0 : result;

        if (stripe && !stripe->memory)
            result = visit(context, stripe);
        stripe_release(stripe);
        if (result != 0)
            return result;
    }
}

int pool_visit_stripes(struct pool *pool, unsigned node, bool missing_only, uint32_t *slot,
                       int (*visit)(void *context, struct stripe *stripe), void *context)
{
    return visit_until(pool, NEVER, node, missing_only, slot, visit, context);
}

int64_t pool_count_missing(struct pool *pool, unsigned node)
{
    for (int64_t total = 0, slot = 0;;) {
        int count =
            CATALOG_LOCKED(pool->catalog, columns_count_missing(pool->catalog, node, &slot));
        if (count <= 0)
            return count < 0 ? count : total;
        total += count;
    }
}

/* The losses that the weakest code in use tolerates. */
static int intended_tolerance(struct pool *pool)
{
    int least = (int)pages_copies(pool->pages) - 1;
    const struct codec *codec;

    for (unsigned id = 0; (codec = stripes_codec(pool->stripes, id)); id++)
        if (stripes_use_codec(pool->stripes, codec))
            least = MIN(least, (int)codec->shape->tolerates);
    return least;
}

/* How many columns a new stripe would lack. */
static int shortfall_for_new(struct pool *pool, const struct codec *codec)
{
    struct roster *roster = pool->roster;
    unsigned limit = slots_domain_limit(roster, codec->code), in_domain[MAX_NODES] = {0},
             usable = 0;
    struct census nodes;

    roster_census(roster, &nodes);
    for (const struct node_state *node = nodes.of; node < nodes.of + nodes.count; node++)
        usable += node->online && node->role == ROLE_ACTIVE && in_domain[node->domain]++ < limit;
    return (int)excess(codec->shape->columns, usable);
}

bool pool_writes_whole_stripes(struct pool *pool)
{
    return shortfall_for_new(pool, stripes_default_codec(pool->stripes)) == 0;
}

/* A node and its replacement never share a stripe, so they count as one. */
static int count_holders(struct roster *roster, const struct node_set *set)
{
    int count = 0;
    struct census nodes;

    roster_census(roster, &nodes);
    for (unsigned i = 0; i < nodes.count; i++) {
        bool counts = bitset_has(set->bits, i) && !node_is_empty(&nodes.of[i]);
        for (unsigned j = 0; counts && j < i; j++)
            counts = !bitset_has(set->bits, j) || node_is_empty(&nodes.of[j]) ||
                     nodes.of[j].id != nodes.of[i].id;
        count += counts;
    }
    return count;
}

/* With the catalog's lock held. A stripe whose rows make no sense is for fsck to report. */
static int is_cut_off(struct pool *pool, uint64_t id, const struct node_set *absent)
{
    struct stripe *stripe;
    uint64_t lost = 0;

    int result = stripes_get(pool->stripes, id, &stripe);
    if (result < 0)
        return result == -ENOMEM || result == MISSED ? result : 0;
    for (unsigned i = 0; !stripe->memory && i < stripe->codec->shape->columns; i++)
        lost |= (uint64_t)bitset_has(absent->bits, stripe->columns[i].place.node) << i;
    result = !code_survives(stripe->codec->code, lost);
    stripe_release(stripe);
    return result;
}

/* Looks at a batch of the stripes after `*id`. -ENOENT at the end. */
static int find_cut_off(struct pool *pool, const struct node_set *absent, int64_t *id)
{
    number_list doubtful = {0};
    int64_t last = 0;

    int result = columns_find_crowded(pool->catalog, absent, intended_tolerance(pool), *id, &last,
                                      &doubtful);
    for (size_t i = 0; result == 0 && i < doubtful.count; i++)
        result = is_cut_off(pool, doubtful.items[i], absent);
    free(doubtful.items);
    if (result == 0)
        *id = last;
    return result;
}

static int assess(struct pool *pool)
{
    struct roster *roster = pool->roster;
    struct node_set absent = roster_absent(roster);
    const struct codec *codec = stripes_default_codec(pool->stripes);

    if (pages_fewest_copies(pool->pages, false) == 0 ||
        shortfall_for_new(pool, codec) > (int)codec->shape->tolerates)
        return 1;
    if (count_holders(roster, &absent) <= intended_tolerance(pool))
        return 0;

    /*
     * In a pool wider than its stripes, it depends on which nodes they are. Writers wait for this,
     * so it reads the columns once, in their own order, rather than node by node.
     */
    int result = 0;
    for (int64_t id = 0; result == 0;)
        result = CATALOG_LOCKED(pool->catalog, find_cut_off(pool, &absent, &id));
    return result == -ENOENT ? 0 : result;
}

bool pool_is_past_tolerance(struct pool *pool)
{
    if (pool->assessed == roster_version(pool->roster))
        return pool->past_tolerance;

    lock_take(&pool->assess_lock);
    unsigned version = roster_version(pool->roster);
    if (pool->assessed != version) {
        int result = assess(pool);
        pool->past_tolerance = result != 0;
        pool->assessed = result == -ENOMEM ? version - 1 : version;
    }
    bool past = pool->past_tolerance;
    lock_release(&pool->assess_lock);
    return past;
}

bool pool_is_suspended(struct pool *pool)
{
    return pool_is_past_tolerance(pool) || pool->failing || catalog_is_broken(pool->catalog);
}

struct search {
    struct pool *pool;
    uint64_t deadline;
    int weakest, worst_case;
};

static int find_weakest(void *context, struct stripe *stripe)
{
    struct search *search = context;
    uint64_t lost = stripe_lost_columns(stripe);
    int margin = (int)stripe->codec->shape->tolerates - __builtin_popcountll(lost);

    if (margin < 0 && code_survives(stripe->codec->code, lost))
        margin = 0;
    search->weakest = MIN(search->weakest, margin);
    if (search->weakest <= search->worst_case)
        return 1;
    return clock_now() > search->deadline ? -ETIMEDOUT : 0;
}

/* The nodes that some stripe lacks a column on. */
static int find_affected(struct pool *pool, struct node_set *affected, bool *suspicion)
{
    *affected = (struct node_set){0};

    int result = damage_any_suspect(pool->stripes);
    *suspicion = result > 0;
    if (result < 0)
        return result;

    for (unsigned i = 0; i < roster_count(pool->roster); i++) {
        result = columns_next(pool->catalog, i, node_is_online(pool->roster, i), &(uint32_t){0},
                              &(uint64_t){0});
        if (result == 0)
            bitset_add(affected->bits, i);
        else if (result != -ENOENT)
            return result;
    }
    return 0;
}

struct redundancy pool_redundancy(struct pool *pool, uint64_t deadline)
{
    struct roster *roster = pool->roster;
    const struct codec *codec = stripes_default_codec(pool->stripes);
    struct redundancy out = {.intended = intended_tolerance(pool)};
    unsigned version = roster_version(roster);

    int result = CATALOG_LOCKED_UNTIL(pool->catalog, deadline,
                                      find_affected(pool, &out.affected, &out.suspicion));
    if (result == 0)
        pool->seen_whole = bitset_count(out.affected.bits, MAX_NODES) ? version - 1 : version;
    else
        out.affected = roster_absent(roster);
    struct search search = {pool, deadline, out.intended,
                            out.intended - count_holders(roster, &out.affected)};
    for (unsigned i = 0; result == 0 && i < roster_count(roster); i++)
        if (bitset_has(out.affected.bits, i))
            result = visit_until(pool, deadline, i, node_is_online(roster, i), &(uint32_t){0},
                                 find_weakest, &search);

    int copies = (int)pages_fewest_copies(pool->pages, true);
    int shortfall = shortfall_for_new(pool, codec);
    out.of_stripes = result < 0 ? search.worst_case : search.weakest;
    out.tolerates = MIN(out.of_stripes, copies - 1);
    out.tolerates = MIN(out.tolerates, (int)codec->shape->tolerates - shortfall);

    /* Columns go missing when nodes come and go, so until then the last look still holds. */
    bool looked = result >= 0 || (result == -ETIMEDOUT && pool->seen_whole == version);
    out.complete = bitset_count(out.affected.bits, MAX_NODES) == 0 && shortfall == 0 &&
                   copies >= (int)pages_copies(pool->pages) && looked;

    /* A long assessment is left to the watch, so that this stays quick. */
    bool known = pool->assessed == roster_version(roster);
    out.suspended = (known ? pool->past_tolerance : out.tolerates < 0) || pool->failing ||
                    catalog_is_broken(pool->catalog);
    return out;
}
