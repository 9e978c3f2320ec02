/* Opening a pool: from its assembled nodes to the state of the last commit. */
#include "backend/node/heartbeat.h"
#include "backend/pool/assemble.h"
#include "backend/pool/internal.h"
#include "backend/pool/keys.h"
#include "backend/pool/lineup.h"
#include "backend/pool/members.h"
#include "backend/pool/redundancy.h"
#include "backend/pool/rollback.h"
#include "backend/pool/unfit.h"
#include "backend/stripe/damage.h"

/* Whether the user has named this node, to take it back from whatever else is on it. */
static bool is_reclaimed(struct pool *pool, const struct candidate *candidate)
{
    const struct probe_result *found = &candidate->found;
    int index = found->result == 0 ? roster_find(pool->roster, found->labels.label.node) : -1;
    if (index < 0 || unfit_judge(found->store, &found->labels, NULL) != UNFIT_FOREIGN)
        return false;

    unsigned id = roster_member(pool->roster, index).id;
    for (size_t i = 0; i < pool->options.reclaim_count; i++)
        if (members_name_means(pool->options.reclaim[i], id, candidate->path))
            return true;
    return false;
}

static void attach(struct pool *pool, const struct candidate *candidate)
{
    struct roster *roster = pool->roster;
    const struct labels *labels = &candidate->found.labels;
    int index = roster_find(roster, labels->label.node);

    if (index < 0 || roster_member(roster, index).size != labels->label.size) {
        roster_announce(
            roster, "not-a-node", true, -1,
            "%s is left out: it has been replaced or removed. `mendfs add --spare` makes "
            "it a spare",
            candidate->path);
        return;
    }
    bool reclaimed = is_reclaimed(pool, candidate);
    struct error why;
    enum unfitness unfit =
        reclaimed ? UNFIT_NOT : unfit_judge(candidate->found.store, labels, &why);
    if (unfit && !pool->options.reads_unfit) {
        unfit_note(roster, index, candidate->found.store, unfit, &why);
        return;
    }

    if (pool->options.unbar || reclaimed)
        roster_unbar(roster, index);
    struct member member = roster_member(roster, index);
    if (member.barred) {
        roster_keep_out(roster, index);
        roster_announce(roster, "node-failed", true, (int)member.id,
                        "node %u (%s) kept failing, and stays out until `mendfs online`", member.id,
                        candidate->path);
        return;
    }
    roster_attach(roster, index, candidate->found.store, labels->place);
    roster_note_headers(roster, index, labels->label.features & ~FEATURE_ENCRYPTED,
                        labels->flaws + !keys_are_current(roster, labels));
    rollback_note(roster, index, labels);
    if (unfit)
        unfit_note(roster, index, candidate->found.store, unfit, &why);
}

/* For a store that is no node, at the last path of one. */
static void note_cause(struct pool *pool, const struct candidate *candidate)
{
    struct roster *roster = pool->roster;

    for (unsigned i = 0; candidate->found.store && i < roster_count(roster); i++)
        if (!node_is_online(roster, i) && !roster_node(roster, i).unfit &&
            strcmp(roster_member(roster, i).path, candidate->path) == 0)
            roster_note_cause(roster, i, candidate->path, UNFIT_NOT, candidate->found.error.text);
}

static int enrol(struct pool *pool, const struct assembly *assembly)
{
    int result = 0;

    for (unsigned i = 0; result == 0 && i < MAX_NODES; i++)
        if (assembly->root->members[i].role != ROLE_VACANT)
            result = roster_enrol(pool->roster, i, &assembly->root->members[i]);
    for (size_t i = 0; result == 0 && i < assembly->count; i++) {
        if (assembly->candidates[i].found.result == 0)
            attach(pool, &assembly->candidates[i]);
        else
            note_cause(pool, &assembly->candidates[i]);
        result = rejoin_watch_path(pool, assembly->candidates[i].path);
    }
    return result;
}

static int refuse_absences(struct pool *pool, const char *consequence, struct error *error)
{
    struct node_set absent = roster_absent(pool->roster);
    size_t count = bitset_count(absent.bits, MAX_NODES), total = 0;

    for (unsigned i = 0; i < roster_count(pool->roster); i++)
        total += roster_role(pool->roster, i) != ROLE_VACANT;
    fail(error, 0, "%zu of %zu nodes %s missing: ", count, total, count == 1 ? "is" : "are");
    roster_name_nodes(pool->roster, &absent, error);
    error_append(error, ". %s", consequence);
    if (unfit_any(pool->roster)) {
        error_append(error, ". ");
        unfit_explain(pool, error);
    }
    return -ENXIO;
}

static bool any_lacked_room(struct roster *roster)
{
    for (unsigned i = 0; i < roster_count(roster); i++)
        if (strcmp(node_health(roster, i).cause, strerror(ENOSPC)) == 0)
            return true;
    return false;
}

static int refuse_past_tolerance(struct pool *pool, struct error *error)
{
    if (any_lacked_room(pool->roster))
        return fail(error, -ENOSPC,
                    "the filesystems that hold the nodes are full. Nothing is lost: free some "
                    "space on them, or mount with -o ro");
    if (unfit_any(pool->roster))
        return refuse_absences(pool, "That is more than the pool tolerates", error);
    if (pool->options.lineup && pool->options.lineup->unlisted)
        return refuse_absences(pool,
                               "That is more than the pool tolerates, but not all of its nodes are "
                               "listed. Nothing was written. To do without the others, mount with "
                               "-o ro,salvage and copy what is left",
                               error);
    return refuse_absences(pool,
                           "That is more than the pool tolerates. Nothing was written, and nothing "
                           "is lost if they come back. If they will not, mount with -o ro,salvage "
                           "and copy what is left",
                           error);
}

/* Any two majorities share a node, so a majority knows of the latest mount. */
static bool has_majority(struct roster *roster)
{
    unsigned voters = 0, present = 0;
    struct census nodes;

    roster_census(roster, &nodes);
    for (const struct node_state *node = nodes.of; node < nodes.of + nodes.count; node++) {
        if (node->role == ROLE_ACTIVE || node_is_draining(node)) {
            voters++;
            present += node->online;
        }
    }
    return 2 * present > voters;
}

static int open_pages(struct pool *pool, struct root *root, struct error *error)
{
    int result = pages_open(pool->roster, root, &pool->pages);
    if (result < 0)
        return result;

    for (unsigned i = 0; i < roster_count(pool->roster); i++)
        if (roster_member(pool->roster, i).rolled_back)
            pages_distrust(pool->pages, i);

    /* With every node there, what cannot be found is part of the ledger. */
    struct node_set absent = roster_absent(pool->roster);
    if (!pool->options.salvage && pages_fewest_copies(pool->pages, false) == 0)
        return bitset_count(absent.bits, MAX_NODES) ? refuse_past_tolerance(pool, error) : -EIO;

    result = pages_replay(pool->pages);
    if (result != -EIO && result != -EUCLEAN)
        return result;
    pool->lost_commits = true;
    if (pool->options.salvage)
        return 0;
    if (!pages_journal_is_reachable(pool->pages))
        return refuse_past_tolerance(pool, error);
    return fail(error, result,
                "the journal is damaged on every node that has it, so the latest changes are lost. "
                "Nothing was written. -o ro,salvage gives the pool as it was before them");
}

static int check_features(struct pool *pool, struct error *error)
{
    const uint64_t *counters = pages_counters(pool->pages)->values;
    uint64_t to_read = counters[COUNTER_READ_FEATURES] & ~(uint64_t)KNOWN_READ_FEATURES;
    uint64_t to_write = counters[COUNTER_WRITE_FEATURES] & ~(uint64_t)KNOWN_WRITE_FEATURES;

    if (to_read)
        return fail(error, -EPROTO, "the pool uses features (%#jx) that need a later mendfs",
                    (uintmax_t)to_read);
    if (to_write && !pool->options.read_only)
        return fail(error, -EPROTO,
                    "the pool uses features (%#jx) that only a later mendfs can write; this one "
                    "can mount it with -o ro",
                    (uintmax_t)to_write);
    return 0;
}

/* Comes between loading the slots that are taken and taking any more. */
static void fit_shrunk_nodes(struct pool *pool)
{
    struct roster *roster = pool->roster;

    for (unsigned i = 0; i < roster_count(roster); i++) {
        struct store *store = roster_store(roster, i);
        struct error why;

        if (store && unfit_judge_slots(roster, i, store, &why)) {
            if (!pool->options.reads_unfit)
                node_fail(roster, i, store, -ENODEV);
            unfit_note(roster, i, store, UNFIT_CUT, &why);
        }
        store_release(store);
    }
}

static int load(struct pool *pool, struct error *error)
{
    int result = check_features(pool, error);

    roster_set_media(pool->roster, pages_counters(pool->pages)->values[COUNTER_MEDIA]);
    if (result == 0)
        result = pool_open_catalog(pool);
    if (result == 0 && pool->options.inspect)
        result = pool->options.inspect(pool->options.inspect_context, pool->catalog);
    if (result == 0)
        result = stripes_load(pool->stripes, error);
    if (result == 0) {
        fit_shrunk_nodes(pool);
        result = pool_open_data_path(pool);
    }
    if (result == 0)
        result = rollback_begin_marking(pool);

    struct node_set absent = roster_absent(pool->roster);
    if (result == -EIO && bitset_count(absent.bits, MAX_NODES))
        return refuse_absences(pool, "The catalog cannot be read without them", error);
    return result;
}

static int presume(void *stripes, struct stripe *stripe)
{
    return damage_presume(stripes, stripe);
}

static int check_tolerance(struct pool *pool, struct error *error)
{
    if (pool_is_past_tolerance(pool)) {
        if (!pool->options.salvage)
            return refuse_past_tolerance(pool, error);
        for (unsigned i = 0; i < roster_count(pool->roster); i++)
            if (!node_is_online(pool->roster, i))
                pool_visit_stripes(pool, i, false, &(uint32_t){0}, presume, pool->stripes);
    }
    if (!pool->options.read_only && !pool->options.degraded && !has_majority(pool->roster))
        return refuse_absences(pool,
                               "The rest are not a majority, so the missing ones may have been "
                               "mounted without them. If they have not, use -o degraded",
                               error);
    return 0;
}

static int reclaim_nodes(struct pool *pool, const struct assembly *assembly, struct error *error)
{
    int result = 0;

    for (size_t i = 0; result == 0 && i < assembly->count; i++) {
        const struct probe_result *found = &assembly->candidates[i].found;
        if (is_reclaimed(pool, &assembly->candidates[i]) &&
            node_is_online(pool->roster, roster_find(pool->roster, found->labels.label.node)))
            result = unfit_reclaim(found, roster_deadline(pool->roster), error);
    }
    return result;
}

static int begin_writing(struct pool *pool, uint32_t promised, struct error *error)
{
    struct roster *roster = pool->roster;
    unsigned flaws = 0;

    for (unsigned i = 0; i < roster_count(roster); i++)
        flaws += roster_node(roster, i).label_flaws;

    int result =
        heartbeat_claim(roster_heartbeat(roster), promised + 1, pool->options.heartbeat, error);
    if (result < 0)
        return result;

    lock_take(&pool->commit_lock);
    result = pages_promise(pool->pages, promised);
    if (result == 0 && (result = check_tolerance(pool, error)) == 0)
        result = pages_begin_mount(pool->pages);
    if (result == 0 && (result = check_tolerance(pool, error)) == 0)
        result = commit_checkpoint(pool, false);
    lock_release(&pool->commit_lock);

    if (result == 0)
        result = rollback_finish_marking(pool);
    if (result == 0 && flaws)
        result = pool_mend_labels(pool);
    return result < 0 ? result : damage_reconsider(pool->stripes);
}

/* Sets `wants_unfit` if it failed for want of nodes, and unfit ones were left out. */
static int try_open(const char *const *paths, size_t count, const struct pool_options *options,
                    struct pool **out, bool *wants_unfit, struct error *error)
{
    struct assembly assembly;
    struct error cause = {0};
    struct pool *pool = NULL;

    int result = assemble(paths, count, options, &assembly, &cause);
    if (result == 0) {
        pool = pool_new(options, &assembly.label, assembly.master);
        result = pool ? enrol(pool, &assembly) : -ENOMEM;
    }
    if (result == 0 && options->lineup)
        result = lineup_make(pool->roster, &assembly, options->lineup);
    if (result == 0)
        result = open_pages(pool, assembly.root, &cause);
    if (result == 0)
        result = load(pool, &cause);
    if (result == 0)
        result = check_tolerance(pool, &cause);
    if (result == 0 && !options->read_only)
        result = reclaim_nodes(pool, &assembly, &cause);
    if (result == 0 && !options->read_only)
        result = begin_writing(pool, assembly.promised, &cause);
    assembly_clear(&assembly);

    if (result == 0) {
        *out = pool;
        return 0;
    }
    if (result == -EIO && pool && any_lacked_room(pool->roster))
        result = refuse_past_tolerance(pool, &cause);
    *wants_unfit = result == -ENXIO && pool && unfit_any(pool->roster);
    pool_abandon(pool);
    if (*cause.text)
        return fail(error, result, "%s", cause.text);
    if (result == -ENOSPC)
        return fail(error, result,
                    "there is no room to recover the last changes before a crash. Nothing is lost: "
                    "free some space on the filesystems that hold the nodes, or mount with -o ro");
    if (result == -EUCLEAN || result == -EIO)
        return fail(error, result, "the pool's catalog is damaged or cannot be read");
    return fail(error, result, "the pool cannot be opened: %s", strerror(-result));
}

int pool_open(const char *const *paths, size_t count, const struct pool_options *options,
              struct pool **out, struct error *error)
{
    struct pool_options chosen = *options;
    bool wants_unfit = false;

    /* `status` and fsck salvage too, but unbar nothing: they show what a writer would find. */
    chosen.reads_unfit = options->read_only && options->salvage && options->unbar;
    int result = try_open(paths, count, &chosen, out, &wants_unfit, error);
    if (!wants_unfit || !options->read_only || options->salvage)
        return result;
    chosen.reads_unfit = true;
    return try_open(paths, count, &chosen, out, &wants_unfit, error);
}
