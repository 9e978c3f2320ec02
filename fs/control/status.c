#include "fs/control/status.h"

#include "backend/pool/hot_spare.h"
#include "backend/pool/lineup.h"
#include "backend/pool/redundancy.h"
#include "backend/pool/stall.h"
#include "backend/remote/hosts.h"
#include "backend/repair/refill.h"
#include "backend/stripe/space.h"
#include "base/text.h"
#include "fs/check/damaged.h"
#include "fs/compression.h"
#include "fs/control/json.h"
#include "fs/data/cleaner.h"
#include "fs/data/defragger.h"
#include "fs/data/extent_history.h"
#include "fs/snapshot/snapshot.h"

json_t *status_of_repair(const struct repair_totals *totals, double seconds)
{
    json_t *out = json_object(), *methods = json_object();

    json_set_count(out, "rebuilt_bytes", totals->rebuilt_bytes);
    json_set_count(out, "copied_bytes", totals->copied_bytes);
    json_set_count(out, "disk_read_bytes", totals->disk_read_bytes);
    json_set_count(out, "decode_read_bytes", totals->decode_read_bytes);
    json_set_count(out, "link_bytes", totals->link_bytes);
    json_set_count(out, "cross_rack_bytes", totals->cross_rack_bytes);
    json_set_count(out, "wire_bytes", totals->wire_bytes);
    json_set_count(out, "wire_bytes_here", totals->wire_bytes_here);
    json_set_count(out, "filled_bytes", totals->filled_bytes);
    json_set_count(out, "stripes", totals->stripes);
    json_set_count(out, "failed_stripes", totals->failed_stripes);
    json_object_set_new(out, "seconds", json_real(seconds));
    for (int method = 0; method < METHOD_COUNT; method++)
        json_set_count(methods, method_name(method), totals->methods[method]);
    json_object_set_new(out, "methods", methods);
    return out;
}

/* It is listed only until its replacement has been refilled, and nothing depends on it. */
static bool is_rebuilt(const struct node_state *node)
{
    return node->successor >= 0 && !node->online && node_is_empty(node);
}

static bool has_predecessor(const struct census *nodes, unsigned index)
{
    for (unsigned i = 0; i < nodes->count; i++)
        if (nodes->of[i].successor == (int)index && !is_rebuilt(&nodes->of[i]))
            return true;
    return false;
}

static const char *state_word(const struct node_state *node, const struct node_health *health,
                              bool behind)
{
    if (!node->online)
        return health->failed ? "failed" : "missing";
    if (health->lagging)
        return "slow";
    if (node->role != ROLE_ACTIVE)
        return node->role == ROLE_SPARE ? "spare" : "draining";
    return behind ? "rebuilding" : "online";
}

static const char *const UNFITNESS[] = {[UNFIT_NOT] = "",
                                        [UNFIT_FOREIGN] = "foreign",
                                        [UNFIT_SECTORS] = "sectors",
                                        [UNFIT_CUT] = "cut"};

static json_t *describe_node(struct roster *roster, unsigned index, const struct node_state *node,
                             const struct host_note *host, bool behind)
{
    struct node_health health = node_health(roster, index);
    struct member member = roster_member(roster, index);
    json_t *out =
        json_pack("{si so so ss}", "id", member.id, "path", json_bytes(member.path), "domain",
                  json_bytes(member.domain), "state", state_word(node, &health, behind));

    json_set_count(out, "read_errors", member.faults[FAULT_READ]);
    json_set_count(out, "write_errors", member.faults[FAULT_WRITE]);
    json_set_count(out, "checksum_errors", member.faults[FAULT_CHECKSUM]);
    json_set_count(out, "size_bytes", member.size);
    json_set_count(out, "used_bytes",
                   (node->slots - node->free - node->retiring) * roster_slot_bytes(roster));
    json_set_count(out, "read_bytes", health.bytes_read);
    json_set_count(out, "written_bytes", health.bytes_written);
    json_set_count(out, "requests", health.requests);
    json_object_set_new(out, "request_seconds", json_real((double)health.busy_time / SECOND));
    json_object_set_new(out, "latency_seconds", json_real((double)health.latency / SECOND));
    json_object_set_new(out, "rotating", json_boolean(member.rotating));
    json_object_set_new(out, "barred", json_boolean(member.barred));
    json_object_set_new(out, "unlisted", json_boolean(node_is_unlisted(roster, index)));
    json_object_set_new(out, "cause", json_bytes(node->online && !node->unfit ? "" : health.cause));
    json_object_set_new(out, "unfit", json_string(UNFITNESS[node->unfit]));
    json_object_set_new(out, "computes", json_boolean(host->computes));
    json_object_set_new(out, "fallback", json_bytes(host->fallback));
    return out;
}

/* In the order of their ids. A node that is being replaced is hidden behind its successor. */
static json_t *describe_nodes(struct roster *roster, const struct node_set *behind, bool *moving)
{
    json_t *out = json_array();
    struct host_note hosts[MAX_NODES];
    struct census nodes;

    hosts_describe(roster, hosts);
    roster_census(roster, &nodes);
    for (unsigned i = 0; i < nodes.count; i++) {
        const struct node_state *node = &nodes.of[i];
        if (is_rebuilt(node))
            continue;
        *moving |= node->successor < 0 ? node_is_draining(node) : nodes.of[node->successor].online;
        if (node->role == ROLE_VACANT || node->successor >= 0)
            continue;

        bool rebuilding = bitset_has(behind->bits, i) || has_predecessor(&nodes, i);
        size_t at = json_array_size(out);
        while (at && json_count(json_array_get(out, at - 1), "id") > node->id)
            at--;
        json_array_insert_new(out, at, describe_node(roster, i, node, &hosts[i], rebuilding));
    }
    return out;
}

static const char *repair_phase(bool working, uint64_t unfilled)
{
    if (working)
        return "rebuilding";
    return unfilled ? "filling" : "idle";
}

static json_t *describe_repair(struct pool *pool, const struct repair_status *repair, bool working)
{
    struct node_set covered = hot_spares_cover(pool_roster(pool));
    bool spare_waits = bitset_count(covered.bits, MAX_NODES);
    uint64_t unfilled = refill_list(pool).columns;
    json_t *out = json_pack("{sb so so}", "active", repair->active, "current",
                            status_of_repair(&repair->current, repair->seconds), "overall",
                            status_of_repair(&repair->overall, 0));

    json_object_del(json_object_get(out, "overall"), "seconds");
    json_object_set_new(out, "phase", json_string(repair_phase(working, unfilled)));
    json_set_count(out, "fill_backlog_bytes", unfilled * roster_slot_bytes(pool_roster(pool)));
    json_set_count(out, "done_columns", repair->done);
    json_set_count(out, "total_columns", repair->total);
    json_set_count(out, "backlog_bytes", repair->backlog_bytes);
    json_set_count(
        out, "delay_left_seconds",
        spare_waits || pool_writes_whole_stripes(pool) ? divide_up(repair->delay_left, SECOND) : 0);
    json_object_set_new(out, "spare_waits", json_boolean(spare_waits));
    return out;
}

json_t *status_of_faults(struct roster *roster, const struct faults *before)
{
    struct faults faults = faults_since(roster, before);
    json_t *out = json_array();

    for (unsigned i = 0; i < roster_count(roster); i++) {
        struct member member = roster_member(roster, i);
        if (faults.of[i])
            json_array_append_new(out, json_pack("{si so sI}", "id", member.id, "path",
                                                 json_bytes(member.path), "errors",
                                                 (json_int_t)faults.of[i]));
    }
    return out;
}

static json_t *describe_codes(struct stripes *stripes)
{
    json_t *out = json_array();
    const struct codec *codec;

    for (unsigned id = 0; (codec = stripes_codec(stripes, id)); id++) {
        if (!stripes_use_codec(stripes, codec))
            continue;
        json_t *item = json_pack("{ss si}", "code", code_name(codec->code), "tolerates",
                                 codec->shape->tolerates);
        json_set_count(item, "used_bytes",
                       catalog_peek(stripes_catalog(stripes), COUNTER_LIVE_BYTES + id));
        json_array_append_new(out, item);
    }
    return out;
}

static json_t *describe_catalog(struct pool *pool)
{
    struct catalog_space space = pool_catalog_space(pool);
    json_t *out = json_object();

    json_set_count(out, "used_bytes", space.used);
    json_set_count(out, "limit_bytes", space.limit);
    return out;
}

static json_t *describe_spare_space(struct stripes *stripes)
{
    struct spare_space spare = space_spare(stripes);
    json_t *out = json_object();

    json_set_count(out, "rebuilds", spare.rebuilds);
    json_set_count(out, "rebuilds_left", spare.rebuilds_left);
    json_set_count(out, "bytes", spare.bytes);
    return out;
}

static json_t *describe_compression(uint64_t used, int64_t saving)
{
    json_t *out = json_object();

    json_set_count(out, "plain_bytes", MAX((int64_t)used + saving, 0));
    json_set_count(out, "stored_bytes", used);
    return out;
}

static void add_space(json_t *out, struct fs *fs, int64_t saving)
{
    struct stripes *stripes = pool_stripes(fs_pool(fs));
    struct space space = space_for(stripes, stripes_default_codec(stripes));

    json_set_count(out, "size_bytes", space.used + space.available);
    json_set_count(out, "used_bytes", space.used);
    json_object_set_new(out, "compression", describe_compression(space.used, saving));
    json_object_set_new(out, "spare_space", describe_spare_space(stripes));
    json_set_count(out, "raw_used_bytes", space_raw_used(stripes));
    json_set_count(out, "dead_bytes",
                   excess(space.dead, writer_room_bytes(pool_writer(fs_pool(fs)))));
    json_set_count(out, "cleaned_bytes", cleaner_moved_bytes(fs_cleaner(fs)));
    json_set_count(out, "packed_bytes", packer_packed_bytes(fs_packer(fs)));
    json_set_count(out, "defragmented_bytes", defragger_moved_bytes(fs_defragger(fs)));
    json_set_count(out, "files", catalog_peek(stripes_catalog(stripes), COUNTER_INODES));
    json_set_count(out, "snapshots", snapshots_count(fs));
    json_set_count(out, "snapshot_bytes", extent_history_bytes(pool_catalog(fs_pool(fs))));
    json_object_set_new(out, "catalog", describe_catalog(fs_pool(fs)));
    json_set_count(out, "last_scrub", catalog_peek(stripes_catalog(stripes), COUNTER_SCRUB_TIME));
    json_object_set_new(out, "scrub_unfinished",
                        json_boolean(catalog_peek(stripes_catalog(stripes), COUNTER_SCRUB_CURSOR)));
    json_object_set_new(out, "codes", describe_codes(stripes));
}

/*
 * The catalog's copies leave an absent node at once, long before its columns do, if they ever can.
 * That cures nothing that the user is waiting for, so the state does not flicker for it.
 */
static bool is_repairing(struct roster *roster, const struct repair_status *repair,
                         const struct redundancy *redundancy, bool moving)
{
    struct node_set absent = roster_absent(roster);

    if (!roster_is_writable(roster))
        return false;
    if ((moving && !repair->stalled) || (repair->active && repair->backlog_bytes))
        return true;
    if (!repair->active || (redundancy->complete && !redundancy->suspicion))
        return false;
    return repair->total > 0 || bitset_count(absent.bits, MAX_NODES) == 0;
}

static const char *pool_state(const struct redundancy *redundancy, bool damaged, bool working)
{
    if (redundancy->suspended)
        return "suspended";
    if (damaged)
        return "damaged";
    if (working)
        return "repairing";
    return redundancy->complete && !redundancy->suspicion ? "healthy" : "degraded";
}

json_t *status_describe(struct fs *fs, uint64_t deadline)
{
    struct pool *pool = fs_pool(fs);
    struct roster *roster = pool_roster(pool);

    nodes_check(roster, IMPATIENT);
    struct repair_status repair = repairer_status(fs_repairer(fs));
    struct redundancy redundancy = pool_redundancy(pool, deadline);
    json_t *damaged = json_array();
    int listed = damaged_files_list(pool_catalog(pool), deadline, damaged);

    bool moving = false;
    json_t *nodes = describe_nodes(roster, &redundancy.affected, &moving);
    bool working = is_repairing(roster, &repair, &redundancy, moving);
    bool stalled = pool_is_stalled(pool);
    redundancy.suspended |= stalled;
    const char *state =
        pool_state(&redundancy, json_array_size(damaged) > 0 || pool_lost_commits(pool), working);

    json_t *out = json_pack(
        "{ss so ss ss si si}", "state", state, "name", json_bytes(roster_pool_label(roster)->name),
        "uuid", uuid_text(roster_pool_label(roster)->pool).text, "code",
        code_name(stripes_default_codec(pool_stripes(pool))->code), "tolerates",
        MAX(redundancy.tolerates, 0), "tolerates_when_healthy", redundancy.intended);
    json_object_set_new(out, "stalled", json_boolean(stalled));
    json_object_set_new(out, "encrypted", json_boolean(roster_key(roster)));
    json_object_set_new(out, "read_only", json_boolean(!roster_is_writable(roster)));
    json_object_set_new(out, "lost_commits", json_boolean(pool_lost_commits(pool)));
    add_space(out, fs, compression_saving(fs, deadline));
    json_object_set_new(out, "nodes", nodes);
    json_object_set_new(out, "repair", describe_repair(pool, &repair, working));
    json_object_set_new(out, "damaged_files", damaged);
    json_object_set_new(out, "damaged_files_complete", json_boolean(listed == 0));
    return out;
}
