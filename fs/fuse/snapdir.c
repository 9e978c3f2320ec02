#include "fs/fuse/snapdir.h"

/* A snapshot's cookie is its number, after those of "." and "..". */
#define DOT_COOKIES 2

void snapdir_touch(struct snapdir *snapdir)
{
    struct timespec now = inode_now();

    snapdir->changed = now.tv_sec * (int64_t)SECOND + now.tv_nsec;
}

bool snapdir_has_name(const struct snapdir *snapdir, uint64_t parent, const char *name)
{
    return parent == ROOT_INODE && strcmp(name, snapdir->name) == 0;
}

static bool exists(const struct snapdir *snapdir)
{
    return *snapdir->name && history_is_kept(pool_catalog(fs_pool(snapdir->fs)));
}

bool snapdir_is_at(const struct snapdir *snapdir, uint64_t parent, const char *name)
{
    struct inode inode;

    if (!snapdir_has_name(snapdir, parent, name) ||
        snapdir_lookup(snapdir, parent, name, &inode) < 0)
        return false;
    fs_forget(snapdir->fs, inode.id, 1);
    return inode.id == SNAPSHOTS_DIRECTORY;
}

/* One link tells find(1) that subdirectories are not counted. */
int snapdir_getattr(const struct snapdir *snapdir, uint64_t id, struct inode *out)
{
    if (id != SNAPSHOTS_DIRECTORY)
        return fs_getattr(snapdir->fs, id, out);

    int64_t changed = snapdir->changed;
    struct timespec time = {changed / (int64_t)SECOND, changed % (int64_t)SECOND};
    struct inode top;
    int result = fs_getattr(snapdir->fs, ROOT_INODE, &top);
    if (result < 0)
        return result;
    *out = (struct inode){.id = id,
                          .mode = S_IFDIR | 0755,
                          .uid = top.uid,
                          .gid = top.gid,
                          .links = 1,
                          .parent = ROOT_INODE,
                          .atime = time,
                          .mtime = time,
                          .ctime = time};
    return 0;
}

/* -ENOENT if the snapshot has just been deleted. */
static int hold_top(struct fs *fs, const struct snapshot *snapshot, struct inode *out)
{
    int result = fs_lookup(fs, id_in_snapshot(snapshot->number, ROOT_INODE), ".", out);
    return result == -ESTALE ? -ENOENT : result;
}

static int look_inside(const struct snapdir *snapdir, const char *name, struct inode *out)
{
    struct snapshot snapshot;

    if (strcmp(name, ".") == 0)
        return snapdir_getattr(snapdir, SNAPSHOTS_DIRECTORY, out);
    if (strcmp(name, "..") == 0)
        return fs_lookup(snapdir->fs, ROOT_INODE, ".", out);
    if (strlen(name) > NAME_MAX)
        return -ENAMETOOLONG;
    int result = snapshot_find(snapdir->fs, name, &snapshot);
    return result < 0 ? result : hold_top(snapdir->fs, &snapshot, out);
}

int snapdir_lookup(const struct snapdir *snapdir, uint64_t parent, const char *name,
                   struct inode *out)
{
    if (parent == SNAPSHOTS_DIRECTORY)
        return look_inside(snapdir, name, out);
    if (id_snapshot(parent) && id_inode(parent) == ROOT_INODE && strcmp(name, "..") == 0)
        return snapdir_getattr(snapdir, SNAPSHOTS_DIRECTORY, out);

    int result = fs_lookup(snapdir->fs, parent, name, out);
    if (result == -ENOENT && snapdir_has_name(snapdir, parent, name) && exists(snapdir))
        return snapdir_getattr(snapdir, SNAPSHOTS_DIRECTORY, out);
    return result;
}

/* False if the listing is full. A top that cannot be read is listed without its attributes. */
static bool offer(struct fs *fs, const struct snapshot *snapshot, const struct listing *listing)
{
    struct inode top;
    bool held = hold_top(fs, snapshot, &top) == 0;

    if (!held)
        top = (struct inode){.id = id_in_snapshot(snapshot->number, ROOT_INODE)};
    bool taken =
        listing->visit(listing->context, snapshot->name, snapshot->number + DOT_COOKIES, &top);
    if (held && !(taken && listing->hold))
        fs_forget(fs, top.id, 1);
    return taken;
}

int snapdir_readdir(const struct snapdir *snapdir, uint64_t id, uint64_t cookie,
                    const struct listing *listing)
{
    if (id != SNAPSHOTS_DIRECTORY)
        return fs_readdir(snapdir->fs, id, cookie, listing);

    struct inode self = {.id = id, .mode = S_IFDIR}, parent = {.id = ROOT_INODE, .mode = S_IFDIR};
    if ((cookie < 1 && !listing->visit(listing->context, ".", 1, &self)) ||
        (cookie < 2 && !listing->visit(listing->context, "..", 2, &parent)))
        return 0;

    /* An error after the first entry waits for the next call, since some are held by then. */
    struct snapshot snapshot = {.number = MIN(excess(cookie, DOT_COOKIES), LAST_SNAPSHOT)};
    for (bool any = false;; any = true) {
        int result = snapshot_next(snapdir->fs, snapshot.number, &snapshot);
        if (result < 0)
            return any || result == -ENOENT ? 0 : result;
        if (!offer(snapdir->fs, &snapshot, listing))
            return 0;
    }
}
