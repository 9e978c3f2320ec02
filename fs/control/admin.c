#include "fs/control/admin.h"

#include "backend/pool/members.h"
#include "backend/pool/redundancy.h"
#include "base/path.h"
#include "base/text.h"
#include "fs/control/call.h"
#include "fs/control/defrag.h"
#include "fs/control/json.h"
#include "fs/control/keys.h"
#include "fs/control/policy.h"
#include "fs/control/scrub.h"
#include "fs/control/snapshots.h"
#include "fs/control/status.h"
#include "fs/control/trim.h"
#include "fs/data/cleaner.h"
#include "fs/policy.h"

#define STATUS_PATIENCE (600 * MILLISECOND)

static int run_status(struct call *call)
{
    call->result =
        status_describe(call->fs, call->mountpoint ? clock_now() + STATUS_PATIENCE : NEVER);
    json_object_set_new(call->result, "mountpoint",
                        call->mountpoint ? json_bytes(call->mountpoint) : json_null());
    call_use_snapdir(call);
    return call->result ? 0 : -ENOMEM;
}

static int run_sync(struct call *call)
{
    int result = fs_sync(call->fs, true);
    return result < 0 ? fail(&call->error, result,
                             "the latest changes cannot be committed: %s. Earlier ones are safe; "
                             "`mendfs status` says what is wrong",
                             cause_of(call, result))
                      : 0;
}

static int read_preference(struct call *call, struct plan_preference *out)
{
    const char *objective = json_word(call->request, "minimise");
    const char *method = json_word(call->request, "method");

    *out = (struct plan_preference){.force_method = *method};
    call->usage = (*objective && objective_parse(objective, &out->objective, &call->error) < 0) ||
                  (*method && method_parse(method, &out->method, &call->error) < 0);
    return call->usage ? -EINVAL : 0;
}

/* What the repairer has done since a moment. */
struct meter {
    struct repair_totals start;
    uint64_t time;
};

static struct meter meter_start(struct call *call)
{
    return (struct meter){repairer_status(fs_repairer(call->fs)).overall, clock_now()};
}

static int finish_repair(struct call *call, const struct meter *meter, bool impatient)
{
    struct repairer *repairer = fs_repairer(call->fs);
    int result = repairer_finish(repairer, impatient, call->progress);
    struct repair_totals totals = repairer_status(repairer).overall;

    /* A stripe that cannot be rebuilt goes away, unless some file needs the bytes that it lost. */
    uint64_t failed = totals.failed_stripes;
    if (result == 0 && failed > meter->start.failed_stripes &&
        cleaner_rescue(fs_cleaner(call->fs)) == 0 && (result = fs_sync(call->fs, true)) == 0) {
        result = repairer_finish(repairer, impatient, call->progress);
        totals = repairer_status(repairer).overall;
        totals.failed_stripes -= failed - meter->start.failed_stripes;
    }
    totals_subtract(&totals, &meter->start);
    call->result = status_of_repair(&totals, seconds_since(meter->time));
    uint64_t rebuilding = excess(repairer_status(repairer).ended, meter->time);
    json_object_set_new(call->result, "rebuild_seconds", json_real((double)rebuilding / SECOND));
    if (result == 0)
        return 0;
    return fail(&call->error, result,
                "the repair stopped before it was done: %s. `mendfs repair` goes on from there",
                cause_of(call, result));
}

static int check_left(struct call *call, const uint8_t uuid[UUID_BYTES])
{
    int index = roster_find(pool_roster(call->pool), uuid);
    if (index < 0)
        return 0;
    return fail(
        &call->error, -EIO,
        "some of what node %u held could not be rebuilt or moved. `mendfs status` says why, "
        "and `mendfs repair` tries again",
        roster_member(pool_roster(call->pool), index).id);
}

struct spec_text {
    char path[STORE_MAX_PATH], domain[DOMAIN_MAX_NAME];
};

/* A directory that takes its own place is known to be meant. */
static bool is_new_among_devices(struct roster *roster, const char *path)
{
    bool any_device = false;

    for (unsigned i = 0; i < roster_count(roster); i++) {
        if (strcmp(roster_member(roster, i).path, path) == 0)
            return false;
        struct store *store = roster_store(roster, i);
        any_device |= store && store->block;
        store_release(store);
    }
    return any_device;
}

static int read_spec(struct call *call, const json_t *value, struct spec_text *text,
                     struct node_spec *out)
{
    if (!json_to_bytes(json_object_get(value, "path"), text->path, sizeof text->path))
        return misuse(call, "the node's path is missing or too long");
    bool has_domain =
        json_to_bytes(json_object_get(value, "domain"), text->domain, sizeof text->domain);
    *out = (struct node_spec){text->path, has_domain ? text->domain : NULL};

    struct error refusal;
    if (json_to_bytes(json_object_get(value, "refusal_among_devices"), refusal.text,
                      sizeof refusal.text) &&
        is_new_among_devices(pool_roster(call->pool), text->path))
        return misuse(call, refusal.text);
    if (call->mountpoint && (path_has_prefix(text->path, call->mountpoint) ||
                             path_has_prefix(call->mountpoint, text->path)))
        return fail(&call->error, -EINVAL, "%s and the mount point %s lie one inside the other",
                    text->path, call->mountpoint);
    return 0;
}

static struct handover_options read_handover(const struct call *call)
{
    return (struct handover_options){json_flag(call->request, "force"),
                                     json_count(call->request, "size")};
}

static int find_node(struct call *call, const json_t *object)
{
    char name[STORE_MAX_PATH];

    if (!json_to_bytes(json_object_get(object, "node"), name, sizeof name))
        return misuse(call, "the node's name is missing or too long");
    return members_find(call->pool, name, &call->error);
}

struct replacing {
    struct replacement replacements[MAX_NODES];
    struct spec_text texts[MAX_NODES];
    uint8_t old[MAX_NODES][UUID_BYTES];
};

/* Other nodes may be out too. That is no failure of this command, but the user must hear of it. */
static void add_redundancy(struct call *call)
{
    struct redundancy redundancy = pool_redundancy(call->pool, NEVER);

    json_object_set_new(call->result, "degraded", json_boolean(!redundancy.complete));
    json_set_count(call->result, "tolerates", MAX(redundancy.tolerates, 0));
    json_set_count(call->result, "tolerates_when_healthy", MAX(redundancy.intended, 0));
}

static int replace(struct call *call, const json_t *pairs, struct replacing *work)
{
    struct handover_options options = read_handover(call);
    struct plan_preference preference;
    size_t count = json_array_size(pairs);

    int result = read_preference(call, &preference);
    for (size_t i = 0; result == 0 && i < count; i++) {
        int old = find_node(call, json_array_get(pairs, i));
        if (old < 0)
            return old;
        work->replacements[i].old = old;
        memcpy(work->old[i], roster_member(pool_roster(call->pool), old).uuid, UUID_BYTES);
        result =
            read_spec(call, json_array_get(pairs, i), &work->texts[i], &work->replacements[i].with);
    }
    if (result < 0)
        return result;

    struct meter meter = meter_start(call);
    repairer_prefer(fs_repairer(call->fs), &preference);
    result = members_replace(call->pool, work->replacements, count, &options, &call->error);
    repairer_prefer(fs_repairer(call->fs),
                    result == 0 ? &preference : &(struct plan_preference){0});
    if (result < 0 || !waits(call))
        return result;

    result = finish_repair(call, &meter, false);
    for (size_t i = 0; result == 0 && i < count; i++)
        result = check_left(call, work->old[i]);
    add_redundancy(call);
    return result;
}

static int run_replace(struct call *call)
{
    const json_t *pairs = json_object_get(call->request, "pairs");
    if (json_array_size(pairs) == 0 || json_array_size(pairs) > MAX_NODES)
        return misuse(call, "too few or too many nodes to replace");

    struct replacing *work = malloc(sizeof *work);
    int result = work ? replace(call, pairs, work) : -ENOMEM;
    free(work);
    return result;
}

static int check_complete(struct call *call)
{
    struct roster *roster = pool_roster(call->pool);
    struct node_set absent = roster_absent(roster);

    if (pool_redundancy(call->pool, NEVER).complete)
        return 0;
    if (bitset_count(absent.bits, MAX_NODES) == 0)
        return fail(&call->error, -EIO, "some stripes could not be repaired; see `mendfs status`");
    fail(&call->error, 0, "the pool is still degraded, for want of a place to rebuild node ");
    roster_name_nodes(roster, &absent, &call->error);
    error_append(&call->error, ". Give it one with `mendfs replace --node ID --with NEW`");
    return -ENXIO;
}

static int estimate_repair(struct call *call, const struct plan_preference *preference)
{
    struct roster *roster = pool_roster(call->pool);
    struct repair_estimate estimate;

    int result = repair_estimate(call->pool, preference, &estimate);
    if (result < 0)
        return result;

    json_t *unplaced = json_array();
    for (unsigned i = 0; i < roster_count(roster); i++)
        if (bitset_has(estimate.unplaced.bits, i))
            json_array_append_new(unplaced, json_integer(roster_node(roster, i).id));
    call->result = status_of_repair(&estimate.totals, 0);
    json_set_count(call->result, "unplaced_bytes", estimate.unplaced_bytes);
    json_object_set_new(call->result, "unplaced_nodes", unplaced);
    return 0;
}

static int run_repair(struct call *call)
{
    struct plan_preference preference;
    struct meter meter = meter_start(call);

    nodes_check(pool_roster(call->pool), IMPATIENT);
    int result = read_preference(call, &preference);
    if (result == 0 && json_flag(call->request, "dry_run"))
        return estimate_repair(call, &preference);
    if (result == 0 && !roster_is_writable(pool_roster(call->pool)))
        result = -EROFS;
    if (result < 0)
        return result;

    repairer_prefer(fs_repairer(call->fs), &preference);
    result = finish_repair(call, &meter, true);
    return result < 0 ? result : check_complete(call);
}

static json_t *name_node(struct call *call, int index)
{
    struct member member = roster_member(pool_roster(call->pool), index);
    return json_pack("{si so sb}", "id", member.id, "path", json_bytes(member.path), "active",
                     member.role == ROLE_ACTIVE);
}

/* Replies with the node, once any work that it brings is done, if that is to be waited for. */
static int settle_node(struct call *call, int index, const struct meter *meter)
{
    if (index < 0)
        return index;

    json_t *node = name_node(call, index);
    int result = waits(call) ? finish_repair(call, meter, false) : 0;
    if (call->result)
        json_object_update(node, call->result);
    json_decref(call->result);
    call->result = node;
    return result;
}

static int run_add(struct call *call)
{
    struct handover_options options = read_handover(call);
    struct meter meter = meter_start(call);
    struct spec_text text;
    struct node_spec spec;

    int result = read_spec(call, call->request, &text, &spec);
    if (result == 0)
        result = members_add(call->pool, &spec, json_flag(call->request, "spare"), &options,
                             &call->error);
    return settle_node(call, result, &meter);
}

/* A directory may ask for a code that no stripe has yet. */
static int check_policies(struct call *call, const struct member *leaving)
{
    unsigned nodes = roster_active_nodes(pool_roster(call->pool), NULL);
    const struct codec *widest;

    int result = policy_review(call->fs, &widest);
    if (result < 0 || leaving->role != ROLE_ACTIVE || widest->shape->columns < nodes)
        return result < 0 ? fail(&call->error, result, "node %u cannot be removed: %s", leaving->id,
                                 cause_of(call, result))
                          : 0;
    return fail(&call->error, -ENOSPC,
                "node %u cannot be removed: %s needs %u nodes, and only %u would be left. Use "
                "`mendfs replace`, add a node first, or change the code with `mendfs policy "
                "--rewrite`",
                leaving->id, code_name(widest->code), widest->shape->columns, nodes - 1);
}

static int run_remove(struct call *call)
{
    struct meter meter = meter_start(call);
    int index = find_node(call, call->request);
    if (index < 0)
        return index;

    struct member member = roster_member(pool_roster(call->pool), index);
    int result = check_policies(call, &member);
    if (result == 0)
        result = members_remove(call->pool, index, &call->error);
    if (result == 0 && waits(call) && (result = finish_repair(call, &meter, false)) == 0)
        result = check_left(call, member.uuid);
    return result;
}

/* Returns the node's index, and adds it to `done`. */
static int online_one(struct call *call, const json_t *node, json_t *done)
{
    char name[STORE_MAX_PATH];
    if (!json_to_bytes(node, name, sizeof name))
        return misuse(call, "the node's name is missing or too long");

    int index = members_online(call->pool, name, json_flag(call->request, "force"), &call->error);
    if (index >= 0)
        json_array_append_new(done, name_node(call, index));
    return index;
}

static int run_online(struct call *call)
{
    const json_t *nodes = json_object_get(call->request, "nodes");
    struct meter meter = meter_start(call);
    if (!roster_is_writable(pool_roster(call->pool)))
        return -EROFS;

    json_t *done = json_array();
    int result = nodes ? -EINVAL : online_one(call, json_object_get(call->request, "node"), done);
    for (size_t i = 0; i < json_array_size(nodes); i++)
        if ((result = online_one(call, json_array_get(nodes, i), done)) < 0)
            break;
    result = settle_node(call, result, &meter);
    if (result == 0 && json_flag(call->request, "force"))
        result = scrub_whole(call);
    json_object_set_new(call->result, "nodes", done);
    return result;
}

static int dispatch(struct call *call)
{
    static const struct {
        const char *name;
        int (*run)(struct call *call);
    } COMMANDS[] = {
        {"add", run_add},
        {"defrag", run_defrag},
        {"key add", run_key_add},
        {"key list", run_key_list},
        {"key remove", run_key_remove},
        {"online", run_online},
        {"policy", run_policy},
        {"remove", run_remove},
        {"repair", run_repair},
        {"replace", run_replace},
        {"scrub", run_scrub},
        {"snapshot create", run_snapshot_create},
        {"snapshot delete", run_snapshot_delete},
        {"snapshot diff", run_snapshot_diff},
        {"snapshot list", run_snapshot_list},
        {"snapshot prune", run_snapshot_prune},
        {"snapshot rollback", run_snapshot_rollback},
        {"status", run_status},
        {"sync", run_sync},
        {"trim", run_trim},
    };

    if (json_object_get(call->request, "key_file") && !roster_key(pool_roster(call->pool)))
        return fail(&call->error, -EMEDIUMTYPE, "the pool is not encrypted, so it takes no key");
    for (size_t i = 0; i < LENGTH(COMMANDS); i++)
        if (strcmp(COMMANDS[i].name, json_word(call->request, "command")) == 0)
            return COMMANDS[i].run(call);
    return fail(&call->error, -EOPNOTSUPP,
                "the release that mounted the pool does not know this command; mount it again");
}

json_t *admin_run(const struct admin *admin, const json_t *request, const struct progress *progress)
{
    struct call call = {.fs = admin->fs,
                        .pool = fs_pool(admin->fs),
                        .mountpoint = admin->mountpoint,
                        .kernel = admin->kernel,
                        .request = request,
                        .progress = progress,
                        .outlet = admin->outlet};

    int result = dispatch(&call);
    if (result == 0)
        return json_pack("{so*}", "result", call.result);
    return json_pack("{so* so sb}", "result", call.result, "error",
                     json_bytes(*call.error.text ? call.error.text : strerror(-result)), "usage",
                     call.usage);
}
