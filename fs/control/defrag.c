#include "fs/control/defrag.h"

#include "base/text.h"
#include "fs/control/json.h"
#include "fs/defrag.h"

static int explain(struct call *call, int result)
{
    if (result == -EINVAL)
        return fail(&call->error, result, "only files and directories can be defragmented");
    if (result == -EROFS && !roster_is_writable(pool_roster(call->pool)))
        return fail(&call->error, result, "the pool is mounted read-only");
    if (result == -EROFS)
        return fail(&call->error, result, "a snapshot is read-only; defragment the live files");
    return fail(&call->error, result,
                "not every file was put in order: %s. Nothing is lost, and the same command goes "
                "on from there",
                cause_of(call, result));
}

int run_defrag(struct call *call)
{
    struct defrag_report report = {0};
    int result = fs_defrag(call->fs, json_count(call->request, "inode"), call->progress, &report);
    if (result < 0)
        return explain(call, result);

    uint64_t unreadable = report.rewritten.unreadable_bytes;
    call->result = json_object();
    json_set_count(call->result, "examined_files", report.examined_files);
    json_set_count(call->result, "rewritten_files", report.rewritten.files);
    json_set_count(call->result, "rewritten_bytes", report.rewritten.moved_bytes);
    json_set_count(call->result, "unreadable_bytes", unreadable);
    if (unreadable)
        return fail(&call->error, -EIO, "%s could not be read; `mendfs status` lists the files",
                    size_text(unreadable).text);
    return 0;
}
