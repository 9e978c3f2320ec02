#include <stdio.h>

#include "fs/internal.h"
#include "fs/protection.h"
#include "fs/tables/entry.h"

struct renaming {
    uint64_t parent, new_parent;
    const char *name, *new_name;
    unsigned flags;
    const struct creation *whiteout; /* may be NULL */
};

/* One of a rename's two names. In a single directory, both have the same `parent`. */
struct side {
    struct inode *parent;
    const char *name;
    bool exists;
    struct entry entry;
    struct inode inode;
};

static int look_up(struct fs *fs, struct side *side)
{
    int result = entry_find(fs->catalog, side->parent->id, side->name, &side->entry);
    if (result < 0)
        return result == -ENOENT ? 0 : result;

    side->exists = true;
    result = inode_get(fs->catalog, side->entry.inode, &side->inode);
    return result == -ENOENT ? -EUCLEAN : result;
}

/* -EINVAL if `directory` is `ancestor` or lies below it. */
static int check_outside(struct fs *fs, struct inode directory, uint64_t ancestor)
{
    for (uint64_t left = catalog_peek(fs->catalog, COUNTER_INODES); left; left--) {
        if (directory.id == ancestor)
            return -EINVAL;
        if (directory.id == ROOT_INODE)
            return 0;
        int result = inode_get(fs->catalog, directory.parent, &directory);
        if (result < 0)
            return result;
    }
    return -EUCLEAN;
}

/* Updates the inode of one side for its move to the other. */
static int move(struct fs *fs, struct side *from, const struct side *to, struct timespec now)
{
    if (S_ISDIR(from->inode.mode) && from->parent != to->parent) {
        int result = check_outside(fs, *to->parent, from->inode.id);
        if (result < 0)
            return result;
        from->parent->links = MAX(from->parent->links, 3) - 1;
        to->parent->links++;
    }
    from->inode.parent = to->parent->id;
    from->inode.ctime = now;
    return inode_update(fs->catalog, &from->inode);
}

static int exchange(struct fs *fs, struct side *from, struct side *to, struct timespec now)
{
    int result = move(fs, to, from, now);

    if (result == 0)
        result = entry_repoint(fs->catalog, &from->entry, to->inode.id);
    return result < 0 ? result : entry_repoint(fs->catalog, &to->entry, from->inode.id);
}

/*
 * A name that is replaced keeps its cookie, so that a listing under way still meets it. So does an
 * entry that stays in its directory, or a program that renames what it lists would never finish.
 */
static int replace(struct fs *fs, struct side *from, struct side *to, struct timespec now)
{
    int result;

    if (!to->exists && from->parent == to->parent)
        return entry_rename(fs->catalog, &from->entry, to->name);
    if (!to->exists)
        result = entry_add(fs->catalog, to->parent->id, to->name, from->inode.id);
    else if (S_ISDIR(from->inode.mode) != S_ISDIR(to->inode.mode))
        result = S_ISDIR(from->inode.mode) ? -ENOTDIR : -EISDIR;
    else if ((result = link_drop(fs, &to->inode, to->parent, now)) == 0)
        result = entry_repoint(fs->catalog, &to->entry, from->inode.id);
    return result < 0 ? result : entry_remove(fs->catalog, &from->entry);
}

static int may_change(const struct side *side)
{
    if (!side->exists)
        return may_add_to(side->parent);
    return may_alter(side->parent) ?: may_alter(&side->inode);
}

static int rename_sides(struct fs *fs, struct side *from, struct side *to, unsigned flags,
                        const struct creation *whiteout)
{
    struct timespec now = inode_now();

    if (!from->exists || (flags & RENAME_EXCHANGE && !to->exists))
        return -ENOENT;
    if (flags & RENAME_NOREPLACE && to->exists)
        return -EEXIST;
    if (to->exists && to->inode.id == from->inode.id)
        return 0;

    int result = may_change(from) ?: may_change(to) ?: move(fs, from, to, now);
    if (result == 0)
        result = flags & RENAME_EXCHANGE ? exchange(fs, from, to, now) : replace(fs, from, to, now);
    if (result == 0 && whiteout)
        result = inode_make(fs, from->parent, from->name, whiteout, &(struct inode){0});
    if (result == 0 && from->parent != to->parent)
        result = directory_update(fs, to->parent, now);
    return result < 0 ? result : directory_update(fs, from->parent, now);
}

static int rename_names(struct fs *fs, const struct renaming *renaming)
{
    uint64_t parent = renaming->parent, new_parent = renaming->new_parent;
    struct inode parents[2];
    struct side from = {.parent = &parents[0], .name = renaming->name};
    struct side to = {.parent = &parents[parent != new_parent], .name = renaming->new_name};
    int result;

    if (id_snapshot(parent) || id_snapshot(new_parent))
        return -EROFS;
    if ((result = directory_get(fs, parent, from.parent)) < 0 ||
        (parent != new_parent && (result = directory_get(fs, new_parent, to.parent)) < 0) ||
        (result = look_up(fs, &from)) < 0 || (result = look_up(fs, &to)) < 0)
        return result;
    return rename_sides(fs, &from, &to, renaming->flags, renaming->whiteout);
}

static int carry_out(struct fs *fs, const struct renaming *renaming)
{
    return name_check(renaming->new_name)
               ?: FS_CHANGE(fs, INTENT_ALTER, rename_names(fs, renaming));
}

int fs_rename(struct fs *fs, uint64_t parent, const char *name, uint64_t new_parent,
              const char *new_name, unsigned flags)
{
    if (flags != 0 && flags != RENAME_NOREPLACE && flags != RENAME_EXCHANGE)
        return -EINVAL;
    return carry_out(fs, &(struct renaming){parent, new_parent, name, new_name, flags, NULL});
}

/* It takes a row, but only alters: this is how overlayfs removes a name from a full pool. */
int fs_rename_over_whiteout(struct fs *fs, uint64_t parent, const char *name, uint64_t new_parent,
                            const char *new_name, unsigned flags, uint32_t uid, uint32_t gid)
{
    struct creation whiteout = {.mode = S_IFCHR, .uid = uid, .gid = gid};

    if (flags != 0 && flags != RENAME_NOREPLACE)
        return -EINVAL;
    return carry_out(fs, &(struct renaming){parent, new_parent, name, new_name, flags, &whiteout});
}
