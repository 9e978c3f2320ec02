#include "fs/control/scrub.h"

#include "base/text.h"
#include "fs/check/damaged.h"
#include "fs/control/json.h"
#include "fs/control/status.h"
#include "fs/data/cleaner.h"

static json_t *describe_scrub(const struct scrub_report *report, double seconds)
{
    json_t *out = json_pack("{sf s[]}", "seconds", seconds, "damaged_files");

    json_set_count(out, "stripes", report->stripes);
    json_set_count(out, "read_bytes", report->read_bytes);
    json_set_count(out, "hosted_bytes", report->hosted_bytes);
    json_set_count(out, "bad_blocks", report->bad_blocks + report->bad_pages + report->bad_labels);
    json_set_count(out, "healed_blocks", report->healed_blocks);
    json_set_count(out, "bad_parity_stripes", report->bad_parity);
    json_set_count(out, "lost_pages", report->lost_pages);
    return out;
}

/* Only to a mount's listeners: a command prints its own report. */
static void announce_scrub(struct call *call, const struct scrub_report *report,
                           const struct faults *before, size_t damaged)
{
    if (call->mountpoint)
        roster_announce(pool_roster(call->pool), "scrubbed", damaged || report->lost_pages, -1,
                        "a scrub read %s and healed %ju blocks%s; damaged files: %zu",
                        size_text(report->read_bytes).text, (uintmax_t)report->healed_blocks,
                        faults_name(pool_roster(call->pool), before).text, damaged);
}

int run_scrub(struct call *call)
{
    struct catalog *catalog = pool_catalog(call->pool);
    bool writable = roster_is_writable(pool_roster(call->pool));
    bool resumed = writable && catalog_peek(catalog, COUNTER_SCRUB_CURSOR);
    struct scrub_options options = {writable, call->progress, !json_flag(call->request, "deep")};
    struct scrub_report report = {0};
    struct faults before = faults_count(pool_roster(call->pool));
    uint64_t start = clock_now();

    nodes_check(pool_roster(call->pool), IMPATIENT);
    int result = scrub_pool(call->pool, &options, &report);
    if (result < 0)
        return fail(&call->error, result,
                    "the scrub stopped before it was done: %s. The next one goes on from there",
                    cause_of(call, result));

    if (writable)
        cleaner_rescue(fs_cleaner(call->fs));
    call->result = describe_scrub(&report, seconds_since(start));
    json_object_set_new(call->result, "faulty_nodes",
                        status_of_faults(pool_roster(call->pool), &before));
    json_object_set_new(call->result, "resumed", json_boolean(resumed));
    json_object_set_new(call->result, "encrypted",
                        json_boolean(roster_key(pool_roster(call->pool))));
    json_t *damaged = json_object_get(call->result, "damaged_files");
    result = damaged ? damaged_files_list(catalog, NEVER, damaged) : -ENOMEM;
    call_use_snapdir(call);
    announce_scrub(call, &report, &before, json_array_size(damaged));
    if (report.lost_pages)
        return fail(&call->error, -EIO,
                    "part of the catalog has no good copy. Copy what can be read to another pool");
    if (report.unhealed_parity)
        return fail(&call->error, -EIO,
                    "%ju stripes still have wrong parity, and no redundancy that can be trusted. "
                    "Connect any missing node, or free some space, and scrub again",
                    (uintmax_t)report.unhealed_parity);
    if (report.weak_code)
        return fail(&call->error, -EIO,
                    "the coefficients of %s were miscomputed when this pool chose them, so some "
                    "losses of %u nodes would lose data. Move to another code with `mendfs policy "
                    "--code CODE --rewrite`",
                    code_name(report.weak_code->code), report.weak_code->shape->tolerates);
    if (result == 0 && json_array_size(damaged))
        return fail(
            &call->error, -EIO,
            "some files cannot be recovered whole. Restore them from a backup, or delete them");
    return result;
}

int scrub_whole(struct call *call)
{
    uint64_t healed = 0;
    bool again = true;
    int result = 0;

    for (unsigned round = 0; result == 0 && again && round < 2; round++) {
        json_decref(call->result);
        call->result = NULL;
        result = run_scrub(call);
        again = json_flag(call->result, "resumed");
        healed += json_count(call->result, "healed_blocks");
    }
    json_set_count(call->result, "healed_blocks", healed);
    return result;
}
