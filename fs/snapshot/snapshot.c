/* Making, finding and deleting snapshots. */
#include "fs/snapshot/snapshot.h"

#include "fs/data/extent_history.h"
#include "fs/deletion.h"
#include "fs/internal.h"
#include "fs/snapshot/reap.h"

/* What a truncation has yet to remove when a snapshot is taken is held by it, though unseen. */
#define TRIMMING_PATIENCE (5 * MILLISECOND)

static int begin_history(struct catalog *catalog)
{
    int result =
        catalog_script(catalog, SNAPSHOT_SCHEMA) ?: catalog_script(catalog, HISTORY_SCHEMA);

    catalog_count(catalog, COUNTER_WRITE_FEATURES, WRITE_FEATURE_SNAPSHOTS);
    return result;
}

static int create(struct catalog *catalog, struct snapshot *snapshot)
{
    int result = snapshot_get_named(catalog, snapshot->name, &(struct snapshot){0});
    if (result != -ENOENT)
        return result < 0 ? result : -EEXIST;
    if (!history_is_kept(catalog) && (result = begin_history(catalog)) < 0)
        return result;

    snapshot->time = inode_now();
    return extent_history_prepare(catalog) ?: snapshot_insert(catalog, snapshot);
}

int snapshot_create(struct fs *fs, const char *name, bool automatic, struct snapshot *out)
{
    if (name_check(name) < 0)
        return -EINVAL;
    *out = (struct snapshot){.automatic = automatic};
    memcpy(out->name, name, strlen(name));

    if (roster_is_writable(pool_roster(fs->pool)))
        cleaner_finish_deletions(fs->cleaner, clock_now() + TRIMMING_PATIENCE);
    int result = FS_CHANGE(fs, INTENT_ALTER, create(fs->catalog, out));
    if (result < 0)
        return result;
    fs->snapshots++;
    return pool_commit(fs->pool);
}

int snapshot_find(struct fs *fs, const char *name, struct snapshot *out)
{
    return CATALOG_LOCKED(fs->catalog, snapshot_get_named(fs->catalog, name, out));
}

static int get_next(struct catalog *catalog, uint32_t after, struct snapshot *out)
{
    int number = snapshot_after(catalog, after);
    return number < 0 ? number : snapshot_get(catalog, number, out);
}

int snapshot_next(struct fs *fs, uint32_t after, struct snapshot *out)
{
    return CATALOG_LOCKED(fs->catalog, get_next(fs->catalog, after, out));
}

int snapshots_list(struct fs *fs, snapshot_list *out)
{
    struct snapshot snapshot = {0};
    int result = 0;

    while (result == 0 && (result = snapshot_next(fs, snapshot.number, &snapshot)) == 0)
        result = array_push(out, snapshot);
    return result == -ENOENT ? 0 : result;
}

unsigned snapshots_count(const struct fs *fs)
{
    int count = fs->snapshots;
    return MAX(count, 0);
}

int snapshots_open(struct fs *fs)
{
    /* A pool whose snapshots cannot be counted may still have files to give. */
    int count = CATALOG_LOCKED(fs->catalog, snapshot_count_after(fs->catalog, 0));
    fs->snapshots = MAX(count, 0);
    if (count == -ENOMEM)
        return count;
    return roster_is_writable(pool_roster(fs->pool)) ? rollback_finish(fs) : 0;
}

static int find_gap(struct catalog *catalog, uint32_t number, struct gap *out)
{
    return snapshot_get(catalog, number, &(struct snapshot){0})
               ?: snapshot_gap(catalog, number, out);
}

int snapshot_freed_bytes(struct fs *fs, uint32_t number, uint64_t *out)
{
    struct gap gap = {0};
    int result = CATALOG_LOCKED(fs->catalog, find_gap(fs->catalog, number, &gap));
    return result < 0 ? result : extents_held_between(fs->catalog, gap, out);
}

/* This is the way out of a full pool, so it may take even the pages of the pool's own records. */
static int bury(struct catalog *catalog, uint32_t number)
{
    catalog_limit(catalog, UINT32_MAX);
    return snapshot_bury(catalog, number);
}

int snapshot_delete(struct fs *fs, uint32_t number)
{
    int result = FS_CHANGE(fs, INTENT_DELETE, bury(fs->catalog, number));
    if (result < 0)
        return result;

    fs->snapshots--;
    cleaner_note_deletion(fs->cleaner);
    return pool_commit(fs->pool);
}

int snapshots_wait(struct fs *fs, const struct progress *progress)
{
    int result;

    while ((result = change_admit(fs, INTENT_SHRINK) ?: reap_step(fs->stripes)) > 0) {
        if (!progress_update(progress, 0, 0))
            return -EINTR;
        deletion_give_way();
    }
    return result < 0 ? result : fs_sync(fs, true);
}
