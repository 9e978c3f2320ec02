#include "fs/fuse/refresh.h"

#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#include "backend/node/checksum.h"
#include "base/lock.h"
#include "base/table.h"
#include "base/text.h"
#include "fs/snapshot/paths.h"

/* What the kernel still has of a file from before the rollback. */
enum lag {
    OLD_PAGES = 1,
    OLD_SIZE = 2,
};

struct refresh {
    struct fs *fs;
    struct snapdir *snapdir;
    const struct inside *inside;

    struct lock telling; /* held while the kernel is being told, and for `stopped` */
    bool stopped;

    /* Shared by the writes that `lagging` bears on. A rollback holds it until that is filled. */
    pthread_rwlock_t writing;

    struct lock lock;     /* for `lagging` */
    struct table lagging; /* inode to `enum lag` */

    char alias[32]; /* a name in the top directory, for `visitor` alone */
    atomic_int visitor;
    _Atomic uint64_t aliased;
};

struct refresh *refresh_new(struct snapdir *snapdir, const struct inside *inside)
{
    struct refresh *refresh = malloc(sizeof *refresh);
    if (!refresh)
        return NULL;

    *refresh = (struct refresh){.fs = snapdir->fs,
                                .snapdir = snapdir,
                                .inside = inside,
                                .telling = LOCK_INITIALIZER(LOCK_REFRESH),
                                .writing = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP,
                                .lock = LOCK_INITIALIZER(LOCK_LAGGING)};
    snprintf(refresh->alias, sizeof refresh->alias, ".mendfs-%016jx", (uintmax_t)random_id());
    return refresh;
}

void refresh_free(struct refresh *refresh)
{
    free(refresh);
}

void refresh_stop(struct refresh *refresh)
{
    lock_take(&refresh->telling);
    refresh->stopped = true;
    lock_release(&refresh->telling);
}

static void drop_name(const struct refresh *refresh, uint64_t parent, const char *name)
{
    fuse_lowlevel_notify_inval_entry(refresh->inside->session, parent, name, strlen(name));
}

/* With its ACLs and pages. These two return whether the kernel has the inode at all. */
static bool drop_inode(const struct refresh *refresh, uint64_t id)
{
    return fuse_lowlevel_notify_inval_inode(refresh->inside->session, id, 0, 0) == 0;
}

static bool drop_attributes(const struct refresh *refresh, uint64_t id)
{
    return fuse_lowlevel_notify_inval_inode(refresh->inside->session, id, -1, 0) == 0;
}

static int compare_numbers(const void *number, const void *snapshot)
{
    return (int)*(const uint32_t *)number - (int)((const struct snapshot *)snapshot)->number;
}

static void drop_files_of(const struct refresh *refresh, const struct snapshot *snapshots,
                          size_t count)
{
    number_list held = {0};

    fs_list_held(refresh->fs, &held);
    for (size_t i = 0; i < held.count; i++) {
        uint32_t number = id_snapshot(held.items[i]);
        if (number && bsearch(&number, snapshots, count, sizeof *snapshots, compare_numbers))
            drop_inode(refresh, held.items[i]);
    }
    free(held.items);
}

void refresh_snapshots(struct refresh *refresh, const struct snapshot *snapshots, size_t count,
                       bool deleted)
{
    lock_take(&refresh->telling);
    if (!refresh->stopped && count) {
        snapdir_touch(refresh->snapdir);
        drop_attributes(refresh, SNAPSHOTS_DIRECTORY);
        for (size_t i = 0; i < count; i++)
            drop_name(refresh, SNAPSHOTS_DIRECTORY, snapshots[i].name);
        if (deleted)
            drop_files_of(refresh, snapshots, count);
    }
    lock_release(&refresh->telling);
}

/* Returns the file's lag, and takes `mended` out of it. */
static unsigned lag_of(struct refresh *refresh, uint64_t id, unsigned mended)
{
    lock_take(&refresh->lock);
    struct table_entry *entry = table_find(&refresh->lagging, id);
    unsigned lag = entry ? entry->count : 0;
    if (entry)
        entry->count = lag & ~mended;
    lock_release(&refresh->lock);
    return lag;
}

/* Short of memory, the caches are still dropped. */
static void note_stale(struct refresh *refresh, const struct stale *stale)
{
    struct table_entry *entry;

    lock_take(&refresh->lock);
    for (size_t i = 0; i < stale->inodes.count; i++)
        if ((entry = table_insert(&refresh->lagging, stale->inodes.items[i])))
            entry->count = OLD_PAGES | OLD_SIZE;
    lock_release(&refresh->lock);
}

/* What the daemon has to do through the mount. */
struct errands {
    struct refresh *refresh;
    number_list files;         /* to touch */
    ARRAY(char *) directories; /* paths to look up, which start with a slash */
};

static void drop_inodes(struct refresh *refresh, const number_list *inodes, struct errands *errands)
{
    for (size_t i = 0; i < inodes->count; i++) {
        uint64_t id = inodes->items[i];
        struct inode inode;
        bool cached = drop_inode(refresh, id);

        if (!(lag_of(refresh, id, OLD_PAGES) & OLD_PAGES) || !cached ||
            fs_getattr(refresh->fs, id, &inode) < 0 || !S_ISREG(inode.mode))
            continue;
        drop_inode(refresh, id); /* a new page may have had its write ignored meanwhile */
        (void)array_push(&errands->files, (int64_t)id);
    }
}

/* With its names dropped, the kernel still has a directory only if some program is in it. */
static void find_moved_directory(const struct refresh *refresh, const struct stale_name *name,
                                 struct errands *errands)
{
    struct inode inode;

    if (fs_lookup(refresh->fs, name->parent, name->name, &inode) < 0)
        return;
    fs_forget(refresh->fs, inode.id, 1);
    if (!S_ISDIR(inode.mode) || !drop_attributes(refresh, inode.id))
        return;

    struct paths paths = {.catalog = pool_catalog(fs_pool(refresh->fs)), .number = PRESENT};
    struct entry entry = {.parent = name->parent, .inode = inode.id};
    char *path;
    text_copy(entry.name, sizeof entry.name, name->name);
    if (paths_of_entry(&paths, &entry, &path) == 0 && array_push(&errands->directories, path) < 0)
        free(path);
    paths_clear(&paths);
}

/* A touch, unlike a stat, keeps appending programs out until the kernel has taken the size. */
static void run_errands(int root, void *argument)
{
    const struct errands *errands = argument;
    struct refresh *refresh = errands->refresh;

    refresh->visitor = gettid();
    for (size_t i = 0; i < errands->files.count; i++) {
        refresh->aliased = errands->files.items[i];
        utimensat(root, refresh->alias, NULL, AT_SYMLINK_NOFOLLOW);
    }
    refresh->visitor = 0;
    for (size_t i = 0; i < errands->directories.count; i++)
        fstatat(root, errands->directories.items[i] + 1, &(struct stat){0}, AT_SYMLINK_NOFOLLOW);
}

static void drop_stale(struct refresh *refresh, const struct stale *stale)
{
    struct errands errands = {.refresh = refresh};

    for (size_t i = 0; i < stale->names.count; i++)
        drop_name(refresh, stale->names.items[i].parent, stale->names.items[i].name);
    drop_inodes(refresh, &stale->inodes, &errands);
    for (size_t i = 0; i < stale->names.count; i++)
        find_moved_directory(refresh, &stale->names.items[i], &errands);

    int root = inside_open(refresh->inside);
    if (root >= 0) {
        inside_visit(root, run_errands, &errands);
        close(root);
        drop_name(refresh, ROOT_INODE, refresh->alias);
    }
    for (size_t i = 0; i < errands.directories.count; i++)
        free(errands.directories.items[i]);
    free(errands.directories.items);
    free(errands.files.items);
}

int refresh_rollback(struct refresh *refresh, uint32_t number, bool force)
{
    struct stale stale = {0};

    lock_take(&refresh->telling);
    pthread_rwlock_wrlock(&refresh->writing);
    int result = refresh->stopped ? -EINTR : snapshot_rollback(refresh->fs, number, force, &stale);
    if (stale.incomplete)
        fs_list_held(refresh->fs, &stale.inodes);
    note_stale(refresh, &stale);
    pthread_rwlock_unlock(&refresh->writing);

    if (stale.names.count || stale.inodes.count)
        drop_stale(refresh, &stale);
    lock_take(&refresh->lock);
    table_clear(&refresh->lagging);
    lock_release(&refresh->lock);
    lock_release(&refresh->telling);
    stale_clear(&stale);
    return result;
}

static ssize_t append(struct fs *fs, uint64_t id, size_t length, const void *bytes, unsigned flags)
{
    struct inode inode;
    int result = fs_getattr(fs, id, &inode);

    return result < 0 ? result : fs_write(fs, id, inode.size, length, bytes, flags);
}

ssize_t refresh_write(struct refresh *refresh, const struct fuse_file_info *file, uint64_t id,
                      uint64_t offset, size_t length, const void *bytes, unsigned flags)
{
    if (!file->writepage && !(file->flags & O_APPEND))
        return fs_write(refresh->fs, id, offset, length, bytes, flags);

    pthread_rwlock_rdlock(&refresh->writing);
    ssize_t result = (ssize_t)length;
    if (!(lag_of(refresh, id, 0) & (file->writepage ? OLD_PAGES : OLD_SIZE)))
        result = fs_write(refresh->fs, id, offset, length, bytes, flags);
    else if (!file->writepage)
        result = append(refresh->fs, id, length, bytes, flags);
    pthread_rwlock_unlock(&refresh->writing);
    return result;
}

static bool is_visitor(const struct refresh *refresh, pid_t caller)
{
    return caller && caller == refresh->visitor;
}

uint64_t refresh_alias(const struct refresh *refresh, pid_t caller, const char *name)
{
    return is_visitor(refresh, caller) && strcmp(name, refresh->alias) == 0 ? refresh->aliased : 0;
}

bool refresh_takes_touch(struct refresh *refresh, pid_t caller, uint64_t id)
{
    if (!is_visitor(refresh, caller))
        return false;
    lag_of(refresh, id, OLD_SIZE);
    return true;
}
