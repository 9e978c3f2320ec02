#include "backend/pool/members.h"

#include <stdio.h>

#include "backend/pool/handover.h"
#include "backend/pool/hot_spare.h"
#include "backend/pool/internal.h"
#include "backend/pool/redundancy.h"
#include "backend/pool/search.h"
#include "backend/stripe/space.h"
#include "base/path.h"
#include "base/text.h"

bool members_name_means(const char *name, unsigned id, const char *path)
{
    char number[16];
    snprintf(number, sizeof number, "%u", id);
    return strcmp(number, name) == 0 || strcmp(path, name) == 0 ||
           (*name == '/' && path_is_same(path, name));
}

int members_find(struct pool *pool, const char *name, struct error *error)
{
    char path[STORE_MAX_PATH];
    int found = -1, best = 0;

    if (store_absolute_path(name, path, error) < 0)
        return -ENOENT;

    /* Device names move, so two nodes may have one last path. The absent one is meant. */
    for (unsigned i = 0; i < roster_count(pool->roster); i++) {
        struct member member = roster_member(pool->roster, i);
        int rank = 1 + 2 * (member.role != ROLE_LEAVING) + !node_is_online(pool->roster, i);
        if (member.role != ROLE_VACANT && rank > best &&
            (members_name_means(name, member.id, member.path) ||
             members_name_means(path, member.id, member.path))) {
            found = (int)i;
            best = rank;
        }
    }
    return found >= 0
               ? found
               : fail(error, -ENOENT,
                      "the pool has no node '%s'; `mendfs status` lists ids and paths", name);
}

int pool_check_writable(struct pool *pool, struct error *error)
{
    nodes_check(pool->roster, IMPATIENT);
    if (!roster_is_writable(pool->roster))
        return fail(error, -EROFS, "the pool is mounted read-only");
    if (pool_is_suspended(pool))
        return fail(error, -EIO, "the pool is suspended until enough of its nodes are back");
    return 0;
}

/* Releases the commit lock. */
static int publish(struct pool *pool, struct error *error)
{
    int result = commit_checkpoint(pool, false);
    lock_release(&pool->commit_lock);
    pool_call_hook(pool);
    return result < 0 ? fail(error, result, "the change cannot be committed: %s", strerror(-result))
                      : 0;
}

static int check_stores(struct pool *pool, const struct handover *handover, bool force,
                        struct error *error)
{
    struct roster *roster = pool->roster;
    unsigned vacant = MAX_NODES - roster_count(roster);
    int result = 0;

    for (unsigned i = 0; i < roster_count(roster); i++) {
        struct member member = roster_member(roster, i);
        struct store *store = roster_store(roster, i);
        vacant += member.role == ROLE_VACANT;

        for (size_t k = 0; result == 0 && k < handover->count; k++) {
            const struct candidate *candidate = &handover->candidates[k];
            const struct probe_result *found = &candidate->found;
            bool has_label = member.role != ROLE_VACANT && found->result == 0 &&
                             memcmp(found->labels.label.node, member.uuid, UUID_BYTES) == 0;

            /* Only its label gives away a second name for an export. */
            if (store && (store_same(store, found->store) ||
                          (has_label && (store->shared || found->store->shared))))
                result = fail(error, -EBUSY, "%s is in use: it is node %u of this pool",
                              candidate->path, member.id);
            else if (store)
                result = handover_check_apart(candidate->path, store->path, error);
            else if (!force && has_label && !*found->labels.foreign)
                result = fail(error, -EEXIST,
                              "%s still holds node %u of this pool. `mendfs online` lets it back "
                              "in; --force erases it",
                              candidate->path, member.id);
        }
        store_release(store);
    }
    if (result == 0 && vacant < handover->count)
        return fail(error, -ENOSPC, "a pool has at most %d nodes", MAX_NODES);
    return result < 0 ? result
                      : handover_check_unused(handover, roster_heartbeat(roster), force, error);
}

static int check_size(struct pool *pool, const struct member *member, uint64_t needed_slots,
                      struct error *error)
{
    needed_slots = MAX(needed_slots, LEAST_SLOTS / 2);
    if (slots_in(member->size, roster_column_bytes(pool->roster)) >= needed_slots)
        return 0;

    uint64_t needed = needed_slots * roster_slot_bytes(pool->roster) + 2 * LABEL_BYTES;
    return fail(error, -ENOSPC, "%s is too small: it has %s, and needs at least %s", member->path,
                size_text_beside(member->size, needed).text,
                size_text_beside(needed, member->size).text);
}

/* With the commit lock held. Returns the index. */
static int enrol(struct pool *pool, const struct member *member, struct store *store)
{
    unsigned index = 0;
    while (index < roster_count(pool->roster) && roster_role(pool->roster, index) != ROLE_VACANT)
        index++;

    int result = roster_enrol(pool->roster, index, member);
    if (result < 0)
        return result;
    roster_attach(pool->roster, index, store, 0);
    return (int)index;
}

uint64_t members_slots_held(struct roster *roster, unsigned id)
{
    uint64_t slots = 0;

    for (unsigned i = 0; i < roster_count(roster); i++) {
        struct member member = roster_member(roster, i);
        if (member.role != ROLE_VACANT && member.id == id)
            slots += slots_used(roster, i);
    }
    return slots;
}

static int describe_replacement(struct pool *pool, const struct handover *handover, size_t k,
                                unsigned old_index, uint64_t cap, struct member *out,
                                struct error *error)
{
    struct member old = roster_member(pool->roster, old_index);

    if (roster_node(pool->roster, old_index).successor >= 0)
        return fail(error, -EALREADY, "%s is being replaced already; `mendfs repair` finishes that",
                    old.path);

    *out = handover_member(handover, k, cap ? cap : old.size);
    out->id = old.id;
    out->role = old.role == ROLE_SPARE ? ROLE_SPARE : ROLE_ACTIVE;
    if (!handover->specs[k].domain && !*out->domain)
        text_copy(out->domain, sizeof out->domain, old.domain);
    return check_size(pool, out, members_slots_held(pool->roster, old.id), error);
}

static int replace(struct pool *pool, const struct replacement *replacements,
                   const struct handover *handover, uint64_t cap, struct member *members,
                   struct error *error)
{
    int result = 0;

    for (size_t k = 0; result == 0 && k < handover->count; k++) {
        result =
            describe_replacement(pool, handover, k, replacements[k].old, cap, &members[k], error);
        for (size_t j = 0; result == 0 && j < k; j++)
            if (members[j].id == members[k].id)
                result = fail(error, -EEXIST, "node %u is named twice", members[k].id);
    }
    for (size_t k = 0; result == 0 && k < handover->count; k++)
        if ((result = rejoin_watch_path(pool, members[k].path)) == 0)
            result = handover_label(handover, k, pool->roster, &members[k], error);
    if (result < 0)
        return result;

    lock_take(&pool->commit_lock);
    for (size_t k = 0; result >= 0 && k < handover->count; k++) {
        result = enrol(pool, &members[k], handover->candidates[k].found.store);
        for (unsigned i = 0; result >= 0 && i < roster_count(pool->roster); i++) {
            struct member other = roster_member(pool->roster, i);
            if ((int)i != result && other.role != ROLE_VACANT && other.id == members[k].id)
                roster_set_role(pool->roster, i, ROLE_LEAVING);
        }
    }
    int published = publish(pool, error);
    return result < 0 ? fail(error, result, "out of memory") : published;
}

int members_replace(struct pool *pool, const struct replacement *replacements, size_t count,
                    const struct handover_options *options, struct error *error)
{
    struct node_spec *specs = calloc(count, sizeof *specs);
    struct member *members = calloc(count, sizeof *members);
    struct handover handover = {0};

    /* A node that was wiped or formatted in place is still held, until its labels are read. */
    int result =
        specs && members ? pool_check_writable(pool, error) : fail(error, -ENOMEM, "out of memory");
    for (size_t k = 0; result == 0 && k < count; k++) {
        specs[k] = replacements[k].with;
        watch_check_identity(pool, replacements[k].old);
    }

    lock_take(&pool->paths_lock);
    if (result == 0)
        result = handover_open(&handover, specs, count, &pool->options, error);
    if (result == 0)
        result = check_stores(pool, &handover, options->force, error);
    if (result == 0)
        result = replace(pool, replacements, &handover, options->size, members, error);
    lock_release(&pool->paths_lock);

    handover_clear(&handover);
    free(specs);
    free(members);
    return result;
}

/* For a store that has the label of an online node. Returns the index. */
static int check_not_a_clone(struct roster *roster, int index, const struct store *other,
                             struct error *error)
{
    struct store *store = roster_store(roster, index);

    if (store && !store->shared && !store_same(store, other))
        index = fail(error, -EEXIST,
                     "%s is a clone of node %u (%s); nothing was changed. `mendfs add --force` "
                     "erases and uses it",
                     other->path, roster_member(roster, index).id, store->path);
    store_release(store);
    return index;
}

/* With the paths' lock held. */
static int readmit(struct pool *pool, struct probe_result *found, bool force, struct error *error)
{
    struct roster *roster = pool->roster;
    int index = roster_find(roster, found->labels.label.node);
    if (index >= 0 && node_is_online(roster, index))
        return check_not_a_clone(roster, index, found->store, error);
    if (!found->locked)
        return fail(error, -EBUSY, "%s is in use", found->store->path);

    int result = rejoin_watch_path(pool, found->store->path);
    if (result == 0)
        result = rejoin_admit(pool, found, clock_now(), force, error);
    if (result < 0)
        return result;

    lock_take(&pool->commit_lock);
    roster_unbar(roster, index);
    publish(pool, NULL);
    return index;
}

static int bring_online(struct pool *pool, const char *name, struct probe_result *found, bool force,
                        struct error *error)
{
    search_by_roster(found, pool->roster);
    if (found->result < 0)
        return fail(error, -ENODATA, "%s: %s", found->store->path, found->error.text);

    /* The last path of the node that was named may lead to another one by now. */
    int index = roster_find(pool->roster, found->labels.label.node);
    bool named = index >= 0 && members_name_means(name, roster_member(pool->roster, index).id,
                                                  found->store->path);
    return readmit(pool, found, force && named, error);
}

int members_online(struct pool *pool, const char *name, bool force, struct error *error)
{
    struct member member = {0};
    struct handover handover;

    int index = members_find(pool, name, NULL);
    if (index >= 0)
        watch_check_identity(pool, index);
    if (index >= 0 && node_is_online(pool->roster, index))
        return index;
    if (index >= 0)
        member = roster_member(pool->roster, index);

    lock_take(&pool->paths_lock);
    struct node_spec spec = {.path = index >= 0 ? member.path : name};
    int result = handover_open(&handover, &spec, 1, &pool->options, error);
    if (result == 0)
        result = bring_online(pool, name, &handover.candidates->found, force, error);
    lock_release(&pool->paths_lock);
    handover_clear(&handover);
    return result;
}

/* A disk that has been replaced holds nothing of value, unless it has since been mounted apart. */
static bool is_former_member(struct pool *pool, const struct probe_result *found)
{
    const struct labels *labels = &found->labels;
    if (found->result < 0 || *labels->foreign ||
        memcmp(labels->label.pool, roster_pool_label(pool->roster)->pool, UUID_BYTES) != 0)
        return false;

    lock_take(&pool->commit_lock);
    bool former = roster_find(pool->roster, labels->label.node) < 0 &&
                  !rejoin_has_diverged(pages_lineage(pool->pages), labels, 0);
    lock_release(&pool->commit_lock);
    return former;
}

static int add(struct pool *pool, const struct handover *handover, bool spare,
               const struct handover_options *options, struct error *error)
{
    unsigned next_id = 0;
    uint64_t largest = 0;

    for (unsigned i = 0; i < roster_count(pool->roster); i++) {
        struct member other = roster_member(pool->roster, i);
        next_id = MAX(next_id, other.role == ROLE_VACANT ? 0 : other.id + 1);
        largest = MAX(largest, other.size);
    }
    struct member member = handover_member(handover, 0, options->size ? options->size : largest);
    member.id = next_id;
    member.role = spare ? ROLE_SPARE : ROLE_ACTIVE;

    bool erases = options->force || (spare && is_former_member(pool, &handover->candidates->found));
    int result = check_stores(pool, handover, erases, error);
    if (result == 0)
        result = check_size(pool, &member, 0, error);
    if (result == 0 && (result = rejoin_watch_path(pool, member.path)) == 0)
        result = handover_label(handover, 0, pool->roster, &member, error);
    if (result < 0)
        return result;

    lock_take(&pool->commit_lock);
    int index = enrol(pool, &member, handover->candidates->found.store);
    if (index >= 0 && spare)
        hot_spare_offer(pool->roster, index);
    result = publish(pool, error);
    return index < 0 ? fail(error, index, "out of memory") : result < 0 ? result : index;
}

int members_add(struct pool *pool, const struct node_spec *spec, bool spare,
                const struct handover_options *options, struct error *error)
{
    struct handover handover;

    lock_take(&pool->paths_lock);
    int result = handover_open(&handover, spec, 1, &pool->options, error);
    if (result == 0) {
        struct probe_result *found = &handover.candidates->found;
        search_by_roster(found, pool->roster);
        int own = found->result == 0 ? roster_find(pool->roster, found->labels.label.node) : -1;
        bool absent = own >= 0 && !options->force && !node_is_online(pool->roster, own);
        if (spare && own >= 0 && !options->force && roster_role(pool->roster, own) == ROLE_LEAVING)
            result = fail(error, -EBUSY,
                          "%s can become a spare once its columns are on other nodes. Run this "
                          "again when `mendfs repair` is done",
                          found->store->path);
        else if (absent)
            result = readmit(pool, found, false, error);
        else if (own >= 0 && !options->force)
            result = check_not_a_clone(pool->roster, own, found->store, error);
        if (result >= 0 && !absent && (result = pool_check_writable(pool, error)) == 0)
            result = add(pool, &handover, spare, options, error);
    }
    lock_release(&pool->paths_lock);
    handover_clear(&handover);
    return result;
}

/* With the node already marked as leaving. `limits` are each code's domain limit before that. */
static int check_rest_suffices(struct pool *pool, const unsigned *limits, uint64_t slots,
                               struct error *error)
{
    struct roster *roster = pool->roster;
    unsigned nodes = roster_active_nodes(roster, NULL);
    const struct codec *codec;

    for (unsigned id = 0; (codec = stripes_codec(pool->stripes, id)); id++) {
        if (!stripes_use_codec(pool->stripes, codec))
            continue;
        if (nodes < codec->shape->columns)
            return fail(error, -ENOSPC,
                        "%s needs %u nodes, and only %u would be left. Use `mendfs replace`, add a "
                        "node first, or change the code with `mendfs policy --rewrite`",
                        code_name(codec->code), codec->shape->columns, nodes);
        if (slots_domain_limit(roster, codec->code) > limits[id])
            return fail(error, -ENOSPC,
                        "without it, one failure domain would hold more of each stripe than now");
    }

    /* Doing without a node is what the spare space is for. */
    struct space space = space_for(pool->stripes, stripes_default_codec(pool->stripes));
    if (slots && space.available == 0 && space.withheld == 0)
        return fail(error, -ENOSPC, "the other nodes have no room for its %s of data",
                    size_text(slots * roster_slot_bytes(roster)).text);
    return 0;
}

int members_remove(struct pool *pool, unsigned index, struct error *error)
{
    struct roster *roster = pool->roster;
    unsigned limits[MAX_CODES] = {0};
    const struct codec *codec;

    watch_check_identity(pool, index);
    int result = pool_check_writable(pool, error);
    if (result < 0)
        return result;

    lock_take(&pool->commit_lock);
    struct member member = roster_member(roster, index);
    for (unsigned id = 0; (codec = stripes_codec(pool->stripes, id)); id++)
        limits[id] = slots_domain_limit(roster, codec->code);

    /* With the writer paused, no write sees the pool without the node unless it really goes. */
    writer_pause(pool->writer, SEAL_FULL);
    if (member.role != ROLE_VACANT)
        roster_set_role(roster, index, ROLE_LEAVING);
    if (member.role == ROLE_ACTIVE)
        result = check_rest_suffices(pool, limits, members_slots_held(roster, member.id), error);
    if (result < 0)
        roster_set_role(roster, index, member.role);
    writer_resume(pool->writer);

    if (result == 0)
        return publish(pool, error);
    lock_release(&pool->commit_lock);
    return fail(error, result, "node %u cannot be removed: %s", member.id,
                error ? error->text : "");
}

/* With the commit lock held. The label goes last: until the root is durable, the node belongs. */
static int drop(struct pool *pool, unsigned index)
{
    struct roster *roster = pool->roster;
    struct member member = roster_member(roster, index);
    struct label label = roster_label(roster, index);

    watch_check_identity(pool, index);
    struct store *store = roster_store(roster, index);

    roster_drop(roster, index);
    int result = commit_checkpoint(pool, false);
    if (result == 0 && store && labels_erase(store, &label, roster_deadline(roster)) == 0 &&
        store->ops->vacate)
        store->ops->vacate(store);
    if (result == 0)
        roster_announce(roster, "node-removed", false, (int)member.id,
                        "%s is no longer part of the pool", member.path);
    store_release(store);
    return result;
}

int members_drop_drained(struct pool *pool, const struct node_set *kept)
{
    int result = 0;

    lock_take(&pool->commit_lock);
    for (unsigned i = 0; result == 0 && i < roster_count(pool->roster); i++) {
        struct node_state node = roster_node(pool->roster, i);
        if (node.role == ROLE_LEAVING && node_is_empty(&node) && !bitset_has(kept->bits, i))
            result = drop(pool, i);
    }
    lock_release(&pool->commit_lock);
    return result;
}
