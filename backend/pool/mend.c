/* Mending what lies outside the stripes: the catalog's mirrors, and the labels. */
#include "backend/pool/internal.h"
#include "backend/pool/keys.h"
#include "backend/pool/redundancy.h"
#include "backend/pool/unfit.h"

/* Takes the commit lock, whatever the result. */
static int begin_mending(struct pool *pool)
{
    lock_take(&pool->commit_lock);

    /* Mending writes over the homes that the current checkpoint has left. */
    int result = pool->owes_root ? commit_checkpoint(pool, false) : 0;
    return result == 0 && roster_is_writable(pool->roster) && pool_is_suspended(pool) ? -EIO
                                                                                      : result;
}

int pool_mend_mirror(struct pool *pool, size_t mirror, enum mend_depth depth,
                     struct mend_report *report)
{
    int result = begin_mending(pool);
    if (result == 0)
        result = pages_mend(pool->pages, mirror, depth, report);
    lock_release(&pool->commit_lock);

    /* The caller goes on to the next mirror, and would have the lock again before an fsync woke. */
    clock_sleep(MILLISECOND / 10);
    return result;
}

int pool_move_mirror(struct pool *pool, size_t mirror, unsigned from, unsigned to,
                     struct mend_report *report)
{
    int result = begin_mending(pool);
    if (result == 0)
        result = pages_move_copy(pool->pages, mirror, from, to, report);
    lock_release(&pool->commit_lock);
    return result;
}

/* Old keys are no fault of a node: it was away, or the power was cut while they changed. */
static int count_flaws(struct pool *pool, unsigned index, struct store *store, bool *old_keys)
{
    struct member member = roster_member(pool->roster, index);
    struct labels labels;

    int result = labels_read(store, roster_deadline(pool->roster), &labels, NULL);
    if (result == 0)
        result = labels_authenticate(store, roster_key(pool->roster), roster_deadline(pool->roster),
                                     &labels);
    buffer_release(labels.newest.buffer);
    if (result == -ENOMEM)
        return result;
    if (result == -EBADMSG)
        return 2;

    /* With no trace of a label, or another node's, the store is no longer ours to write. */
    if (result < 0 || memcmp(labels.label.node, member.uuid, UUID_BYTES) != 0) {
        node_fail(pool->roster, index, store, result < 0 ? result : -ENODEV);
        return 0;
    }
    if (unfit_expel(pool->roster, index, store, &labels))
        return 0;
    *old_keys = !keys_are_current(pool->roster, &labels);
    return (int)labels.flaws + (labels.newest.buffer && labels.newest.generation < member.seen);
}

static int mend_node(struct pool *pool, unsigned index, struct store *store)
{
    bool old_keys = false;
    int flaws = count_flaws(pool, index, store, &old_keys);
    if (flaws <= 0 && !old_keys)
        return flaws;

    if (flaws)
        node_note_fault(pool->roster, index, FAULT_CHECKSUM, flaws);
    if (roster_is_writable(pool->roster)) {
        struct label label = roster_label(pool->roster, index);
        int result = labels_write(store, &label, false, roster_deadline(pool->roster));
        if (result == -ENOMEM)
            return result;
        if (result < 0)
            node_fail(pool->roster, index, store, result);
    }
    return flaws ? flaws : 1;
}

int pool_mend_labels(struct pool *pool)
{
    int flaws = 0, result = 0;

    lock_take(&pool->commit_lock);
    for (unsigned i = 0; result >= 0 && i < roster_count(pool->roster); i++) {
        struct store *store = roster_store(pool->roster, i);
        if (store && (result = mend_node(pool, i, store)) > 0)
            flaws += result;
        store_release(store);
    }
    if (result >= 0 && flaws && roster_is_writable(pool->roster))
        result = commit_checkpoint(pool, false);
    lock_release(&pool->commit_lock);
    return result < 0 ? result : flaws;
}
