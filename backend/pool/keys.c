#include "backend/pool/keys.h"

#include "backend/pool/internal.h"
#include "backend/pool/redundancy.h"

static const uint8_t *uuid_of(struct pool *pool)
{
    return roster_pool_label(pool->roster)->pool;
}

/* With the commit lock held. A node that fails here gets the ring when it returns. */
static int spread(struct pool *pool, const struct keyring *ring)
{
    struct roster *roster = pool->roster;

    roster_set_keyring(roster, ring);
    for (unsigned i = 0; i < roster_count(roster); i++) {
        struct store *store = roster_store(roster, i);
        if (!store)
            continue;

        struct label label = roster_label(roster, i);
        int result = labels_write(store, &label, false, roster_deadline(roster));
        if (result < 0 && result != -ENOMEM)
            node_fail(roster, i, store, result);
        store_release(store);
        if (result == -ENOMEM)
            return result;
    }
    return 0;
}

/* The epoch puts this ring after any that an earlier mount left on a node that is now away. */
static int publish(struct pool *pool, struct keyring *ring, struct error *error)
{
    uint64_t epoch = pages_lineage(pool->pages)->history[0].epoch;

    ring->revision = MAX(ring->revision + 1, epoch << 32);
    int result = keyring_sign(ring, uuid_of(pool), roster_key(pool->roster));
    if (result == 0)
        result = spread(pool, ring);
    if (result == 0 && pool_is_suspended(pool))
        result = -EIO;
    if (result == 0)
        return 0;
    return fail(error, result,
                "the change did not reach enough nodes: %s. Keep all the keys, and look at `mendfs "
                "key list` once the pool is mounted again",
                strerror(-result));
}

static int check_changeable(struct pool *pool, struct error *error)
{
    if (!roster_key(pool->roster))
        return fail(error, -EMEDIUMTYPE, "the pool is not encrypted");
    return pool_check_writable(pool, error);
}

/* No node is handed over or let back in meanwhile, so none can miss the change. */
static void lock_labels(struct pool *pool)
{
    lock_take(&pool->paths_lock);
    lock_take(&pool->commit_lock);
}

static void unlock_labels(struct pool *pool)
{
    lock_release(&pool->commit_lock);
    lock_release(&pool->paths_lock);
}

static int find_vacancy(const struct keyring *ring, struct error *error)
{
    for (int slot = 0; slot < KEY_SLOTS; slot++)
        if (!key_slot_is_used(&ring->slots[slot]))
            return slot;
    return fail(error, -ENOSPC, "all %d key slots are in use; remove one first", KEY_SLOTS);
}

int keys_check_room(struct pool *pool, struct error *error)
{
    struct keyring ring = roster_keyring(pool->roster);

    int result = check_changeable(pool, error);
    if (result == 0)
        result = find_vacancy(&ring, error);
    return MIN(result, 0);
}

static int add_slot(struct pool *pool, const struct new_key *key, struct error *error)
{
    struct keyring ring = roster_keyring(pool->roster);
    int slot = find_vacancy(&ring, error);
    if (slot < 0)
        return slot;

    int result = key_slot_wrap(&ring.slots[slot], uuid_of(pool), &key->recipe, key->stretched,
                               roster_key(pool->roster));
    if (result < 0)
        return fail(error, result, "the slot cannot be made: %s", strerror(-result));
    if (!key_cost_is_bounded(&key->recipe.cost) || !keyring_is_bounded(&ring))
        return fail(error, -EINVAL, "the keys would take too much time or memory to derive");
    result = publish(pool, &ring, error);
    return result < 0 ? result : slot;
}

int keys_add(struct pool *pool, const struct new_key *key, struct error *error)
{
    int result = check_changeable(pool, error);
    if (result < 0)
        return result;

    lock_labels(pool);
    result = add_slot(pool, key, error);
    unlock_labels(pool);
    return result;
}

static int clear_slot(struct pool *pool, uint64_t slot, struct error *error)
{
    struct keyring ring = roster_keyring(pool->roster);

    if (slot >= KEY_SLOTS || !key_slot_is_used(&ring.slots[slot]))
        return fail(error, -ENOENT, "slot %ju holds no key; `mendfs key list` shows those that do",
                    (uintmax_t)slot);
    if (keyring_count(&ring) == 1)
        return fail(error, -EPERM,
                    "slot %ju is the last, and nothing could open the pool without it. Add another "
                    "key first",
                    (uintmax_t)slot);
    ring.slots[slot] = (struct key_slot){0};
    return publish(pool, &ring, error);
}

int keys_remove(struct pool *pool, uint64_t slot, struct error *error)
{
    int result = check_changeable(pool, error);
    if (result < 0)
        return result;

    lock_labels(pool);
    result = clear_slot(pool, slot, error);
    unlock_labels(pool);
    return result;
}

bool keys_are_current(struct roster *roster, const struct labels *labels)
{
    struct keyring ring = roster_keyring(roster);
    return keyring_equal(&labels->label.keys, &ring) && keyring_equal(&labels->back_keys, &ring);
}

int keys_reconcile(struct pool *pool, struct label *returning)
{
    const struct key *master = roster_key(pool->roster);
    int result = 0;

    assert_held(LOCK_PATHS);
    if (master && returning->keys.revision > roster_keyring(pool->roster).revision &&
        (result = keyring_verify(&returning->keys, uuid_of(pool), master)) == 0) {
        lock_take(&pool->commit_lock);
        result = spread(pool, &returning->keys);
        lock_release(&pool->commit_lock);
        roster_announce(pool->roster, "keys-changed", true, -1,
                        "a node has returned with a change of keys that the others had missed; "
                        "see `mendfs key list`");
    }
    returning->keys = roster_keyring(pool->roster);
    returning->features &= ~FEATURE_ENCRYPTED;
    returning->features |= master ? FEATURE_ENCRYPTED : 0;
    return result == -EBADMSG ? 0 : result;
}
