#include "fs/control/changes.h"

#include "fs/control/json.h"
#include "fs/snapshot/snapshot.h"

#define PART_BYTES (16 * KIB)
#define BYTES_BESIDE_PATHS 64
#define FIRST_CHANGES 10

static const char *const KINDS[] = {[PATH_ADDED] = "added",
                                    [PATH_REMOVED] = "removed",
                                    [PATH_CHANGED] = "changed",
                                    [PATH_RENAMED] = "renamed"};

static const char *type_of(uint32_t mode)
{
    if (S_ISREG(mode))
        return "file";
    if (S_ISDIR(mode))
        return "directory";
    return S_ISLNK(mode) ? "symlink" : "special";
}

static int append(json_t *list, const struct difference *difference)
{
    json_t *change = json_pack("{ss ss so}", "change", KINDS[difference->kind], "type",
                               type_of(difference->mode), "path", json_bytes(difference->path));

    if (difference->old_path &&
        json_object_set_new(change, "old_path", json_bytes(difference->old_path)) < 0) {
        json_decref(change);
        return -ENOMEM;
    }
    return json_array_append_new(list, change) < 0 ? -ENOMEM : 0;
}

struct batch {
    const struct call *call;
    json_t *part, *changes;
    size_t bytes;
};

static int send_batch(struct batch *batch)
{
    int result = send_part(batch->call, batch->part);

    json_array_clear(batch->changes);
    batch->bytes = 0;
    return result;
}

static int add_to_batch(void *context, const struct difference *difference)
{
    struct batch *batch = context;
    int result = append(batch->changes, difference);

    batch->bytes += BYTES_BESIDE_PATHS + strlen(difference->path) +
                    (difference->old_path ? strlen(difference->old_path) : 0);
    return result < 0 || batch->bytes < PART_BYTES ? result : send_batch(batch);
}

int changes_send(const struct call *call, uint32_t from, uint32_t to)
{
    json_t *part = json_pack("{s[]}", "changes");
    struct batch batch = {call, part, json_object_get(part, "changes"), 0};

    int result = snapshot_diff(call->fs, from, to, call->progress, add_to_batch, &batch);
    if (result == 0 && batch.bytes)
        result = send_batch(&batch);
    json_decref(part);
    return result;
}

struct summary {
    uint64_t counts[LENGTH(KINDS)];
    json_t *first;
};

static int add_to_summary(void *context, const struct difference *difference)
{
    struct summary *summary = context;

    summary->counts[difference->kind]++;
    return json_array_size(summary->first) < FIRST_CHANGES ? append(summary->first, difference) : 0;
}

int changes_summarise(const struct call *call, uint32_t from, uint32_t to, json_t *out)
{
    struct summary summary = {.first = json_array()};
    int result = snapshot_diff(call->fs, from, to, call->progress, add_to_summary, &summary);

    for (size_t kind = 0; kind < LENGTH(KINDS); kind++)
        json_set_count(out, KINDS[kind], summary.counts[kind]);
    return json_object_set_new(out, "first_changes", summary.first) < 0 ? -ENOMEM : result;
}
