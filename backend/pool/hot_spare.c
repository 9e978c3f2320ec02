#include "backend/pool/hot_spare.h"

#include "backend/pool/internal.h"
#include "backend/pool/members.h"
#include "backend/pool/redundancy.h"

struct pairing {
    unsigned node, spare;
};

static struct node_set find_role(struct roster *roster, enum role role, bool online)
{
    struct node_set found = {0};

    for (unsigned i = 0; i < roster_count(roster); i++)
        if (roster_role(roster, i) == role && node_is_online(roster, i) == online)
            bitset_add(found.bits, i);
    return found;
}

/* The smallest spare that is large enough, from the node's own domain if there is one. */
static int find_spare(struct roster *roster, const struct node_set *spares, unsigned node)
{
    struct member absent = roster_member(roster, node);
    uint64_t needed = members_slots_held(roster, absent.id), best_cost = UINT64_MAX;
    int best = -1;

    for (unsigned i = 0; i < roster_count(roster); i++) {
        struct member spare = roster_member(roster, i);
        uint64_t slots = slots_in(spare.size, roster_column_bytes(roster));
        uint64_t cost = slots | (uint64_t)(strcmp(spare.domain, absent.domain) != 0) << 32;
        if (bitset_has(spares->bits, i) && slots >= needed && cost < best_cost) {
            best = (int)i;
            best_cost = cost;
        }
    }
    return best;
}

/* Of two nodes, the one that has been away for longer is the less likely to return. */
static int longest_absent(struct roster *roster, const struct node_set *nodes)
{
    uint64_t earliest = NEVER;
    int found = -1;

    for (unsigned i = 0; i < roster_count(roster); i++) {
        uint64_t since = roster_node(roster, i).absent_since;
        if (bitset_has(nodes->bits, i) && since < earliest) {
            found = (int)i;
            earliest = since;
        }
    }
    return found;
}

/* Gives absent nodes a spare each, and returns how many have one. `due` may be NULL, for all. */
static unsigned pair_up(struct roster *roster, struct node_set spares, const struct node_set *due,
                        struct pairing out[MAX_NODES])
{
    struct node_set nodes = find_role(roster, ROLE_ACTIVE, false);
    unsigned count = 0;

    for (int node; (node = longest_absent(roster, &nodes)) >= 0;) {
        bitset_remove(nodes.bits, node);
        int spare = !due || bitset_has(due->bits, node) ? find_spare(roster, &spares, node) : -1;
        if (spare < 0)
            continue;
        bitset_remove(spares.bits, spare);
        out[count++] = (struct pairing){node, spare};
    }
    return count;
}

static unsigned promote(struct roster *roster, struct node_set spares, const struct node_set *due)
{
    struct pairing pairs[MAX_NODES];
    unsigned count = pair_up(roster, spares, due, pairs);

    for (const struct pairing *pair = pairs; pair < pairs + count; pair++) {
        struct member absent = roster_member(roster, pair->node);
        roster_promote(roster, pair->spare, pair->node);
        roster_announce(roster, "spare-used", true, (int)absent.id,
                        "the spare %s takes the place of node %u (%s). If that disk proves sound, "
                        "`mendfs add --spare` makes it the next spare",
                        roster_member(roster, pair->spare).path, absent.id, absent.path);
    }
    return count;
}

struct node_set hot_spares_cover(struct roster *roster)
{
    struct pairing pairs[MAX_NODES];
    struct node_set covered = {0};

    for (unsigned i = pair_up(roster, find_role(roster, ROLE_SPARE, true), NULL, pairs); i-- > 0;)
        bitset_add(covered.bits, pairs[i].node);
    return covered;
}

int hot_spares_use(struct pool *pool, const struct node_set *overdue)
{
    struct roster *roster = pool->roster;
    struct node_set covered = hot_spares_cover(roster);
    if (bitset_count(covered.bits, MAX_NODES) == 0)
        return 0;

    bool urgent = pool_redundancy(pool, clock_now() + SECOND).tolerates <= 0;
    lock_take(&pool->commit_lock);
    unsigned used = promote(roster, find_role(roster, ROLE_SPARE, true), urgent ? NULL : overdue);
    int result = used ? commit_checkpoint(pool, false) : 0;
    lock_release(&pool->commit_lock);
    return result < 0 ? result : (int)used;
}

void hot_spare_offer(struct roster *roster, unsigned spare)
{
    struct node_set spares = {0};

    bitset_add(spares.bits, spare);
    promote(roster, spares, NULL);
}
