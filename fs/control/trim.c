#include "fs/control/trim.h"

#include "backend/pool/trim.h"
#include "fs/control/json.h"

static const char *outcome_of(int result)
{
    if (result == 0)
        return "trimmed";
    return result == -EOPNOTSUPP ? "unsupported" : result == -ENODEV ? "absent" : "failed";
}

/* A node that is absent or cannot trim is no failure, as long as some other can. */
static int describe(struct call *call, const struct trim_report *report)
{
    struct roster *roster = pool_roster(call->pool);
    json_t *nodes = json_array();
    uint64_t total = 0;
    bool able = false;
    int failure = 0;

    for (unsigned i = 0; i < roster_count(roster); i++) {
        struct member member = roster_member(roster, i);
        int result = report->results[i];
        if (member.role == ROLE_VACANT)
            continue;
        json_array_append_new(nodes,
                              json_pack("{si so ss sI}", "id", member.id, "path",
                                        json_bytes(member.path), "outcome", outcome_of(result),
                                        "trimmed_bytes", (json_int_t)report->bytes[i]));
        total += report->bytes[i];
        able |= result == 0;
        if (result < 0 && result != -EOPNOTSUPP && result != -ENODEV)
            failure = fail(&call->error, result, "node %u (%s) could not be trimmed: %s", member.id,
                           member.path, strerror(-result));
    }
    call->result = json_pack("{sI so}", "trimmed_bytes", (json_int_t)total, "nodes", nodes);
    if (!failure && !able)
        return fail(&call->error, -EOPNOTSUPP, "none of the nodes can be trimmed");
    return failure;
}

int run_trim(struct call *call)
{
    struct trim_report report;

    /* What has just been deleted is free only after a commit. If that fails, the trim says why. */
    fs_sync(call->fs, true);
    int result = pool_trim(call->pool, call->progress, &report, &call->error);
    return result < 0 ? result : describe(call, &report);
}
