#include "backend/pool/assemble.h"

#include <stdio.h>

#include "backend/node/heartbeat.h"
#include "backend/pool/internal.h"
#include "backend/pool/search.h"
#include "backend/pool/unfit.h"
#include "base/text.h"

/* After a plain umount the daemon is still making its last commit, and may wait for a hung node. */
#define LOCK_PATIENCE (3 * DEFAULT_DEADLINE)

/* What was read from the nodes is read again if getting the key took this long. */
#define STALE_AFTER (2 * SECOND)

/* How much of all the paths is searched for a label, unless the user asks for more. */
#define BRIEF_SEARCH GIB

void candidates_probe(struct candidate *candidates, size_t count, enum store_mode mode,
                      const struct pool_options *options)
{
    struct probe *probes[MOST_PATHS];
    uint64_t patience = options_deadline(options);

    for (size_t i = 0; i < count; i++)
        probe_result_clear(&candidates[i].found);
    for (size_t i = 0; i < count; i++)
        probes[i] = probe_start(options->opener, candidates[i].path, mode, true, patience);
    for (size_t i = 0; i < count; i++)
        probe_finish(probes[i], &candidates[i].found);
}

int candidates_check_distinct(const struct candidate *candidates, size_t count, struct error *error)
{
    for (const struct candidate *a = candidates; a < candidates + count; a++) {
        if (a->found.result == -ENOMEM)
            return fail(error, -ENOMEM, "out of memory");
        for (const struct candidate *b = candidates; b < a; b++) {
            if (strcmp(a->path, b->path) == 0)
                return fail(error, -EEXIST, "the same node is listed twice: %s", a->path);
            if (a->found.store && b->found.store && store_same(a->found.store, b->found.store))
                return fail(error, -EEXIST, "the same node is listed twice, as %s and as %s",
                            b->path, a->path);
        }
    }
    return 0;
}

static bool is_node(const struct candidate *candidate)
{
    return candidate->found.result == 0;
}

static const struct label *label_of(const struct candidate *candidate)
{
    return &candidate->found.labels.label;
}

static bool is_foreign(const struct candidate *candidate)
{
    return is_node(candidate) && *candidate->found.labels.foreign;
}

static void tell(const struct pool_options *options, const char *name, const char *text)
{
    if (options->listener.hear)
        options->listener.hear(options->listener.context, &(struct event){name, true, -1, text});
}

/* The first node that another program is writing, by its heartbeat, or NULL. */
static const struct candidate *find_beating(struct assembly *assembly,
                                            const struct pool_options *options)
{
    uint64_t since = clock_now();
    bool told = false;

    for (size_t i = 0; i < assembly->count; i++) {
        struct probe_result *found = &assembly->candidates[i].found;
        const struct beat *beat = &found->labels.beat;
        struct error notice;
        if (found->result < 0)
            continue;

        if (beat->owner && !beat_is_from_here(beat) && !told) {
            fail(&notice, 0, "the host %s has the pool; watching for %s whether it has stopped",
                 beat->host, duration_text(2.0 * beat->lease / SECOND).text);
            tell(options, "waiting", notice.text);
            told = true;
        }
        int result = heartbeat_await_silence(NULL, found->store, &found->labels, since,
                                             options_deadline(options), &found->error);
        if (result == -EBUSY)
            return &assembly->candidates[i];
        found->result = result;
    }
    return NULL;
}

/* Returns the first node, after a search if there is none. NULL if that is in vain too. */
static const struct candidate *find_any_node(struct assembly *assembly,
                                             const struct pool_options *options)
{
    struct candidate *first = assembly->candidates, *end = first + assembly->count;
    bool thorough = options->reclaim_count || (options->salvage && options->unbar);
    uint64_t patience = options_deadline(options);

    for (const struct candidate *a = first; a < end; a++)
        if (is_node(a) && a->found.labels.newest.buffer)
            return a;
    for (struct candidate *a = first; a < end; a++)
        if (search_backwards(&a->found, BRIEF_SEARCH / assembly->count, patience))
            return a;
    for (struct candidate *a = first; thorough && a < end; a++) {
        struct error notice;
        if (!search_may_help(&a->found))
            continue;
        fail(&notice, 0, "searching all of %s for a label, from its end", a->path);
        tell(options, "waiting", notice.text);
        if (search_backwards(&a->found, UINT64_MAX, patience))
            return a;
    }
    return NULL;
}

/* One node's root has the sizes of the others, and so the places of their back labels. */
static void find_resized_nodes(struct assembly *assembly, const struct pool_options *options)
{
    bool wanted = false;
    struct root *root;

    for (size_t i = 0; i < assembly->count; i++)
        wanted |= search_may_help(&assembly->candidates[i].found);
    const struct candidate *guide = wanted ? find_any_node(assembly, options) : NULL;
    if (!guide || !guide->found.labels.newest.buffer ||
        root_decode_members(&guide->found.labels.newest, label_of(guide), &root) < 0)
        return;
    for (size_t i = 0; i < assembly->count; i++)
        search_by_root(&assembly->candidates[i].found, root, options_deadline(options));
    root_free(root);
}

/* One that holds something else may be mounted as that, for good. */
static const struct candidate *find_locked_by_others(const struct assembly *assembly)
{
    for (size_t i = assembly->count; i-- > 0;) {
        const struct candidate *candidate = &assembly->candidates[i];
        if (is_node(candidate) && !is_foreign(candidate) && !candidate->found.locked)
            return candidate;
    }
    return NULL;
}

static bool same_pool(const struct candidate *a, const struct candidate *b)
{
    return is_node(a) && is_node(b) &&
           memcmp(label_of(a)->pool, label_of(b)->pool, UUID_BYTES) == 0 &&
           label_of(a)->column_bytes == label_of(b)->column_bytes;
}

/* A label that is left under other data makes no store a clone, or a node of a second pool. */
static void disregard_leftovers(struct assembly *assembly, const struct candidate *best)
{
    struct candidate *first = assembly->candidates, *end = first + assembly->count;

    for (struct candidate *a = first; a < end; a++) {
        if (!is_foreign(a))
            continue;
        bool leftover = !same_pool(a, best);
        for (const struct candidate *b = first; b < end; b++)
            leftover |= is_node(b) && !is_foreign(b) &&
                        memcmp(label_of(a)->node, label_of(b)->node, UUID_BYTES) == 0;
        if (leftover)
            a->found.result =
                fail(&a->found.error, -EEXIST, "it holds %s", a->found.labels.foreign);
    }
}

/* A brief search has found nothing, but a thorough one might. */
static void advise_searching(const struct assembly *assembly, const struct pool_options *options,
                             struct error *error)
{
    struct error flags = {0}, operands = {0};
    bool whole = true, unsearched = false;

    for (size_t i = 0; i < assembly->count; i++) {
        const struct candidate *candidate = &assembly->candidates[i];
        whole &= command_append_path(&operands, candidate->path);
        if (!search_may_help(&candidate->found))
            continue;
        unsearched |= candidate->found.store->size > BRIEF_SEARCH / assembly->count;
        error_append(&flags, " --node");
        whole &= command_append_path(&flags, candidate->path);
    }
    if (!unsearched || options->reclaim_count || options->unbar)
        return;
    error_append(error,
                 ". If these are nodes that have grown and then lost their start, -o ro,salvage "
                 "searches them whole and writes nothing. To search, erase what else they hold and "
                 "take them back, run `mendfs online --force%s%s`",
                 whole ? flags.text : " --node NODE...", whole ? operands.text : " NODE...");
}

/* The pool is the one that most of the nodes belong to. Those under other data only break ties. */
static int choose_pool(struct assembly *assembly, const struct pool_options *options,
                       struct error *error)
{
    const struct candidate *first = assembly->candidates, *end = first + assembly->count,
                           *best = NULL;
    size_t most = 0;

    for (const struct candidate *a = first; a < end; a++) {
        size_t fellows = 0;
        if (a->found.result == -EPROTO)
            return fail(error, -EPROTO, "%s: %s", a->path, a->found.error.text);
        for (const struct candidate *b = first; b < end; b++)
            fellows += same_pool(a, b) ? (is_foreign(b) ? 1 : MOST_PATHS) : 0;
        if (fellows > most || (fellows && fellows == most && is_foreign(best))) {
            most = fellows;
            best = a;
        }
    }
    if (!best) {
        fail(error, 0, "%s: %s%s", first->path, first->found.error.text,
             assembly->count > 1 ? "; nor is any other path a node of a pool" : "");
        advise_searching(assembly, options, error);
        return -ENODATA;
    }
    disregard_leftovers(assembly, best);
    assembly->label = *label_of(best);

    for (const struct candidate *a = first; a < end; a++) {
        if (is_node(a) && !same_pool(a, best))
            return fail(error, -EXDEV,
                        "%s is a node of another pool (%s) than %s (%s); list the nodes of one "
                        "pool only",
                        a->path, uuid_text(label_of(a)->pool).text, best->path,
                        uuid_text(label_of(best)->pool).text);
        for (const struct candidate *b = first; is_node(a) && b < a; b++)
            if (is_node(b) && memcmp(label_of(a)->node, label_of(b)->node, UUID_BYTES) == 0)
                return fail(error, -EEXIST,
                            "%s and %s are clones: duplicates of the same node; list only the one "
                            "that the pool should use",
                            b->path, a->path);
    }
    return 0;
}

/* Comes before the beats are watched. -EAGAIN if the nodes may have changed while a user typed.
 */
static int unlock_early(struct assembly *assembly, const struct pool_options *options,
                        struct error *error)
{
    uint64_t start = clock_now();

    if (assembly->master || !assembly_is_encrypted(assembly))
        return 0;
    int result = choose_pool(assembly, options, error);
    if (result == 0)
        result = assembly_unlock(assembly, options, error);
    if (result < 0)
        return result;
    return clock_now() - start > STALE_AFTER ? -EAGAIN : 0;
}

static int lock_nodes(struct assembly *assembly, const struct pool_options *options,
                      struct error *error)
{
    enum store_mode mode = options->read_only ? STORE_READ : STORE_WRITE;
    uint64_t start = clock_now();

    for (unsigned round = 0;; round++) {
        candidates_probe(assembly->candidates, assembly->count, mode, options);
        int result = candidates_check_distinct(assembly->candidates, assembly->count, error);
        if (result == 0)
            find_resized_nodes(assembly, options);
        if (result == 0 && !find_locked_by_others(assembly))
            result = unlock_early(assembly, options, error);
        if (result == -EAGAIN) {
            start = clock_now();
            continue;
        }

        const struct candidate *busy = find_locked_by_others(assembly);
        if (result == 0 && !busy && (busy = find_beating(assembly, options)) &&
            !beat_is_from_here(&busy->found.labels.beat))
            return fail(error, -EBUSY, "%s; nothing was written. Unmount the pool there first",
                        busy->found.error.text);
        if (result == 0 && busy && options->check_busy)
            result = options->check_busy(label_of(busy)->pool, error);
        if (result < 0 || !busy)
            return result;
        if (clock_now() - start > LOCK_PATIENCE)
            return fail(error, -EBUSY, "%s is in use by another program", busy->path);
        if (round == 12)
            tell(options, "waiting", "the pool is in use; waiting for it");

        /* Holding some locks while waiting for the rest could stall whoever has those. */
        for (size_t i = 0; i < assembly->count; i++)
            probe_result_clear(&assembly->candidates[i].found);
        clock_sleep(MIN(MILLISECOND << MIN(round, 8), 200 * MILLISECOND) +
                    random_id() % MILLISECOND);
    }
}

/* No node's root is believed before this. A node that cannot be read again is one no longer. */
static int drop_forged_roots(struct assembly *assembly, const struct pool_options *options,
                             struct error *error)
{
    for (size_t i = 0; i < assembly->count; i++) {
        struct probe_result *found = &assembly->candidates[i].found;
        struct error warning;
        if (found->result < 0)
            continue;

        int result = labels_authenticate(found->store, assembly->master, options_deadline(options),
                                         &found->labels);
        if (result == -ENOMEM)
            return fail(error, result, "out of memory");
        if (result < 0)
            found->result =
                fail(&found->error, result, "its label cannot be read: %s", strerror(-result));
        if (result <= 0)
            continue;
        assembly->forged = true;
        fail(&warning, 0, "%s has a root that was tampered with, which is ignored",
             assembly->candidates[i].path);
        tell(options, "forged-root", warning.text);
    }
    return 0;
}

static int choose_root(struct assembly *assembly, struct error *error)
{
    const struct envelope *newest = NULL;

    for (size_t i = 0; i < assembly->count; i++) {
        const struct envelope *root = &assembly->candidates[i].found.labels.newest;
        if (!is_node(&assembly->candidates[i]) || !root->buffer)
            continue;
        if (!newest || root->generation > newest->generation ||
            (root->generation == newest->generation && root->promise > newest->promise))
            newest = root;
        assembly->promised = MAX(assembly->promised, root->promise);
    }
    if (!newest && assembly->forged)
        return fail(error, -EUCLEAN,
                    "every root of the pool has been tampered with. Nothing was written");
    if (!newest)
        return fail(error, -EUCLEAN,
                    "no node has a readable root; if `create` was interrupted, run it again with "
                    "--force");

    int result = root_decode(newest, &assembly->label, assembly->master, &assembly->root);
    return result < 0 ? fail(error, result, "the pool's root cannot be used: %s", strerror(-result))
                      : 0;
}

static bool has_diverged(const struct assembly *assembly, const struct candidate *candidate)
{
    const struct root *root = assembly->root;

    for (unsigned i = 0; is_node(candidate) && i < MAX_NODES; i++)
        if (root->members[i].role != ROLE_VACANT &&
            memcmp(root->members[i].uuid, label_of(candidate)->node, UUID_BYTES) == 0)
            return rejoin_has_diverged(&root->lineage, &candidate->found.labels,
                                       root->members[i].seen);
    return false;
}

static void name_side(const struct assembly *assembly, bool diverged, struct error *error)
{
    const char *separator = "";

    for (size_t i = 0; i < assembly->count; i++) {
        const struct candidate *candidate = &assembly->candidates[i];
        if (is_node(candidate) && has_diverged(assembly, candidate) == diverged) {
            error_append(error, "%s%s", separator, candidate->path);
            separator = ", ";
        }
    }
}

static int check_one_history(const struct assembly *assembly, struct error *error)
{
    bool any = false;

    for (size_t i = 0; i < assembly->count; i++)
        any |= has_diverged(assembly, &assembly->candidates[i]);
    if (!any)
        return 0;

    fail(error, 0,
         "the pool has diverged: two sets of nodes were mounted apart, and both changed. ");
    error_append(error, "One is ");
    name_side(assembly, false, error);
    error_append(error, "; the other is ");
    name_side(assembly, true, error);
    error_append(error, ". Nothing was written. Mount the set to keep on its own (-o degraded), "
                        "and rebuild the others with `mendfs replace --force`");
    return -ESTALE;
}

/* A host that has all the disks to itself keeps no heartbeat, and may export them all the same. */
static int check_not_in_local_use(const struct assembly *assembly, struct error *error)
{
    bool shared = false, guarded = assembly->root->clean;

    for (size_t i = 0; i < assembly->count; i++) {
        const struct probe_result *found = &assembly->candidates[i].found;
        shared |= found->result == 0 && found->store->shared;
        guarded |= found->result == 0 &&
                   found->labels.beat.epoch >= assembly->root->lineage.history[0].epoch;
    }
    if (!shared || guarded)
        return 0;
    return fail(error, -EBUSY,
                "the pool may be in use on the host that has its disks: it was mounted there, and "
                "not unmounted. Nothing was written. If it is not in use, mount with -o degraded");
}

int assemble(const char *const *paths, size_t count, const struct pool_options *options,
             struct assembly *out, struct error *error)
{
    *out = (struct assembly){0};
    if (count == 0 || count > MOST_PATHS)
        return fail(error, -EINVAL, "list between 1 and %d nodes", MOST_PATHS);
    if (!(out->candidates = calloc(count, sizeof *out->candidates)))
        return fail(error, -ENOMEM, "out of memory");
    out->count = count;

    int result = 0;
    for (size_t i = 0; result == 0 && i < count; i++)
        result = store_absolute_path(paths[i], out->candidates[i].path, error);
    if (result == 0)
        result = lock_nodes(out, options, error);
    if (result == 0)
        result = choose_pool(out, options, error);
    if (result == 0)
        result = assembly_unlock(out, options, error);
    if (result == 0)
        result = drop_forged_roots(out, options, error);

    for (size_t i = 0; result == 0 && i < count; i++) {
        struct error warning;
        if (is_node(&out->candidates[i]))
            continue;
        fail(&warning, 0, "%s is left out: %s", out->candidates[i].path,
             out->candidates[i].found.error.text);
        tell(options, "not-a-node", warning.text);
    }
    if (result == 0)
        result = choose_root(out, error);
    if (result == 0 && !options->read_only && !options->degraded)
        result = check_not_in_local_use(out, error);
    return result < 0 ? result : check_one_history(out, error);
}

void assembly_clear(struct assembly *assembly)
{
    for (size_t i = 0; i < assembly->count; i++)
        probe_result_clear(&assembly->candidates[i].found);
    free(assembly->candidates);
    root_free(assembly->root);
}
