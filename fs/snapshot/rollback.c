/*
 * Rolling back. One small transaction makes the snapshot the newest and sets a feature bit, and the
 * rollback has then happened: live files are read from the snapshot (see id_as_of()), changes wait,
 * and whoever next opens the pool for writing goes on. The stages below then bring the live tables
 * into line. Each may start again from its beginning, so a crash loses only their cursors.
 */
#include "fs/data/extent_history.h"
#include "fs/deletion.h"
#include "fs/internal.h"
#include "fs/snapshot/snapshot.h"
#include "fs/tables/entry.h"
#include "fs/tables/xattr.h"

struct position {
    size_t stage;
    uint64_t cursor;
    struct history_cursor extents;
};

struct rollback {
    struct fs *fs;
    struct snapshot target;
    struct stale *stale; /* may be NULL */
    struct position at;  /* within the current transaction */
};

/* The kernel has the top directory without ever looking it up. */
static bool is_cached(const struct rollback *rollback, uint64_t id)
{
    return rollback->stale && (id == ROOT_INODE || holds_has(&rollback->fs->holds, id));
}

static int note_name(struct rollback *rollback, const struct entry *entry)
{
    if (!is_cached(rollback, entry->parent))
        return 0;

    struct stale_name stale = {entry->parent, strdup(entry->name)};
    int result = stale.name ? array_push(&rollback->stale->names, stale) : -ENOMEM;
    if (result < 0)
        free(stale.name);
    return result;
}

static int note_inode(struct rollback *rollback, uint64_t id)
{
    if (!is_cached(rollback, id))
        return 0;
    return array_push(&rollback->stale->inodes, (int64_t)id);
}

static struct gap gap_after(const struct rollback *rollback)
{
    return (struct gap){rollback->target.number, PRESENT};
}

/* A stage lowers `*budget` by the rows that it takes, and returns 1 if it may have more. */

static int remove_later_snapshots(struct rollback *rollback, size_t *budget)
{
    return snapshots_remove_later(rollback->fs->catalog, budget);
}

static int forget_later_history(struct rollback *rollback, size_t *budget)
{
    rollback->at.cursor = MAX(rollback->at.cursor, rollback->target.number);
    return history_forget(rollback->fs->catalog, gap_after(rollback), &rollback->at.cursor, budget);
}

static int forget_later_extents(struct rollback *rollback, size_t *budget)
{
    return extents_forget(rollback->fs->stripes, gap_after(rollback), &rollback->at.extents,
                          budget);
}

static int discard_new_entries(struct rollback *rollback, uint64_t directory, size_t *budget)
{
    struct catalog *catalog = rollback->fs->catalog;

    for (; *budget; --*budget) {
        struct entry entry;
        int result = entry_next_live(catalog, directory, rollback->target.last_cookie, &entry);
        if (result < 0)
            return result == -ENOENT ? 0 : result;
        if ((result = note_name(rollback, &entry) ?: entry_discard(catalog, &entry)) < 0)
            return result;
    }
    return 1;
}

/* They are deleted as unlinked files are, once nothing holds them. */
static int disown_new_inodes(struct rollback *rollback, size_t *budget)
{
    struct catalog *catalog = rollback->fs->catalog;

    for (; *budget; *budget = excess(*budget, 1)) {
        uint64_t id = MAX(rollback->at.cursor, rollback->target.last_inode);
        int result = inode_next(catalog, &id);
        if (result < 0)
            return result == -ENOENT ? 0 : result;
        if ((result = discard_new_entries(rollback, id, budget)) != 0 ||
            (result = note_inode(rollback, id) ?: inode_disown(catalog, id)) < 0)
            return result;

        holds_mark_nameless(&rollback->fs->holds, id);
        rollback->at.cursor = id;
    }
    return 1;
}

static int restore_entry(struct rollback *rollback, const struct entry_version *version)
{
    struct catalog *catalog = rollback->fs->catalog;
    const struct entry *old = &version->entry;
    struct entry present;

    int result = entry_next_live(catalog, old->parent, old->cookie - 1, &present);
    if (result == 0 && present.cookie == old->cookie)
        result = note_name(rollback, &present);
    if (result < 0 && result != -ENOENT)
        return result;
    return note_name(rollback, old) ?: entry_restore(catalog, version);
}

static int restore_entries(struct rollback *rollback, size_t *budget)
{
    for (; *budget; --*budget) {
        struct entry_version version = {.died = rollback->target.number + 1};
        int result = entry_next_version(rollback->fs->catalog, &version);
        if (result < 0)
            return result == -ENOENT ? 0 : result;
        if ((result = restore_entry(rollback, &version)) < 0)
            return result;
    }
    return 1;
}

static int restore_xattrs(struct rollback *rollback, size_t *budget)
{
    return xattrs_restore(rollback->fs->catalog, rollback->target.number, budget);
}

/* One that was made without a name, and got its first after the snapshot, loses it again. */
static int note_if_nameless(struct fs *fs, uint64_t id)
{
    struct inode inode;
    if (!holds_has(&fs->holds, id))
        return 0;

    int result = inode_get(fs->catalog, id, &inode);
    if (result == 0 && inode.links == 0)
        holds_mark_nameless(&fs->holds, id);
    return result;
}

/* Whatever changes a file or a directory changes its inode, so no other has anything to undo. */
static int restore_inodes(struct rollback *rollback, size_t *budget)
{
    struct fs *fs = rollback->fs;
    uint32_t number = rollback->target.number;

    for (; *budget; *budget = excess(*budget, 1)) {
        struct inode_version version = {.died = number + 1};
        int result = inode_next_version(fs->catalog, &version);
        if (result < 0)
            return result == -ENOENT ? 0 : result;

        result = discard_new_entries(rollback, version.id, budget)
                     ?: extents_restore(fs->stripes, version.id, number, &rollback->at.extents, budget)
                     ?: note_inode(rollback, version.id)
                     ?: inode_restore(fs->catalog, &version)
 ?: note_if_nameless(fs, version.id);
        if (result != 0)
            return result;
        rollback->at.extents = (struct history_cursor){0};
    }
    return 1;
}

static int (*const STAGES[])(struct rollback *rollback, size_t *budget) = {
    remove_later_snapshots, forget_later_history, forget_later_extents, disown_new_inodes,
    restore_entries,        restore_xattrs,       restore_inodes,
};

/* One transaction. 1 if there is more to do. */
static int take_step(struct rollback *rollback, struct position from)
{
    struct catalog *catalog = rollback->fs->catalog;
    size_t budget = step_budget(catalog);

    int result = snapshot_get(catalog, snapshot_newest(catalog), &rollback->target);
    if (result < 0)
        return result == -ENOENT ? -EUCLEAN : result;

    rollback->at = from;
    while (rollback->at.stage < LENGTH(STAGES)) {
        if ((result = STAGES[rollback->at.stage](rollback, &budget)) != 0)
            return result;
        rollback->at = (struct position){.stage = rollback->at.stage + 1};
    }
    catalog_count(catalog, COUNTER_READ_FEATURES, -READ_FEATURE_ROLLBACK);
    return 0;
}

/*
 * With the rollback lock held. No step is confined: nothing else can go on until the last, and they
 * put no more rows into the live tables than they take out of history.
 */
static int finish(struct fs *fs, struct stale *stale)
{
    struct rollback rollback = {.fs = fs, .stale = stale};
    bool writable = roster_is_writable(pool_roster(fs->pool));
    int result = rollback_is_under_way(fs->catalog);

    while (result > 0 && (result = writable ? pool_admit(fs->pool, INTENT_DELETE) : 0) == 0) {
        struct position from = rollback.at;
        result = CATALOG_CHANGE(fs->catalog, take_step(&rollback, from));
        if (result == 0)
            cleaner_note_deletion(fs->cleaner);
        deletion_give_way();
    }
    return result;
}

int rollback_finish(struct fs *fs)
{
    if (!rollback_is_under_way(fs->catalog))
        return 0;

    lock_take(&fs->rollback_lock);
    int result = finish(fs, NULL);
    lock_release(&fs->rollback_lock);
    return result;
}

/* Returns how many snapshots that deletes. */
static int begin(struct catalog *catalog, uint32_t number, bool force)
{
    int result = snapshot_get(catalog, number, &(struct snapshot){0});
    if (result < 0)
        return result;
    if (!force && number != snapshot_newest(catalog))
        return -ENOTEMPTY;

    catalog_count(catalog, COUNTER_READ_FEATURES, READ_FEATURE_ROLLBACK);
    return snapshot_make_newest(catalog, number) ?: snapshot_count_after(catalog, number);
}

static int roll_back(struct fs *fs, uint32_t number, bool force, struct stale *stale)
{
    stale->incomplete = rollback_is_under_way(fs->catalog);
    int result = finish(fs, stale) ?: pool_admit(fs->pool, INTENT_DELETE)
                                   ?: CATALOG_CHANGE(fs->catalog, begin(fs->catalog, number, force));
    if (result < 0)
        return result;

    fs->snapshots -= result;
    result = finish(fs, stale);
    stale->incomplete |= result < 0;
    return result;
}

int snapshot_rollback(struct fs *fs, uint32_t number, bool force, struct stale *stale)
{
    *stale = (struct stale){0};
    lock_take(&fs->rollback_lock);
    int result = roll_back(fs, number, force, stale);
    lock_release(&fs->rollback_lock);
    return result < 0 ? result : pool_commit(fs->pool);
}

void stale_clear(struct stale *stale)
{
    for (size_t i = 0; i < stale->names.count; i++)
        free(stale->names.items[i].name);
    free(stale->names.items);
    free(stale->inodes.items);
    *stale = (struct stale){0};
}
