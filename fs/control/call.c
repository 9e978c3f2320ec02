#include "fs/control/call.h"

#include "backend/pool/redundancy.h"
#include "fs/check/damaged.h"
#include "fs/control/json.h"

int misuse(struct call *call, const char *what)
{
    call->usage = true;
    return fail(&call->error, -EINVAL, "%s", what);
}

const char *cause_of(const struct call *call, int result)
{
    if (result == -EINTR)
        return "it was interrupted";
    return pool_is_past_tolerance(call->pool) ? "too many nodes are missing" : strerror(-result);
}

bool waits(const struct call *call)
{
    return !call->mountpoint || json_flag(call->request, "wait");
}

int send_part(const struct call *call, json_t *part)
{
    if (!part)
        return -ENOMEM;
    return !call->outlet.take || call->outlet.take(call->outlet.context, part) ? 0 : -EINTR;
}

void call_use_snapdir(const struct call *call)
{
    if (call->kernel && *call->kernel->snapdir)
        damaged_files_use_snapdir(json_object_get(call->result, "damaged_files"),
                                  call->kernel->snapdir);
}
