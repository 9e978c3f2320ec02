/* Finding, making, listing and removing names. */
#include "fs/internal.h"
#include "fs/protection.h"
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

static int find_and_hold(struct fs *fs, uint64_t parent, const char *name, struct inode *out)
{
    int result = find(fs, parent, name, out);
    return result < 0 ? result : holds_take(&fs->holds, out->id);
}

int fs_lookup(struct fs *fs, uint64_t parent, const char *name, struct inode *out)
{
    return CATALOG_LOCKED(fs->catalog, find_and_hold(fs, parent, name, out));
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

/* The last thing in a transaction that gives an inode a name. */
static int hold(struct fs *fs, const struct inode *inode, bool *held)
{
    int result = holds_take(&fs->holds, inode->id);
    *held = result == 0;
    return result;
}

/* Gives that hold up again, if the transaction was not kept. */
static int settle_hold(struct fs *fs, const struct inode *inode, bool held, int result)
{
    if (result < 0 && held)
        fs_forget(fs, inode->id, 1);
    return result;
}

static int find_vacancy(struct fs *fs, uint64_t id, const char *name, struct inode *parent)
{
    struct entry entry;
    int result = id_check_writable(fs->catalog, id) ?: name_check(name);

    if (result < 0 || (result = directory_get(fs, id, parent)) < 0)
        return result;
    result = entry_find(fs->catalog, id, name, &entry);
    return result == -ENOENT ? may_add_to(parent) : result == 0 ? -EEXIST : result;
}

int inode_make(struct fs *fs, struct inode *parent, const char *name,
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
                            .links = directory ? 2 : name != NULL,
                            .size = link ? strlen(creation->target) : 0,
                            .parent = parent->id,
                            .device = creation->device,
                            .atime = now,
                            .mtime = now,
                            .ctime = now,
                            .birth = now};
    if (inode->size >= PATH_MAX)
        return -ENAMETOOLONG;
    if (directory && parent->links++ >= MOST_LINKS)
        return -EMLINK;

    int result = link ? inode_set_target(fs->catalog, inode->id, creation->target)
                      : permissions_inherit(fs, parent, inode, creation->umask);
    if (result == 0 && S_ISREG(inode->mode)) {
        packer_note_file(fs->packer, inode->id, parent->id);
        result = policy_resolve(fs, parent, inode);
    }
    if (result == 0)
        result = inode_insert(fs->catalog, inode);
    if (result < 0 || !name)
        return result;
    return entry_add(fs->catalog, parent->id, name, inode->id) ?: directory_update(fs, parent, now);
}

static int make_in(struct fs *fs, uint64_t parent, const char *name,
                   const struct creation *creation, struct inode *out)
{
    struct inode directory;
    int result = find_vacancy(fs, parent, name, &directory);
    return result < 0 ? result : inode_make(fs, &directory, name, creation, out);
}

/* With no links it is one of the unfinished inodes, so the first mount after a crash deletes it. */
static int make_nameless(struct fs *fs, uint64_t parent, const struct creation *creation,
                         struct inode *out, bool *held)
{
    struct inode directory;
    int result = id_check_writable(fs->catalog, parent);
    if (result < 0 || (result = directory_get(fs, parent, &directory)) < 0)
        return result;
    if (!S_ISREG(creation->mode))
        return -EINVAL;

    result = may_add_to(&directory) ?: inode_make(fs, &directory, NULL, creation, out);
    if (result == 0 && (result = hold(fs, out, held)) == 0)
        holds_mark_linkable(&fs->holds, out->id);
    return result;
}

int fs_make(struct fs *fs, uint64_t parent, const char *name, const struct creation *creation,
            struct inode *out)
{
    bool held = false;
    int result = name ? FS_CHANGE(fs, INTENT_GROW,
                                  make_in(fs, parent, name, creation, out) ?: hold(fs, out, &held))
                      : FS_CHANGE(fs, INTENT_GROW, make_nameless(fs, parent, creation, out, &held));
    return settle_hold(fs, out, held, result);
}

static int prepare_first_link(struct fs *fs, const struct inode *parent, struct inode *inode)
{
    if (!holds_is_linkable(&fs->holds, inode->id))
        return -ENOENT;
    inode->parent = parent->id;
    return inode_keep_namelessness(fs->catalog, inode);
}

static int add_link(struct fs *fs, struct inode *parent, const char *name, struct inode *inode)
{
    if (S_ISDIR(inode->mode))
        return -EPERM;
    int result = may_alter(inode) ?: inode->links ? 0 : prepare_first_link(fs, parent, inode);
    if (result < 0)
        return result;
    if (inode->links++ >= MOST_LINKS)
        return -EMLINK;

    inode->ctime = inode_now();
    result = inode_update(fs->catalog, inode);
    if (result == 0)
        result = entry_add(fs->catalog, parent->id, name, inode->id);
    return result < 0 ? result : directory_update(fs, parent, inode->ctime);
}

static int link_in(struct fs *fs, uint64_t id, uint64_t parent, const char *name, struct inode *out)
{
    struct inode directory;
    int result = find_vacancy(fs, parent, name, &directory);
    if (result < 0)
        return result;

    result = inode_get_writable(fs->catalog, id, out);
    return result < 0 ? result : add_link(fs, &directory, name, out);
}

int fs_link(struct fs *fs, uint64_t id, uint64_t parent, const char *name, struct inode *out)
{
    bool held = false;
    int result =
        FS_CHANGE(fs, INTENT_GROW, link_in(fs, id, parent, name, out) ?: hold(fs, out, &held));
    return settle_hold(fs, out, held, result);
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

static int remove_name(struct fs *fs, uint64_t parent_id, const char *name, bool directory)
{
    struct timespec now = inode_now();
    struct inode parent, inode;
    struct entry entry;
    int result;

    if ((result = id_check_writable(fs->catalog, parent_id)) < 0 ||
        (result = directory_get(fs, parent_id, &parent)) < 0 ||
        (result = entry_find(fs->catalog, parent_id, name, &entry)) < 0 ||
        (result = inode_of_entry(fs, &entry, &inode)) < 0 ||
        (result = may_alter(&parent) ?: may_alter(&inode)) < 0)
        return result;
    if (S_ISDIR(inode.mode) != directory)
        return directory ? -ENOTDIR : -EISDIR;

    /* This frees nothing and makes history, so it leaves the last pages to deletions that help. */
    if (id_predates_snapshot(fs->catalog, inode.id))
        pool_confine(fs->pool, INTENT_SHRINK);
    if ((result = link_drop(fs, &inode, &parent, now)) < 0 ||
        (result = entry_remove(fs->catalog, &entry)) < 0)
        return result;
    return directory_update(fs, &parent, now);
}

int fs_unlink(struct fs *fs, uint64_t parent, const char *name, bool directory)
{
    return FS_CHANGE(fs, INTENT_DELETE, remove_name(fs, parent, name, directory));
}

static int get_target(struct fs *fs, uint64_t id, struct inode *inode, char out[PATH_MAX])
{
    int result = inode_get(fs->catalog, id, inode);
    if (result < 0)
        return result;
    return S_ISLNK(inode->mode) ? inode_get_target(fs->catalog, id, out) : -EINVAL;
}

int fs_readlink(struct fs *fs, uint64_t id, char out[PATH_MAX])
{
    struct inode inode;
    int result = CATALOG_LOCKED(fs->catalog, get_target(fs, id, &inode, out));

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
    if (result == -ENOMEM || result == MISSED)
        return result;
    bool held = listing->hold && result == 0;
    if (result < 0)
        inode = (struct inode){.id = entry->inode};

    if (held && (result = holds_take(&fs->holds, inode.id)) < 0)
        return result;
    bool taken = listing->visit(listing->context, entry->name, entry->cookie, &inode);
    if (held && !taken)
        holds_drop(&fs->holds, inode.id, 1);
    return taken;
}

/* How far a listing has got. After a miss it goes on from there, so no name is visited twice. */
struct cursor {
    uint64_t cookie;
    bool any; /* but for the dots */
};

/* 1 if it has to go on, once others have had the lock. */
static int list(struct fs *fs, uint64_t id, struct inode *directory, struct cursor *cursor,
                const struct listing *listing)
{
    int result = directory_get(fs, id, directory);
    if (result < 0)
        return result;

    struct inode parent = {.id = directory->parent, .mode = S_IFDIR};
    if ((cursor->cookie < 1 && !listing->visit(listing->context, ".", 1, directory)) ||
        (cursor->cookie < 2 && !listing->visit(listing->context, "..", 2, &parent)))
        return 0;
    cursor->cookie = MAX(cursor->cookie, 2);

    for (;;) {
        struct entry entry;
        if ((result = entry_advance(fs->catalog, id, cursor->cookie, &entry)) > 0)
            cursor->cookie = entry.cookie;
        if (result != 0)
            return result == -ENOENT ? 0 : result;
        if ((result = offer(fs, &entry, listing)) <= 0)
            return result;
        *cursor = (struct cursor){entry.cookie, true};
    }
}

int fs_readdir(struct fs *fs, uint64_t id, uint64_t cookie, const struct listing *listing)
{
    struct cursor cursor = {.cookie = cookie};
    struct inode directory;
    int result;

    do
        result = CATALOG_LOCKED(fs->catalog, list(fs, id, &directory, &cursor, listing));
    while (result > 0);

    /* An error after the first entry waits for the next call: some inodes are held by then. */
    if (result < 0)
        return cursor.any ? 0 : result;

    if (cookie == 0 && atime_is_due(fs, &directory))
        atime_update(fs, id);
    return 0;
}
