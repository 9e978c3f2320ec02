/* Finding, making, listing and removing names. */
#include "fs/internal.h"
#include "fs/tables/entry.h"

#define MOST_LINKS INT32_MAX

int name_check(const char *name)
{
    if (strlen(name) > NAME_MAX)
        return -ENAMETOOLONG;
    if (strcmp(name, ".") == 0 || strcmp(name, "..") == 0)
        return -EEXIST;
    return !*name || strchr(name, '/') ? -EINVAL : 0;
}

int directory_get(struct fs *fs, uint64_t id, struct inode *out)
{
    int result = inode_get(fs->catalog, id, out);
    if (result < 0)
        return result;
    return !S_ISDIR(out->mode) ? -ENOTDIR : out->links == 0 ? -ENOENT : 0;
}

int directory_update(struct fs *fs, struct inode *directory, struct timespec now)
{
    directory->mtime = directory->ctime = now;
    return inode_update(fs->catalog, directory);
}

static int inode_of_entry(struct fs *fs, const struct entry *entry, struct inode *out)
{
    int result = inode_get(fs->catalog, entry->inode, out);
    return result == -ENOENT ? -EUCLEAN : result;
}

static int find(struct fs *fs, uint64_t parent, const char *name, struct inode *out)
{
    struct entry entry;
    int result;

    if (strcmp(name, ".") == 0) {
        result = inode_get(fs->catalog, parent, out);
        return result == 0 && out->links == 0 && !holds_has(&fs->holds, parent) ? -ENOENT : result;
    }
    if (strcmp(name, "..") == 0) {
        result = directory_get(fs, parent, out);
        return result < 0 ? result : inode_get(fs->catalog, out->parent, out);
    }
    result = entry_find(fs->catalog, parent, name, &entry);
    return result < 0 ? result : inode_of_entry(fs, &entry, out);
}

int fs_lookup(struct fs *fs, uint64_t parent, const char *name, struct inode *out)
{
    catalog_lock(fs->catalog);
    int result = find(fs, parent, name, out);
    if (result == 0)
        result = holds_take(&fs->holds, out->id);
    catalog_unlock(fs->catalog);
    return result;
}

void fs_forget(struct fs *fs, uint64_t id, uint64_t count)
{
    catalog_lock(fs->catalog);
    if (holds_drop(&fs->holds, id, count))
        cleaner_note_deletion(fs->cleaner);
    catalog_unlock(fs->catalog);
}

int fs_list_held(struct fs *fs, number_list *out)
{
    int result = 0;

    for (size_t i = 0; result == 0 && i < HOLD_TABLES; i++) {
        const struct table *held = &fs->holds.tables[i];
        catalog_lock(fs->catalog);
        for (size_t at = 0; result == 0 && at < held->capacity; at++)
            if (held->entries[at].key)
                result = array_push(out, (int64_t)held->entries[at].key);
        catalog_unlock(fs->catalog);
    }
    return result;
}

/* Ends a transaction that gave an inode a name, and holds the inode if it succeeded. */
static int end_holding(struct fs *fs, const struct inode *inode, int result)
{
    bool held = result == 0 && (result = holds_take(&fs->holds, inode->id)) == 0;

    result = catalog_settle(fs->catalog, result);
    if (result < 0 && held)
        holds_drop(&fs->holds, inode->id, 1);
    catalog_unlock(fs->catalog);
    return result;
}

static int find_vacancy(struct fs *fs, uint64_t id, const char *name, struct inode *parent)
{
    struct entry entry;
    int result = name_check(name);

    if (result == 0)
        result = directory_get(fs, id, parent);
    if (result < 0)
        return result;
    result = entry_find(fs->catalog, id, name, &entry);
    return result == -ENOENT ? 0 : result == 0 ? -EEXIST : result;
}

static int make(struct fs *fs, struct inode *parent, const char *name,
                const struct creation *creation, struct inode *inode)
{
    struct timespec now = inode_now();
    bool directory = S_ISDIR(creation->mode), link = S_ISLNK(creation->mode);

    /* A crash can give an id out twice, but not within one mount. */
    *inode = (struct inode){.id = catalog_count(fs->catalog, COUNTER_NEXT_INODE, 1) + 1,
                            .generation = pages_generation(pool_pages(fs->pool)) >> 32,
                            .mode = creation->mode | (directory ? parent->mode & S_ISGID : 0),
                            .uid = creation->uid,
                            .gid = parent->mode & S_ISGID ? parent->gid : creation->gid,
                            .links = directory ? 2 : 1,
                            .size = link ? strlen(creation->target) : 0,
                            .parent = directory ? parent->id : 0,
                            .device = creation->device,
                            .atime = now,
                            .mtime = now,
                            .ctime = now};
    if (inode->size >= PATH_MAX)
        return -ENAMETOOLONG;
    if (directory && parent->links++ >= MOST_LINKS)
        return -EMLINK;

    int result = link ? inode_set_target(fs->catalog, inode->id, creation->target)
                      : permissions_inherit(fs, parent, inode, creation->umask);
    if (result == 0 && S_ISREG(inode->mode))
        result = policy_resolve(fs, parent, &inode->code);
    if (result == 0)
        result = inode_insert(fs->catalog, inode);
    if (result == 0)
        result = entry_add(fs->catalog, parent->id, name, inode->id);
    return result < 0 ? result : directory_update(fs, parent, now);
}

int fs_make(struct fs *fs, uint64_t parent, const char *name, const struct creation *creation,
            struct inode *out)
{
    struct inode directory;
    int result = change_begin(fs, INTENT_GROW);
    if (result < 0)
        return result;

    result = find_vacancy(fs, parent, name, &directory);
    if (result == 0)
        result = make(fs, &directory, name, creation, out);
    return end_holding(fs, out, result);
}

static int add_link(struct fs *fs, struct inode *parent, const char *name, struct inode *inode)
{
    if (S_ISDIR(inode->mode))
        return -EPERM;
    if (inode->links == 0)
        return -ENOENT;
    if (inode->links++ >= MOST_LINKS)
        return -EMLINK;

    inode->ctime = inode_now();
    int result = inode_update(fs->catalog, inode);
    if (result == 0)
        result = entry_add(fs->catalog, parent->id, name, inode->id);
    return result < 0 ? result : directory_update(fs, parent, inode->ctime);
}

int fs_link(struct fs *fs, uint64_t id, uint64_t parent, const char *name, struct inode *out)
{
    struct inode directory;
    int result = change_begin(fs, INTENT_GROW);
    if (result < 0)
        return result;

    result = find_vacancy(fs, parent, name, &directory);
    if (result == 0)
        result = inode_get(fs->catalog, id, out);
    if (result == 0)
        result = add_link(fs, &directory, name, out);
    return end_holding(fs, out, result);
}

int link_drop(struct fs *fs, struct inode *inode, struct inode *parent, struct timespec now)
{
    if (S_ISDIR(inode->mode)) {
        struct entry child;
        int result = entry_next(fs->catalog, inode->id, 0, &child);
        if (result != -ENOENT)
            return result < 0 ? result : -ENOTEMPTY;
        parent->links = MAX(parent->links, 3) - 1;
        inode->links = 0;
    } else {
        inode->links = excess(inode->links, 1);
    }

    /* Should the transaction fail after all, these only cost the cleaner a look. */
    if (inode->links == 0) {
        holds_mark_nameless(&fs->holds, inode->id);
        cleaner_note_deletion(fs->cleaner);
    }
    inode->ctime = now;
    return inode_update(fs->catalog, inode);
}

static int remove_name(struct fs *fs, struct inode *parent, const char *name, bool directory)
{
    struct timespec now = inode_now();
    struct entry entry;
    struct inode inode;

    int result = entry_find(fs->catalog, parent->id, name, &entry);
    if (result == 0)
        result = inode_of_entry(fs, &entry, &inode);
    if (result == 0 && S_ISDIR(inode.mode) != directory)
        result = directory ? -ENOTDIR : -EISDIR;
    if (result == 0)
        result = link_drop(fs, &inode, parent, now);
    if (result == 0)
        result = entry_remove(fs->catalog, &entry);
    return result < 0 ? result : directory_update(fs, parent, now);
}

int fs_unlink(struct fs *fs, uint64_t parent, const char *name, bool directory)
{
    struct inode inode;
    int result = change_begin(fs, INTENT_DELETE);
    if (result < 0)
        return result;

    result = directory_get(fs, parent, &inode);
    if (result == 0)
        result = remove_name(fs, &inode, name, directory);
    return catalog_end(fs->catalog, result);
}

int fs_readlink(struct fs *fs, uint64_t id, char out[PATH_MAX])
{
    struct inode inode;

    catalog_lock(fs->catalog);
    int result = inode_get(fs->catalog, id, &inode);
    if (result == 0)
        result = S_ISLNK(inode.mode) ? inode_get_target(fs->catalog, id, out) : -EINVAL;
    catalog_unlock(fs->catalog);

    if (result == 0 && atime_is_due(fs, &inode))
        atime_update(fs, id);
    return result;
}

/* 1 if the listing took the entry, and 0 if it is full. */
static int offer(struct fs *fs, const struct entry *entry, const struct listing *listing)
{
    struct inode inode;

    /* A name whose inode is lost is still listed, so that its neighbours are too. */
    int result = inode_get(fs->catalog, entry->inode, &inode);
    if (result == -ENOMEM)
        return result;
    bool hold = listing->hold && result == 0;
    if (result < 0)
        inode = (struct inode){.id = entry->inode};

    if (hold && (result = holds_take(&fs->holds, inode.id)) < 0)
        return result;
    bool taken = listing->visit(listing->context, entry->name, entry->cookie, &inode);
    if (hold && !taken)
        holds_drop(&fs->holds, inode.id, 1);
    return taken;
}

/* An error after the first entry waits for the next call, since some inodes are held by then. */
static int list(struct fs *fs, const struct inode *directory, uint64_t cookie,
                const struct listing *listing)
{
    struct inode parent = {.id = directory->parent, .mode = S_IFDIR};
    struct entry entry = {.cookie = cookie};

    if ((cookie < 1 && !listing->visit(listing->context, ".", 1, directory)) ||
        (cookie < 2 && !listing->visit(listing->context, "..", 2, &parent)))
        return 0;

    for (bool any = false;; any = true) {
        int result = entry_next(fs->catalog, directory->id, entry.cookie, &entry);
        if (result == 0)
            result = offer(fs, &entry, listing);
        if (result <= 0)
            return any || result == -ENOENT ? 0 : result;
    }
}

int fs_readdir(struct fs *fs, uint64_t id, uint64_t cookie, const struct listing *listing)
{
    struct inode directory;

    catalog_lock(fs->catalog);
    int result = directory_get(fs, id, &directory);
    if (result == 0)
        result = list(fs, &directory, cookie, listing);
    catalog_unlock(fs->catalog);

    if (result == 0 && cookie == 0 && atime_is_due(fs, &directory))
        atime_update(fs, id);
    return result;
}
