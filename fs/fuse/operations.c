#include "fs/fuse/operations.h"

#include <stdio.h>
#include <sys/xattr.h>

#include "fs/acl.h"
#include "fs/compression.h"
#include "fs/fuse/caller.h"
#include "fs/fuse/chattr.h"
#include "fs/fuse/contents.h"
#include "fs/fuse/holes.h"
#include "fs/fuse/reply.h"
#include "fs/fuse/tuning.h"

static void on_init(void *served, struct fuse_conn_info *connection)
{
    tune_connection(connection, fs_atime(((struct served *)served)->fs) == ATIME_ALWAYS);
}

/* The alias is for another file each time, so the kernel is not to remember it. */
static void look_up_alias(fuse_req_t request, fuse_ino_t id)
{
    struct fs *fs = fs_of(request);
    struct inode inode;
    int result = fs_lookup(fs, id, ".", &inode);
    if (result < 0) {
        reply_result(request, result);
        return;
    }

    struct fuse_entry_param entry = entry_of(&inode);
    entry.entry_timeout = 0;
    if (fuse_reply_entry(request, &entry) != 0)
        fs_forget(fs, id, 1);
}

static void on_lookup(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    const struct served *served = served_of(request);
    uint64_t aliased = refresh_alias(served->refresh, fuse_req_ctx(request)->pid, name);
    if (aliased) {
        look_up_alias(request, aliased);
        return;
    }

    struct inode inode;
    int result = snapdir_lookup(&served->snapdir, parent, name, &inode);

    /* The directory of snapshots may appear at any time, so its absence is not remembered. */
    if (result == -ENOENT && !snapdir_has_name(&served->snapdir, parent, name))
        reply_no_entry(request);
    else
        reply_entry(request, result, &inode, NULL);
}

static void on_forget(fuse_req_t request, fuse_ino_t id, uint64_t count)
{
    fs_forget(fs_of(request), id, count);
    fuse_reply_none(request);
}

static void on_forget_multi(fuse_req_t request, size_t count, struct fuse_forget_data *forgets)
{
    for (size_t i = 0; i < count; i++)
        fs_forget(fs_of(request), forgets[i].ino, forgets[i].nlookup);
    fuse_reply_none(request);
}

static void on_getattr(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
    struct inode inode;
    int result = snapdir_getattr(&served_of(request)->snapdir, id, &inode);

    (void)file;
    if (result == 0 && request_is(DISGUISED_STATX))
        reply_statx(request, &inode);
    else
        reply_attributes(request, result, &inode);
}

/* Whether the file is setgid, for a group that the caller is not in. */
static bool is_outsider(fuse_req_t request, fuse_ino_t id)
{
    const struct fuse_ctx *caller = fuse_req_ctx(request);
    struct inode inode;
    gid_t groups[1024];

    if (caller->uid == 0 || fs_getattr(fs_of(request), id, &inode) < 0 || !(inode.mode & S_ISGID) ||
        caller->gid == inode.gid)
        return false;
    int count = fuse_req_getgroups(request, LENGTH(groups), groups);
    for (int i = 0; i < MIN(count, (int)LENGTH(groups)); i++)
        if (groups[i] == inode.gid)
            return false;
    return true;
}

static void on_setattr(fuse_req_t request, fuse_ino_t id, struct stat *wanted, int valid,
                       struct fuse_file_info *file)
{
    static const int FIELDS[][2] = {
        {FUSE_SET_ATTR_MODE, SET_MODE},   {FUSE_SET_ATTR_UID, SET_UID},
        {FUSE_SET_ATTR_GID, SET_GID},     {FUSE_SET_ATTR_SIZE, SET_SIZE},
        {FUSE_SET_ATTR_ATIME, SET_ATIME}, {FUSE_SET_ATTR_MTIME, SET_MTIME},
    };
    struct inode inode = {.mode = wanted->st_mode,
                          .uid = wanted->st_uid,
                          .gid = wanted->st_gid,
                          .size = wanted->st_size,
                          .atime = wanted->st_atim,
                          .mtime = wanted->st_mtim};
    unsigned which = request_drops_privileges() ? SET_UNPRIVILEGED : 0;

    if (refresh_takes_touch(served_of(request)->refresh, fuse_req_ctx(request)->pid, id)) {
        on_getattr(request, id, file);
        return;
    }
    for (size_t i = 0; i < LENGTH(FIELDS); i++)
        which |= valid & FIELDS[i][0] ? FIELDS[i][1] : 0;
    if (valid & FUSE_SET_ATTR_ATIME_NOW)
        inode.atime.tv_nsec = UTIME_NOW;
    if (valid & FUSE_SET_ATTR_MTIME_NOW)
        inode.mtime.tv_nsec = UTIME_NOW;
    if (which & SET_UNPRIVILEGED && is_outsider(request, id))
        which |= SET_OUTSIDER;

    /* Pages that were changed before must not come later, and move the time again. */
    if ((valid & (FUSE_SET_ATTR_MTIME | FUSE_SET_ATTR_MTIME_NOW | FUSE_SET_ATTR_SIZE)) ==
        FUSE_SET_ATTR_MTIME)
        mapped_collect(&served_of(request)->mapped, id, 0, 0);
    int result = fs_setattr(fs_of(request), id, which, &inode);
    reply_attributes(request, conclude_attributes(request, id, result), &inode);
}

static void on_readlink(fuse_req_t request, fuse_ino_t id)
{
    char target[PATH_MAX];
    int result = fs_readlink(fs_of(request), id, target);

    if (result < 0)
        reply_result(request, result);
    else
        fuse_reply_readlink(request, target);
}

static void make(fuse_req_t request, fuse_ino_t parent, const char *name, struct creation creation,
                 const struct fuse_file_info *file)
{
    const struct fuse_ctx *caller = fuse_req_ctx(request);
    struct served *served = served_of(request);
    struct inode inode;

    creation.uid = caller->uid;
    creation.gid = caller->gid;
    creation.umask = caller->umask;
    if (!reply_named(request, fs_make(served->fs, parent, name, &creation, &inode), &inode, file) &&
        name)
        mapped_forget_name(&served->mapped, parent, name);
}

static void on_mknod(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode,
                     dev_t device)
{
    make(request, parent, name, (struct creation){.mode = mode, .device = device}, NULL);
}

static void on_mkdir(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode)
{
    make(request, parent, name, (struct creation){.mode = S_IFDIR | mode}, NULL);
}

static void on_symlink(fuse_req_t request, const char *target, fuse_ino_t parent, const char *name)
{
    make(request, parent, name, (struct creation){.mode = S_IFLNK | 0777, .target = target}, NULL);
}

static void on_create(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode,
                      struct fuse_file_info *file)
{
    file->keep_cache = true;
    make(request, parent, request_is(DISGUISED_TMPFILE) ? NULL : name,
         (struct creation){.mode = S_IFREG | mode}, file);
}

static void on_link(fuse_req_t request, fuse_ino_t id, fuse_ino_t parent, const char *name)
{
    struct served *served = served_of(request);
    struct inode inode;

    if (!reply_named(request, fs_link(served->fs, id, parent, name, &inode), &inode, NULL))
        mapped_forget_name(&served->mapped, parent, name);
}

static void remove_name(fuse_req_t request, fuse_ino_t parent, const char *name, bool directory)
{
    struct served *served = served_of(request);
    int result = snapdir_is_at(&served->snapdir, parent, name)
                     ? -EROFS
                     : fs_unlink(served->fs, parent, name, directory);

    if (!reply_named(request, result, NULL, NULL))
        mapped_forget_name(&served->mapped, parent, name);
}

static void on_unlink(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    remove_name(request, parent, name, false);
}

static void on_rmdir(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    remove_name(request, parent, name, true);
}

static int rename_as_asked(fuse_req_t request, fuse_ino_t parent, const char *name,
                           fuse_ino_t new_parent, const char *new_name, unsigned flags)
{
    const struct fuse_ctx *caller = fuse_req_ctx(request);

    if (!(flags & RENAME_WHITEOUT))
        return fs_rename(fs_of(request), parent, name, new_parent, new_name, flags);
    return fs_rename_over_whiteout(fs_of(request), parent, name, new_parent, new_name,
                                   flags & ~RENAME_WHITEOUT, caller->uid, caller->gid);
}

static void on_rename(fuse_req_t request, fuse_ino_t parent, const char *name,
                      fuse_ino_t new_parent, const char *new_name, unsigned flags)
{
    struct served *served = served_of(request);
    bool fixed = snapdir_is_at(&served->snapdir, parent, name) ||
                 snapdir_is_at(&served->snapdir, new_parent, new_name);
    int result =
        fixed ? -EROFS : rename_as_asked(request, parent, name, new_parent, new_name, flags);

    if (reply_named(request, result, NULL, NULL))
        return;
    mapped_forget_name(&served->mapped, parent, name);
    mapped_forget_name(&served->mapped, new_parent, new_name);
}

static void on_fsync(fuse_req_t request, fuse_ino_t id, int data_only, struct fuse_file_info *file)
{
    (void)id, (void)data_only, (void)file;
    reply_result(request, fs_sync(fs_of(request), false));
}

static void on_opendir(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
    (void)id;
    file->fh = fuse_req_ctx(request)->pid;
    fuse_reply_open(request, file);
}

static void on_releasedir(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
    (void)id;
    writeback_note_release(&served_of(request)->writeback, (pid_t)file->fh);
    reply_result(request, 0);
}

struct page {
    fuse_req_t request;
    char *bytes;
    size_t size, used;
    bool plus;
};

static bool add_entry(void *context, const char *name, uint64_t cookie, const struct inode *inode)
{
    struct page *page = context;
    struct fuse_entry_param entry = entry_of(inode);
    size_t room = page->size - page->used;

    if (!inode->mode)
        entry.ino = 0; /* it cannot be read, and the kernel is not to hold it */
    size_t needed = page->plus ? fuse_add_direntry_plus(page->request, page->bytes + page->used,
                                                        room, name, &entry, (off_t)cookie)
                               : fuse_add_direntry(page->request, page->bytes + page->used, room,
                                                   name, &entry.attr, (off_t)cookie);
    page->used += needed <= room ? needed : 0;
    return needed <= room;
}

static void list(fuse_req_t request, fuse_ino_t id, size_t size, off_t cookie, bool plus)
{
    struct page page = {.request = request, .bytes = malloc(size), .size = size, .plus = plus};
    struct listing listing = {add_entry, &page, plus};
    int result =
        page.bytes ? snapdir_readdir(&served_of(request)->snapdir, id, cookie, &listing) : -ENOMEM;

    if (result < 0)
        reply_result(request, result);
    else
        fuse_reply_buf(request, page.bytes, page.used);
    free(page.bytes);
}

static void on_readdir(fuse_req_t request, fuse_ino_t id, size_t size, off_t cookie,
                       struct fuse_file_info *file)
{
    (void)file;
    list(request, id, size, cookie, false);
}

static void on_readdirplus(fuse_req_t request, fuse_ino_t id, size_t size, off_t cookie,
                           struct fuse_file_info *file)
{
    (void)file;
    list(request, id, size, cookie, true);
}

/*
 * umount(8) takes a shortcut: if statfs() works, it goes by the bare type "fuse", and never finds
 * umount.fuse.mendfs. If not, it reads the mount table, which has the whole name.
 */
static void on_statfs(fuse_req_t request, fuse_ino_t id)
{
    struct statvfs space;

    (void)id;
    if (caller_is_named(fuse_req_ctx(request)->pid, "umount")) {
        reply_result(request, -EOPNOTSUPP);
        return;
    }
    fs_statfs(fs_of(request), &space);
    fuse_reply_statfs(request, &space);
}

static bool is_owner(fuse_req_t request, fuse_ino_t id)
{
    uid_t caller = fuse_req_ctx(request)->uid;
    struct inode inode;

    return caller == 0 || (fs_getattr(fs_of(request), id, &inode) == 0 && inode.uid == caller);
}

static void on_setxattr(fuse_req_t request, fuse_ino_t id, const char *name, const char *value,
                        size_t size, int flags)
{
    /* The kernel checks no permission for a system attribute that it does not know. */
    if (strcmp(name, COMPRESSION_XATTR) == 0 && !is_owner(request, id)) {
        reply_result(request, -EPERM);
        return;
    }
    flags &= XATTR_CREATE | XATTR_REPLACE;
    if (strcmp(name, ACL_ACCESS) == 0 && is_outsider(request, id))
        flags |= XATTR_OUTSIDER;
    int result = fs_setxattr(fs_of(request), id, name, value, size, flags);
    reply_result(request, conclude_attributes(request, id, result));
}

/* With no name, lists the names. */
static int read_xattr(fuse_req_t request, fuse_ino_t id, const char *name, char *out, size_t size)
{
    if (id == SNAPSHOTS_DIRECTORY)
        return name ? -ENODATA : 0;
    return name ? fs_getxattr(fs_of(request), id, name, out, size)
                : fs_listxattr(fs_of(request), id, fuse_req_ctx(request)->uid == 0, out, size);
}

static void on_getxattr(fuse_req_t request, fuse_ino_t id, const char *name, size_t size)
{
    char *bytes = malloc(size + 1);
    int result = bytes ? read_xattr(request, id, name, bytes, size) : -ENOMEM;

    if (result < 0)
        reply_result(request, result);
    else if (size)
        fuse_reply_buf(request, bytes, result);
    else
        fuse_reply_xattr(request, result);
    free(bytes);
}

static void on_listxattr(fuse_req_t request, fuse_ino_t id, size_t size)
{
    on_getxattr(request, id, NULL, size);
}

static void on_removexattr(fuse_req_t request, fuse_ino_t id, const char *name)
{
    reply_result(request,
                 conclude_attributes(request, id, fs_removexattr(fs_of(request), id, name)));
}

static void on_fallocate(fuse_req_t request, fuse_ino_t id, int mode, off_t offset, off_t length,
                         struct fuse_file_info *file)
{
    (void)file;
    int result = fs_fallocate(fs_of(request), id, mode, offset, length);
    reply_result(request, conclude_range(request, id, result));
}

static void on_copy_file_range(fuse_req_t request, fuse_ino_t from, off_t from_offset,
                               struct fuse_file_info *from_file, fuse_ino_t to, off_t to_offset,
                               struct fuse_file_info *to_file, size_t length, int flags)
{
    (void)from_file, (void)to_file, (void)flags;
    ssize_t result = fs_copy_range(fs_of(request), from, from_offset, to, to_offset, length);
    reply_written(request, conclude_range(request, to, result));
}

static void on_lseek(fuse_req_t request, fuse_ino_t id, off_t offset, int whence,
                     struct fuse_file_info *file)
{
    int64_t result = holes_seek(fs_of(request), &served_of(request)->mapped, id, offset, whence);

    (void)file;
    if (result < 0)
        reply_result(request, result);
    else
        fuse_reply_lseek(request, result);
}

/* Locks are left to the kernel, and there is nothing to do at close. */
const struct fuse_lowlevel_ops OPERATIONS = {
    .init = on_init,
    .lookup = on_lookup,
    .forget = on_forget,
    .forget_multi = on_forget_multi,
    .getattr = on_getattr,
    .setattr = on_setattr,
    .readlink = on_readlink,
    .mknod = on_mknod,
    .mkdir = on_mkdir,
    .symlink = on_symlink,
    .create = on_create,
    .link = on_link,
    .unlink = on_unlink,
    .rmdir = on_rmdir,
    .rename = on_rename,
    .open = on_open,
    .read = on_read,
    .write = on_write,
    .fsync = on_fsync,
    .fsyncdir = on_fsync,
    .opendir = on_opendir,
    .releasedir = on_releasedir,
    .readdir = on_readdir,
    .readdirplus = on_readdirplus,
    .statfs = on_statfs,
    .setxattr = on_setxattr,
    .getxattr = on_getxattr,
    .listxattr = on_listxattr,
    .removexattr = on_removexattr,
    .fallocate = on_fallocate,
    .copy_file_range = on_copy_file_range,
    .lseek = on_lseek,
    .ioctl = on_ioctl,
};
