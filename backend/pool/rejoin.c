/*
 * Nodes that come back. While one is absent, the paths that the user listed are tried every second,
 * and so is any block device that appears. A store is let in by its label, unless it is unfit.
 */
#include <stdio.h>

#include "backend/node/devices.h"
#include "backend/node/heartbeat.h"
#include "backend/pool/internal.h"
#include "backend/pool/keys.h"
#include "backend/pool/rollback.h"
#include "backend/pool/search.h"
#include "backend/pool/unfit.h"
#include "backend/stripe/damage.h"
#include "base/text.h"

/* After a node is refused for a reason that will not pass by itself. */
#define LONG_RETRY (60 * SECOND)

bool rejoin_has_diverged(const struct lineage *lineage, const struct labels *labels, uint64_t seen)
{
    struct lineage own;
    return labels->newest.buffer && root_decode_lineage(&labels->newest, &own) == 0 &&
           lineage_has_diverged(lineage, &own, seen);
}

/* The absent member that the labels belong to, or -1. */
static int find_absent(struct pool *pool, const struct labels *labels)
{
    if (memcmp(labels->label.pool, roster_pool_label(pool->roster)->pool, UUID_BYTES) != 0)
        return -1;
    int index = roster_find(pool->roster, labels->label.node);
    return index >= 0 && !node_is_online(pool->roster, index) &&
                   labels->label.size == roster_member(pool->roster, index).size
               ? index
               : -1;
}

/* With the commit lock held. Returns the node's index if it may come back. */
static int check_return(struct pool *pool, const struct probe_result *found, struct error *error)
{
    int index = find_absent(pool, &found->labels);
    if (index < 0)
        return fail(
            error, -ENOENT, "%s %s", found->store->path,
            memcmp(found->labels.label.pool, roster_pool_label(pool->roster)->pool, UUID_BYTES) == 0
                ? "has been replaced or removed; `mendfs add --force` erases and uses it, and "
                  "`mendfs add --spare` makes it a spare"
                : "is a node of another pool");

    struct member member = roster_member(pool->roster, index);
    if (rejoin_has_diverged(pages_lineage(pool->pages), &found->labels, member.seen))
        return fail(error, -ESTALE,
                    "node %u (%s) was mounted apart from this pool, and stays out; to erase and "
                    "rebuild it, use `mendfs replace --force`",
                    member.id, found->store->path);
    return index;
}

/* With `force`, a foreign signature is no obstacle. */
static int check_fit(struct pool *pool, unsigned index, const struct probe_result *found,
                     bool force, struct error *error)
{
    struct roster *roster = pool->roster;
    struct error why;

    enum unfitness unfit = unfit_judge(found->store, &found->labels, &why);
    if (!unfit || (unfit == UNFIT_FOREIGN && force))
        unfit = unfit_judge_slots(roster, index, found->store, &why);
    if (!unfit)
        return 0;
    unfit_note(roster, index, found->store, unfit, &why);
    return fail(error, -EEXIST, "node %u (%s) stays out: %s. Nothing was written. %s",
                roster_member(roster, index).id, found->store->path, why.text, unfit_remedy(unfit));
}

/* Rewriting the headers proves that it takes writes, before the pool relies on it. */
static int write_labels(struct pool *pool, struct probe_result *found, struct error *error)
{
    if (keys_reconcile(pool, &found->labels.label) < 0)
        return fail(error, -ENOMEM, "out of memory");
    if (*found->labels.foreign)
        return unfit_reclaim(found, roster_deadline(pool->roster), error);

    int result =
        labels_write(found->store, &found->labels.label, false, roster_deadline(pool->roster));
    return result < 0 ? fail(error, result, "%s cannot be written: %s", found->store->path,
                             strerror(-result))
                      : 0;
}

static int admit_locked(struct pool *pool, const struct probe_result *found, struct error *error)
{
    struct roster *roster = pool->roster;
    int index = check_return(pool, found, error);
    if (index < 0)
        return index;

    struct member member = roster_member(roster, index);
    if (rollback_note(roster, index, &found->labels))
        pages_distrust(pool->pages, index);
    roster_attach(roster, index, found->store, found->labels.place);
    roster_announce(roster, "node-returned", false, (int)member.id, "node %u (%s) is back",
                    member.id, found->store->path);
    return 0;
}

/* -ESTALE if another host has the node. */
static int check_unclaimed(struct pool *pool, struct probe_result *found, uint64_t since,
                           struct error *error)
{
    const struct heartbeat *heartbeat = roster_heartbeat(pool->roster);

    if (heartbeat_is_lost(heartbeat))
        return fail(error, -EBUSY, "another host has taken the pool over; unmount it here");
    int result = heartbeat_await_silence(heartbeat, found->store, &found->labels, since,
                                         roster_deadline(pool->roster), error);
    return result == -EBUSY ? -ESTALE : result;
}

static int drop_forged_root(struct pool *pool, struct probe_result *found, struct error *error)
{
    int result = labels_authenticate(found->store, roster_key(pool->roster),
                                     roster_deadline(pool->roster), &found->labels);
    return result < 0 ? fail(error, result, "the label of %s cannot be read: %s",
                             found->store->path, strerror(-result))
                      : 0;
}

int rejoin_admit(struct pool *pool, struct probe_result *found, uint64_t since, bool force,
                 struct error *error)
{
    int result = check_unclaimed(pool, found, since, error);
    if (result == 0)
        result = drop_forged_root(pool, found, error);
    if (result < 0)
        return result;

    lock_take(&pool->commit_lock);
    int index = check_return(pool, found, error);
    result = index < 0 ? index : check_fit(pool, index, found, force, error);
    lock_release(&pool->commit_lock);
    if (result == 0 && roster_is_writable(pool->roster))
        result = write_labels(pool, found, error);
    if (result < 0)
        return result;

    if ((result = rollback_mark_returning(pool, index, &found->labels)) < 0)
        return fail(error, result, "the catalog cannot be updated: %s", strerror(-result));

    lock_take(&pool->commit_lock);
    result = admit_locked(pool, found, error);
    lock_release(&pool->commit_lock);

    if (result == 0) {
        damage_reconsider(pool->stripes);
        service_wake(&pool->monitor);
    }
    return result;
}

static int add_path(struct pool *pool, const char *path, bool listed)
{
    struct watched_path watched = {.listed = listed};

    for (size_t i = 0; i < pool->watched_paths.count; i++)
        if (strcmp(pool->watched_paths.items[i].path, path) == 0)
            return 0;
    text_copy(watched.path, sizeof watched.path, path);
    return array_push(&pool->watched_paths, watched);
}

int rejoin_watch_path(struct pool *pool, const char *path)
{
    return add_path(pool, path, true);
}

static bool is_wanted(struct pool *pool, unsigned index)
{
    struct member member = roster_member(pool->roster, index);
    return member.role != ROLE_VACANT && !member.barred && !node_is_online(pool->roster, index);
}

static void note_device(void *context, const struct block_device *device)
{
    struct pool *pool = context;
    struct table_entry *entry = table_insert(&pool->known_devices, device->number);
    if (entry)
        entry->count = device->incarnation;
}

/* A device that was there all along and not listed was left out on purpose. */
void rejoin_note_devices(struct pool *pool)
{
    if (!pool->options.opener)
        devices_visit(note_device, pool);
}

static void consider_device(void *context, const struct block_device *device)
{
    struct pool *pool = context;
    const struct table_entry *known = table_find(&pool->known_devices, device->number);
    if (known && known->count == device->incarnation)
        return;

    uint64_t size = round_down(device->size, BLOCK_BYTES);
    for (unsigned i = 0; i < roster_count(pool->roster); i++) {
        uint64_t node_size = roster_member(pool->roster, i).size;
        if (is_wanted(pool, i) && size <= node_size && label_suits_store(node_size, size))
            add_path(pool, device->path, false);
    }
}

static bool is_welcome(struct pool *pool, struct probe_result *found)
{
    search_by_roster(found, pool->roster);
    int index = found->result == 0 ? find_absent(pool, &found->labels) : -1;
    if (index < 0 || !is_wanted(pool, index))
        return false;

    lock_take(&pool->commit_lock);
    bool fit = find_absent(pool, &found->labels) == index &&
               check_fit(pool, index, found, false, NULL) == 0;
    lock_release(&pool->commit_lock);
    return fit;
}

/* A beat is watched from round to round, so that the nodes of one host wait together. */
static bool is_silent(struct pool *pool, struct watched_path *watched, const struct beat *beat)
{
    if (beat->pulse != watched->pulse) {
        watched->pulse = beat->pulse;
        watched->pulse_since = clock_now();
    }
    return clock_now() >=
           heartbeat_silent_at(roster_heartbeat(pool->roster), beat, watched->pulse_since);
}

/* Only a store that has shown our label is opened for writing, or locked. */
static void try_path(struct pool *pool, struct watched_path *watched)
{
    struct roster *roster = pool->roster;
    struct probe_result found;
    struct error error;

    probe_finish(watched->probe, &found);
    bool welcome = is_welcome(pool, &found);
    watched->probe = NULL;
    probe_result_clear(&found);
    if (!welcome) {
        if (found.result == 0 || !watched->listed)
            watched->retry_at = clock_now() + 5 * SECOND;
        return;
    }
    if (!is_silent(pool, watched, &found.labels.beat))
        return;

    struct probe *probe = probe_start(pool->options.opener, watched->path,
                                      roster_is_writable(roster) ? STORE_WRITE : STORE_READ, true,
                                      roster_deadline(roster));
    probe_finish(probe, &found);
    if (found.locked && is_welcome(pool, &found) && is_silent(pool, watched, &found.labels.beat) &&
        rejoin_admit(pool, &found, watched->pulse_since, false, &error) == -ESTALE) {
        roster_announce(roster, "node-diverged", true, -1, "%s", error.text);
        watched->retry_at = clock_now() + LONG_RETRY;
    }
    probe_result_clear(&found);
}

uint64_t rejoin_round(void *context)
{
    struct pool *pool = context;
    bool any_wanted = false, waiting = false;

    if (heartbeat_is_lost(roster_heartbeat(pool->roster)))
        return NEVER;
    for (unsigned i = 0; i < roster_count(pool->roster); i++)
        any_wanted |= is_wanted(pool, i);

    lock_take(&pool->paths_lock);
    if (any_wanted && !pool->options.opener)
        devices_visit(consider_device, pool);
    for (size_t i = 0; i < pool->watched_paths.count && !pool->rejoiner.stopping; i++) {
        struct watched_path *watched = &pool->watched_paths.items[i];
        if (watched->probe && probe_is_done(watched->probe)) {
            try_path(pool, watched);
            watched->retry_at = MAX(watched->retry_at, clock_now() + SECOND / 2);
        } else if (!watched->probe && any_wanted && clock_now() >= watched->retry_at &&
                   !roster_uses_path(pool->roster, watched->path)) {
            watched->probe =
                probe_start(pool->options.opener, watched->path, STORE_READ, false, NEVER);
            waiting = true;
        }
    }
    lock_release(&pool->paths_lock);
    return waiting ? 100 * MILLISECOND : SECOND;
}

void rejoin_destroy(struct pool *pool)
{
    for (size_t i = 0; i < pool->watched_paths.count; i++)
        probe_abandon(pool->watched_paths.items[i].probe);
    free(pool->watched_paths.items);
    table_clear(&pool->known_devices);
}
