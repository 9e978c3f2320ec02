#include "fs/control/policy.h"

#include "base/text.h"
#include "fs/compression.h"
#include "fs/control/json.h"
#include "fs/policy.h"

static bool is_inherit(const char *word)
{
    return strcmp(word, "inherit") == 0;
}

/* A file has no parent to follow, so it takes what the request's `directory` has now. */
static int find_inheritance(struct call *call, const struct inode *inode, struct policy *out)
{
    struct inode directory;

    *out = (struct policy){NULL, LEVEL_INHERITED};
    if (inode->id == ROOT_INODE)
        return misuse(call, "the pool's top directory has none above it to inherit from");
    if (S_ISDIR(inode->mode))
        return 0;
    if (fs_getattr(call->fs, json_count(call->request, "directory"), &directory) < 0 ||
        !S_ISDIR(directory.mode))
        return misuse(call, "this file cannot inherit, since its directory is not in the pool");
    return policy_get(call->fs, directory.id, out);
}

/* The code goes first, since only it can still be refused by then. */
static int set_policy(struct call *call, uint64_t id, const char *code, const char *compress)
{
    struct policy wanted = {0};
    struct inode inode;

    int result = fs_getattr(call->fs, id, &inode);
    if (result < 0 || !(S_ISDIR(inode.mode) || S_ISREG(inode.mode)))
        return fail(&call->error, result ?: -ENOTDIR, "only files and directories have a policy");
    if (is_inherit(code) || is_inherit(compress))
        result = find_inheritance(call, &inode, &wanted);
    if (result == 0 && *compress && !is_inherit(compress))
        result = compression_parse(compress, &wanted.level, &call->error);
    if (result == 0 && *code && !is_inherit(code))
        result = policy_set(call->fs, id, code, &call->error);
    call->usage |= result == -EINVAL;
    if (result < 0)
        return result;

    if (is_inherit(code))
        result = policy_set_known(call->fs, id, wanted.codec);
    if (result == 0 && *compress)
        result = compression_set(call->fs, id, wanted.level);
    if (result < 0 || (result = pool_commit(call->pool)) < 0)
        return fail(&call->error, result, "the policy cannot be set: %s", cause_of(call, result));
    return 0;
}

static int describe(struct call *call, uint64_t id, const struct rewrite_report *report)
{
    struct policy policy;
    int result = policy_get(call->fs, id, &policy);
    if (result < 0)
        return result;

    call->result =
        json_pack("{ss si ss}", "code", code_name(policy.codec->code), "tolerates",
                  policy.codec->shape->tolerates, "compress", compression_name(policy.level).text);
    json_set_count(call->result, "pool_tolerates",
                   stripes_default_codec(pool_stripes(call->pool))->shape->tolerates);
    json_set_count(call->result, "rewritten_files", report->files);
    json_set_count(call->result, "rewritten_bytes", report->moved_bytes);
    if (!report->unreadable_bytes)
        return 0;
    return fail(&call->error, -EIO, "%s could not be read; `mendfs status` lists the files",
                size_text(report->unreadable_bytes).text);
}

int run_policy(struct call *call)
{
    uint64_t id = json_count(call->request, "inode");
    const char *code = json_word(call->request, "code");
    const char *compress = json_word(call->request, "compress");
    bool rewrites = json_flag(call->request, "rewrite");
    struct rewrite_report report = {0};
    const struct codec *widest;

    int result = *code || *compress ? set_policy(call, id, code, compress) : 0;
    if (result < 0)
        return result;
    if (rewrites && (result = policy_rewrite(call->fs, id, call->progress, &report)) < 0)
        return fail(&call->error, result,
                    "not every file was converted: %s. Nothing is lost, and the same command goes "
                    "on from there",
                    cause_of(call, result));
    if ((*code || rewrites) && (result = policy_review(call->fs, &widest)) < 0)
        return result;
    return describe(call, id, &report);
}
