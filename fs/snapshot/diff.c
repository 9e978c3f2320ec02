/*
 * What differs between two trees. The rows of history that died between them are the list of what
 * was changed or removed. What was added has a later cookie, in a directory that is on that list or
 * is itself new. So nothing is read that has not changed, and little is remembered.
 *
 * Each look at the catalog takes the lock anew. The live tree may thus change under a diff, which
 * then leaves out what it can no longer find.
 */
#include "fs/data/extent_history.h"
#include "fs/internal.h"
#include "fs/snapshot/paths.h"
#include "fs/snapshot/snapshot.h"
#include "fs/tables/xattr.h"

struct diff {
    struct catalog *catalog;
    struct snapshot from;
    struct paths before, after;
    const struct progress *progress;
    uint64_t rows; /* of history, so far */
    int (*visit)(void *context, const struct difference *difference);
    void *context;
};

/* These give 1 if the tree has what is asked for, and 0 if not. */

static int get_inode(const struct paths *tree, uint64_t id, struct inode *out)
{
    int result = CATALOG_LOCKED(tree->catalog, inode_get(tree->catalog, paths_id(tree, id), out));
    if (result < 0)
        return result == -ENOENT ? 0 : result;
    return out->links > 0;
}

static int drop_prefix(struct entry *entry, int result)
{
    if (result < 0)
        return result == -ENOENT ? 0 : result;
    entry->parent = id_inode(entry->parent);
    entry->inode = id_inode(entry->inode);
    return 1;
}

static int find_namesake(const struct paths *tree, const struct entry *entry, struct entry *out)
{
    uint64_t parent = paths_id(tree, entry->parent);
    return drop_prefix(
        out, CATALOG_LOCKED(tree->catalog, entry_find(tree->catalog, parent, entry->name, out)));
}

static int get_entry(const struct paths *tree, uint64_t directory, uint64_t cookie,
                     struct entry *out)
{
    uint64_t parent = paths_id(tree, directory);
    return drop_prefix(
        out, CATALOG_LOCKED(tree->catalog, entry_get(tree->catalog, parent, cookie, out)));
}

static int next_entry(const struct paths *tree, uint64_t directory, uint64_t cookie,
                      struct entry *out)
{
    uint64_t parent = paths_id(tree, directory);
    int result;

    while ((result = CATALOG_LOCKED(tree->catalog,
                                    entry_advance(tree->catalog, parent, cookie, out))) > 0)
        cookie = out->cookie;
    return drop_prefix(out, result);
}

/* Either entry may be NULL. */
static int report(struct diff *diff, enum difference_kind kind, uint32_t mode,
                  const struct entry *before, const struct entry *after)
{
    char *old_path = NULL, *new_path = NULL;
    int result = before ? paths_of_entry(&diff->before, before, &old_path) : 0;

    if (result == 0 && after)
        result = paths_of_entry(&diff->after, after, &new_path);
    if (result == 0) {
        struct difference difference = {kind, mode, new_path ?: old_path, after ? old_path : NULL};
        result = diff->visit(diff->context, &difference);
    } else if (result == -ENOENT) {
        result = 0;
    }
    free(old_path);
    free(new_path);
    return MIN(result, 0);
}

/* 1 if the inode has one name in each tree, so that losing one and gaining one is a rename. */
static int keeps_one_name(const struct diff *diff, uint64_t id)
{
    struct inode before, after;
    int result = get_inode(&diff->after, id, &after);
    if (result <= 0 || (result = get_inode(&diff->before, id, &before)) <= 0)
        return result;
    return S_ISDIR(after.mode) || (before.links == 1 && after.links == 1);
}

/* 1 if one name leads to a new file in place of one that has lost it, as when an editor saves. */
static int is_replacement(const struct diff *diff, uint64_t old_id, uint64_t new_id)
{
    struct inode before, after;
    int result = new_id > diff->from.last_inode ? get_inode(&diff->before, old_id, &before) : 0;
    if (result <= 0 || (result = get_inode(&diff->after, new_id, &after)) <= 0)
        return result;
    if (S_ISDIR(after.mode) || (before.mode & S_IFMT) != (after.mode & S_IFMT))
        return 0;

    result = keeps_one_name(diff, old_id);
    return result < 0 ? result : !result;
}

/* For an entry of the earlier tree. Renames and replacements are left to judge_arrival(). */
static int judge_departure(struct diff *diff, const struct entry *entry)
{
    struct entry successor;
    struct inode inode;

    int result = find_namesake(&diff->after, entry, &successor);
    if (result > 0 && successor.inode != entry->inode)
        result = is_replacement(diff, entry->inode, successor.inode);
    if (result != 0 || (result = keeps_one_name(diff, entry->inode)) != 0)
        return MIN(result, 0);

    result = get_inode(&diff->before, entry->inode, &inode);
    return result <= 0 ? result : report(diff, PATH_REMOVED, inode.mode, entry, NULL);
}

static int report_rename(struct diff *diff, uint32_t mode, const struct entry *entry)
{
    struct entry_version old = {.entry.inode = entry->inode};
    int result =
        CATALOG_LOCKED(diff->catalog, entry_next_of_inode(diff->catalog, diff->from.number, &old));
    if (result < 0)
        return result == -ENOENT ? 0 : result;
    return report(diff, PATH_RENAMED, mode, &old.entry, entry);
}

/* For an entry of the later tree. 1 if it is a new directory. */
static int judge_arrival(struct diff *diff, const struct entry *entry)
{
    struct entry predecessor;
    struct inode inode;

    int result = get_inode(&diff->after, entry->inode, &inode);
    if (result <= 0)
        return result;

    result = find_namesake(&diff->before, entry, &predecessor);
    if (result > 0 && predecessor.inode == entry->inode)
        return 0;
    if (result > 0)
        result = is_replacement(diff, predecessor.inode, entry->inode);
    if (result != 0)
        return result < 0 ? result : report(diff, PATH_CHANGED, inode.mode, NULL, entry);

    result = keeps_one_name(diff, entry->inode);
    if (result != 0)
        return result < 0 ? result : report_rename(diff, inode.mode, entry);
    return report(diff, PATH_ADDED, inode.mode, NULL, entry) ?: S_ISDIR(inode.mode);
}

static int heed_progress(struct diff *diff)
{
    return ++diff->rows % 256 || progress_update(diff->progress, diff->rows, 0) ? 0 : -EINTR;
}

/* A directory whose new entries have been judged up to a cookie. */
struct level {
    uint64_t id, cookie;
};

/* Those of the new directories below it too, depth first. */
static int judge_new_entries(struct diff *diff, uint64_t directory)
{
    ARRAY(struct level) levels = {0};
    int result = array_push(&levels, (struct level){directory, diff->from.last_cookie});

    while (result == 0 && levels.count) {
        struct level *level = &levels.items[levels.count - 1];
        struct entry entry;
        if ((result = next_entry(&diff->after, level->id, level->cookie, &entry)) <= 0) {
            levels.count--;
            continue;
        }
        level->cookie = entry.cookie;
        if ((result = heed_progress(diff) ?: judge_arrival(diff, &entry)) > 0)
            result = array_push(&levels, (struct level){entry.inode, diff->from.last_cookie});
    }
    free(levels.items);
    return result;
}

static int judge_old_entry(struct diff *diff, const struct entry *old)
{
    struct entry entry;
    int result =
        judge_departure(diff, old) ?: get_entry(&diff->after, old->parent, old->cookie, &entry);
    if (result <= 0)
        return result;

    result = judge_arrival(diff, &entry);
    return result <= 0 ? result : judge_new_entries(diff, entry.inode);
}

static int judge_old_entries(struct diff *diff)
{
    struct entry_version version = {.died = diff->from.number + 1};

    for (;;) {
        int result = CATALOG_LOCKED(diff->catalog, entry_next_version(diff->catalog, &version));
        if (result < 0 || version.died > diff->after.number)
            return result == -ENOENT ? 0 : result;
        if ((result = heed_progress(diff)) < 0 ||
            (version.born <= diff->from.number &&
             (result = judge_old_entry(diff, &version.entry)) < 0))
            return result;
    }
}

static int has_changed(const struct diff *diff, const struct inode *a, const struct inode *b)
{
    uint32_t from = diff->from.number, to = diff->after.number;
    uint64_t id = id_inode(a->id);

    if (a->mode != b->mode || a->uid != b->uid || a->gid != b->gid)
        return 1;
    int result = CATALOG_LOCKED(diff->catalog, xattrs_changed(diff->catalog, id, from, to));
    if (result != 0 || S_ISDIR(a->mode))
        return result;

    if (a->size != b->size || a->mtime.tv_sec != b->mtime.tv_sec ||
        a->mtime.tv_nsec != b->mtime.tv_nsec)
        return 1;

    /* A program may put the time back. But a trimming changes only what lies past the size. */
    if (a->flags & INODE_TRIMMING)
        return 0;
    return a->mapped != b->mapped ? 1 : extent_history_differs(diff->catalog, id, from, to);
}

static int report_change(void *context, const struct entry *entry)
{
    struct diff *diff = context;
    struct inode inode;

    int result = get_inode(&diff->after, entry->inode, &inode);
    return result <= 0 ? result : report(diff, PATH_CHANGED, inode.mode, NULL, entry);
}

static int judge_old_inode(struct diff *diff, uint64_t id, const struct name_visitor *visitor)
{
    struct inode before, after;

    int result = get_inode(&diff->after, id, &after);
    if (result <= 0 || (result = get_inode(&diff->before, id, &before)) <= 0)
        return result;
    if (S_ISDIR(after.mode) && (result = judge_new_entries(diff, id)) < 0)
        return result;

    result = has_changed(diff, &before, &after);
    if (result <= 0)
        return result;
    if (id == ROOT_INODE)
        return report(diff, PATH_CHANGED, after.mode, NULL, &(struct entry){.parent = ROOT_INODE});
    return paths_seek(&diff->after, &after, visitor);
}

static int judge_old_inodes(struct diff *diff)
{
    struct name_visitor visitor = {report_change, diff};
    struct inode_version version = {.died = diff->from.number + 1};

    for (;;) {
        int result = CATALOG_LOCKED(diff->catalog, inode_next_version(diff->catalog, &version));
        if (result < 0 && result != -ENOENT)
            return result;
        if (result < 0 || version.died > diff->after.number)
            return paths_finish_seeking(&diff->after, &visitor);
        if ((result = heed_progress(diff)) < 0 ||
            (version.born <= diff->from.number &&
             (result = judge_old_inode(diff, version.id, &visitor)) < 0))
            return result;
    }
}

static int get_ends(struct diff *diff)
{
    int result = snapshot_get(diff->catalog, diff->before.number, &diff->from);
    if (result < 0 || diff->after.number == PRESENT)
        return result;
    return snapshot_get(diff->catalog, diff->after.number, &(struct snapshot){0});
}

int snapshot_diff(struct fs *fs, uint32_t from, uint32_t to, const struct progress *progress,
                  int (*visit)(void *context, const struct difference *difference), void *context)
{
    struct diff diff = {.catalog = fs->catalog,
                        .before = {.catalog = fs->catalog, .number = from},
                        .after = {.catalog = fs->catalog, .number = to},
                        .progress = progress,
                        .visit = visit,
                        .context = context};

    int result = to < from ? -EINVAL : CATALOG_LOCKED(fs->catalog, get_ends(&diff));
    if (result < 0)
        return result;

    result = judge_old_entries(&diff) ?: judge_old_inodes(&diff);
    paths_clear(&diff.before);
    paths_clear(&diff.after);
    if (result < 0)
        return result;

    /* If one was deleted meanwhile, part of its history may have gone unseen. */
    result = CATALOG_LOCKED(fs->catalog, get_ends(&diff));
    return result == -ENOENT ? -ESTALE : result;
}
