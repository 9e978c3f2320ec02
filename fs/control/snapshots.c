#include "fs/control/snapshots.h"

#include "fs/compression.h"
#include "fs/control/changes.h"
#include "fs/control/json.h"
#include "fs/data/extent_history.h"
#include "fs/snapshot/name.h"
#include "fs/snapshot/retention.h"
#include "fs/snapshot/snapshot.h"

static int fail_to(struct call *call, int result, const char *verb, const char *name)
{
    const char *cause = cause_of(call, result);

    if (result == -EROFS)
        cause = "the pool is mounted read-only";
    else if (result == -ENOSPC)
        cause = "the pool is full. Delete some files or snapshots";
    else if (result == -ENOENT || result == -ESTALE)
        cause = "a snapshot was deleted meanwhile";
    return fail(&call->error, result, "cannot %s '%s': %s", verb, name, cause);
}

static int read_name(struct call *call, const char *key, char name[SNAPSHOT_MAX_NAME + 1])
{
    json_to_bytes(json_object_get(call->request, key), name, SNAPSHOT_MAX_NAME + 1);
    int result = snapshot_name_check(name, &call->error);
    call->usage = result == -EINVAL;
    return result;
}

static int find_named(struct call *call, const char *key, struct snapshot *out)
{
    char name[SNAPSHOT_MAX_NAME + 1];
    int result = read_name(call, key, name);
    if (result < 0)
        return result;

    result = snapshot_find(call->fs, name, out);
    if (result == -ENOENT)
        return fail(&call->error, result,
                    "there is no snapshot '%s'; `mendfs snapshot list` shows them", name);
    return result < 0 ? fail_to(call, result, "find the snapshot", name) : 0;
}

static int collect_mapped_pages(const struct call *call)
{
    return call->kernel ? call->kernel->collect(call->kernel->context) : 0;
}

static void tell_kernel(const struct call *call, const struct snapshot *snapshots, size_t count,
                        bool deleted)
{
    if (call->kernel)
        call->kernel->note_snapshots(call->kernel->context, snapshots, count, deleted);
}

static json_t *describe(const struct snapshot *snapshot)
{
    return json_pack("{so sI sb}", "name", json_bytes(snapshot->name), "time",
                     (json_int_t)snapshot->time.tv_sec, "automatic", snapshot->automatic);
}

static json_t *names_of(const struct snapshot *snapshots, size_t count)
{
    json_t *names = json_array();

    for (size_t i = 0; i < count; i++)
        json_array_append_new(names, json_bytes(snapshots[i].name));
    return names;
}

/* Samba can reach only one for each second, so the next free second serves if this one is taken. */
static int create_automatic(struct fs *fs, char name[SNAPSHOT_MAX_NAME + 1], struct snapshot *out)
{
    int result = -EEXIST;

    for (time_t when = inode_now().tv_sec; result == -EEXIST; when++) {
        text_copy(name, SNAPSHOT_MAX_NAME + 1, snapshot_name_for(when).text);
        result = snapshot_create(fs, name, true, out);
    }
    return result;
}

static void note_if_hidden(struct call *call)
{
    struct inode inode;

    if (!call->kernel || fs_lookup(call->fs, ROOT_INODE, call->kernel->snapdir, &inode) < 0)
        return;
    fs_forget(call->fs, inode.id, 1);
    json_object_set_new(call->result, "hidden_by", json_bytes(call->kernel->snapdir));
}

int run_snapshot_create(struct call *call)
{
    bool named = json_object_get(call->request, "name");
    char name[SNAPSHOT_MAX_NAME + 1];
    struct snapshot snapshot;

    int result = named ? read_name(call, "name", name) : 0;
    if (result < 0)
        return result;

    int collected = collect_mapped_pages(call);
    result = named ? snapshot_create(call->fs, name, false, &snapshot)
                   : create_automatic(call->fs, name, &snapshot);
    if (result == -EEXIST)
        return fail(&call->error, result, "the snapshot '%s' exists already", name);

    /* One that could not be committed is there all the same. */
    if (result == 0 || snapshot_find(call->fs, name, &snapshot) == 0)
        tell_kernel(call, &snapshot, 1, false);
    if (result < 0)
        return fail_to(call, result, "take the snapshot", name);

    call->result = describe(&snapshot);
    note_if_hidden(call);
    if (collected < 0)
        return fail(&call->error, collected,
                    "the snapshot lacks some mapped pages, which could not be written: %s",
                    strerror(-collected));
    return 0;
}

/* One that has been deleted meanwhile is left out. */
static int add_to_list(struct call *call, const struct snapshot *snapshot, json_t *list)
{
    uint64_t freed;
    int result = snapshot_freed_bytes(call->fs, snapshot->number, &freed);
    if (result < 0)
        return result == -ENOENT ? 0 : fail_to(call, result, "measure", snapshot->name);

    json_t *item = describe(snapshot);
    json_set_count(item, "frees_bytes", freed);
    return json_array_append_new(list, item) < 0 ? -ENOMEM : 0;
}

int run_snapshot_list(struct call *call)
{
    snapshot_list all = {0};
    json_t *list = json_array();

    int result = snapshots_list(call->fs, &all);
    for (size_t i = 0; result == 0 && i < all.count; i++)
        result = progress_update(call->progress, i, all.count)
                     ? add_to_list(call, &all.items[i], list)
                     : -EINTR;
    if (result == 0) {
        call->result = json_pack("{sO sb}", "snapshots", list, "compressed",
                                 compression_saving(call->fs, NEVER) > 0);
        json_set_count(call->result, "snapshot_bytes",
                       extent_history_bytes(pool_catalog(call->pool)));
    }
    json_decref(list);
    free(all.items);
    return result;
}

int run_snapshot_diff(struct call *call)
{
    struct snapshot from, to = {.number = PRESENT};

    int result = find_named(call, "from", &from);
    if (result == 0 && json_object_get(call->request, "to"))
        result = find_named(call, "to", &to);
    if (result < 0)
        return result;
    if (to.number < from.number)
        return misuse(call, "--from must be the earlier snapshot, and --to the later");

    if (to.number == PRESENT)
        collect_mapped_pages(call);
    result = changes_send(call, from.number, to.number);
    call->result = json_pack("{sb}", "complete", result == 0);
    return result < 0 ? fail_to(call, result, "compare with", from.name) : 0;
}

static int list_later(struct fs *fs, struct snapshot snapshot, snapshot_list *out)
{
    int result;

    while ((result = snapshot_next(fs, snapshot.number, &snapshot)) == 0)
        if (array_push(out, snapshot) < 0)
            return -ENOMEM;
    return result == -ENOENT ? 0 : result;
}

static int announce_discards(struct call *call, const struct snapshot *target, snapshot_list *later)
{
    json_t *discards = json_object();

    collect_mapped_pages(call);
    int result = changes_summarise(call, target->number, PRESENT, discards);
    if (result == 0)
        result = list_later(call->fs, *target, later);
    json_object_set_new(discards, "later_snapshots", names_of(later->items, later->count));
    if (result == 0)
        result = send_part(call, discards);
    if (result == 0)
        call->result = json_pack("{so sb sO}", "name", json_bytes(target->name), "rolled_back",
                                 false, "discards", discards);
    json_decref(discards);
    return result;
}

static int roll_back(struct call *call, const struct snapshot *target, const snapshot_list *later)
{
    const struct kernel_side *kernel = call->kernel;
    bool force = json_flag(call->request, "force");
    struct stale stale = {0};

    if (later->count && !force)
        return -ENOTEMPTY;
    int result = kernel ? kernel->roll_back(kernel->context, target->number, force)
                        : snapshot_rollback(call->fs, target->number, force, &stale);
    stale_clear(&stale);
    tell_kernel(call, later->items, later->count, true);
    json_object_set_new(call->result, "rolled_back", json_boolean(result == 0));
    return result;
}

int run_snapshot_rollback(struct call *call)
{
    bool dry_run = json_flag(call->request, "dry_run");
    struct snapshot target;
    snapshot_list later = {0};

    int result = find_named(call, "name", &target);
    if (result < 0)
        return result;

    result = dry_run || roster_is_writable(pool_roster(call->pool))
                 ? announce_discards(call, &target, &later)
                 : -EROFS;
    if (result == 0 && !dry_run)
        result = roll_back(call, &target, &later);
    free(later.items);
    if (result == -ENOTEMPTY)
        return fail(&call->error, result,
                    "nothing was changed: there are later snapshots than '%s', and it takes "
                    "--force to delete them",
                    target.name);
    return result < 0 ? fail_to(call, result, "roll back to", target.name) : 0;
}

/* Deletes them in turn, up to the first failure, and names in the result those that are gone. */
static int delete_all(struct call *call, const struct snapshot *snapshots, size_t count)
{
    size_t deleted = 0;
    int result = 0;

    for (; deleted < count; deleted++) {
        result = snapshot_delete(call->fs, snapshots[deleted].number);
        if (result < 0 && result != -ENOENT)
            break;
    }
    tell_kernel(call, snapshots, MIN(deleted + 1, count), true);
    json_object_set_new(call->result, "deleted", names_of(snapshots, deleted));
    if (deleted < count)
        return fail_to(call, result, "delete the snapshot", snapshots[deleted].name);

    result = waits(call) ? snapshots_wait(call->fs, call->progress) : 0;
    if (result < 0)
        return fail(&call->error, result,
                    "the space of deleted snapshots is not all free yet: %s. The rest comes back "
                    "while the pool is mounted",
                    cause_of(call, result));
    return 0;
}

int run_snapshot_delete(struct call *call)
{
    struct snapshot snapshot;
    int result = find_named(call, "name", &snapshot);
    if (result < 0)
        return result;

    call->result = json_object();
    return delete_all(call, &snapshot, 1);
}

/* Leaves in `all` the automatic snapshots that no rule keeps, and says which are kept. */
static json_t *choose_expired(snapshot_list *all, struct retention *retention)
{
    json_t *kept = json_array();
    size_t first_expired = all->count, named = 0;

    for (size_t i = all->count; i-- > 0;) {
        const struct snapshot *snapshot = &all->items[i];
        if (!snapshot->automatic)
            named++;
        else if (retention_keeps(retention, snapshot->time.tv_sec))
            json_array_insert_new(kept, 0, json_bytes(snapshot->name));
        else
            all->items[--first_expired] = *snapshot;
    }
    all->count -= first_expired;
    for (size_t i = 0; i < all->count; i++)
        all->items[i] = all->items[first_expired + i];
    return json_pack("{so sI}", "kept", kept, "named", (json_int_t)named);
}

int run_snapshot_prune(struct call *call)
{
    struct retention retention;
    snapshot_list expired = {0};

    call->usage = retention_parse(json_word(call->request, "keep"), &retention, &call->error) < 0;
    if (call->usage)
        return -EINVAL;

    int result = snapshots_list(call->fs, &expired);
    if (result == 0 && !(call->result = choose_expired(&expired, &retention)))
        result = -ENOMEM;
    if (result == 0 && json_flag(call->request, "dry_run"))
        json_object_set_new(call->result, "deleted", names_of(expired.items, expired.count));
    else if (result == 0)
        result = delete_all(call, expired.items, expired.count);
    free(expired.items);
    return result;
}
