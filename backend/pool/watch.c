/* The watch: once a second, looks for nodes that have gone and for work that reads have found. */
#include "backend/pool/internal.h"
#include "backend/pool/redundancy.h"
#include "backend/pool/unfit.h"
#include "backend/stripe/damage.h"
#include "base/text.h"

void watch_check_identity(struct pool *pool, unsigned index)
{
    struct member member = roster_member(pool->roster, index);
    struct store *store = roster_store(pool->roster, index);

    if (store && !store->abandoned) {
        struct labels labels;
        int result = labels_read(store, SECOND, &labels, NULL);
        buffer_release(labels.newest.buffer);
        if (result == -ENODATA ||
            (result == 0 && memcmp(labels.label.node, member.uuid, UUID_BYTES) != 0))
            node_fail(pool->roster, index, store, -ENODEV);
        else if (result == 0)
            unfit_expel(pool->roster, index, store, &labels);
    }
    store_release(store);
}

/* Bad checksums may mean that the store was wiped or swapped, and is no longer ours to heal. */
static void check_troubled_nodes(struct pool *pool)
{
    for (unsigned i = 0; i < roster_count(pool->roster); i++) {
        uint64_t faults = roster_member(pool->roster, i).faults[FAULT_CHECKSUM];
        if (faults != pool->checksum_faults[i])
            watch_check_identity(pool, i);
        pool->checksum_faults[i] = faults;
    }
}

/* Deleting files may empty a node that the repairer could not. */
static bool any_newly_drained(struct pool *pool)
{
    unsigned before = pool->drained_nodes;
    struct census nodes;

    pool->drained_nodes = 0;
    roster_census(pool->roster, &nodes);
    for (const struct node_state *node = nodes.of; node < nodes.of + nodes.count; node++)
        pool->drained_nodes += node->role == ROLE_LEAVING && node_is_empty(node);
    return pool->drained_nodes > before;
}

static void announce_suspension(struct pool *pool)
{
    bool suspended = roster_is_writable(pool->roster) && pool_is_suspended(pool);

    if (suspended && !pool->was_suspended)
        roster_announce(pool->roster, "suspended", true, -1,
                        "the pool cannot commit, so writes now fail; what was committed is safe, "
                        "and the pool resumes when its nodes are back");
    else if (!suspended && pool->was_suspended)
        roster_announce(pool->roster, "resumed", false, -1, "the pool can be written again");
    pool->was_suspended = suspended;
}

/* At nine tenths of its limit, and not again until it has been under eight. */
static void announce_full_catalog(struct pool *pool)
{
    struct catalog_space space = pool_catalog_space(pool);
    bool full = 10 * space.used >= (pool->catalog_was_full ? 8 : 9) * space.limit;

    if (full && !pool->catalog_was_full && roster_is_writable(pool->roster))
        roster_announce(pool->roster, "catalog-full", true, -1,
                        "the catalog takes %s of the %s that it has room for; at that limit no "
                        "files can be made or written, so delete files and any snapshots "
                        "that have them, or add a node",
                        size_text(space.used).text, size_text(space.limit).text);
    pool->catalog_was_full = full;
}

uint64_t watch_round(void *context)
{
    struct pool *pool = context;

    nodes_check(pool->roster, IMPATIENT);
    check_troubled_nodes(pool);

    unsigned version = roster_version(pool->roster);
    bool resuming = pool->was_suspended;
    announce_suspension(pool);
    resuming &= !pool->was_suspended;
    if (!pool->was_suspended)
        announce_full_catalog(pool);

    bool alarm = pages_take_alarm(pool->pages);
    alarm |= damage_take_alarm(pool->stripes);
    alarm |= any_newly_drained(pool);
    if (version != pool->watched_version)
        service_wake(&pool->committer);
    if (version != pool->watched_version || alarm || resuming)
        pool_call_hook(pool);
    pool->watched_version = version;

    buffer_trim();
    return SECOND;
}
