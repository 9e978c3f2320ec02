#include "fs/fuse/chattr.h"

#include <linux/fs.h>

#include "fs/fuse/reply.h"
#include "fs/fuse/tuning.h"

/* The two pairs of ioctls have different bits for the same flags. */
struct dialect {
    uint32_t immutable, append_only;
};

static const struct dialect PLAIN = {FS_IMMUTABLE_FL, FS_APPEND_FL};
static const struct dialect EXTENDED = {FS_XFLAG_IMMUTABLE, FS_XFLAG_APPEND};

/* Either answer starts with the flags, and has nothing else to say. */
static void get_flags(fuse_req_t request, fuse_ino_t id, struct dialect dialect, size_t bytes)
{
    struct inode inode;
    int result = snapdir_getattr(&served_of(request)->snapdir, id, &inode);
    if (result < 0) {
        reply_result(request, result);
        return;
    }

    struct fsxattr answer = {.fsx_xflags =
                                 (inode.flags & INODE_IMMUTABLE ? dialect.immutable : 0) |
                                 (inode.flags & INODE_APPEND_ONLY ? dialect.append_only : 0)};
    fuse_reply_ioctl(request, 0, &answer, bytes);
}

static int set_flags(fuse_req_t request, fuse_ino_t id, struct dialect dialect,
                     const struct fsxattr *wanted)
{
    struct served *served = served_of(request);
    uint32_t flags = wanted->fsx_xflags;

    if (!kernel_guards_flags() && fuse_req_ctx(request)->uid != 0)
        return -EPERM;
    if (flags & ~(dialect.immutable | dialect.append_only) || wanted->fsx_projid ||
        wanted->fsx_extsize || wanted->fsx_cowextsize)
        return -EOPNOTSUPP;

    /* Mapped pages that were changed before would be refused afterwards. */
    if (flags)
        mapped_collect(&served->mapped, id, 0, 0);
    int result = fs_protect(served->fs, id,
                            (flags & dialect.immutable ? INODE_IMMUTABLE : 0) |
                                (flags & dialect.append_only ? INODE_APPEND_ONLY : 0));
    if (result == 0)
        fuse_lowlevel_notify_inval_inode(served->mapped.session, id, -1, 0); /* for the ctime */
    return conclude_attributes(request, id, result);
}

static void reply_done(fuse_req_t request, int result)
{
    if (result < 0)
        reply_result(request, result);
    else
        fuse_reply_ioctl(request, 0, NULL, 0);
}

void on_ioctl(fuse_req_t request, fuse_ino_t id, unsigned command, void *argument,
              struct fuse_file_info *file, unsigned flags, const void *in, size_t in_bytes,
              size_t out_bytes)
{
    struct fsxattr wanted = {0};

    (void)argument, (void)file, (void)flags;
    if (command == FS_IOC_GETFLAGS && out_bytes >= sizeof wanted.fsx_xflags) {
        get_flags(request, id, PLAIN, sizeof wanted.fsx_xflags);
    } else if (command == FS_IOC_FSGETXATTR && out_bytes >= sizeof wanted) {
        get_flags(request, id, EXTENDED, sizeof wanted);
    } else if (command == FS_IOC_SETFLAGS && in_bytes >= sizeof wanted.fsx_xflags) {
        memcpy(&wanted.fsx_xflags, in, sizeof wanted.fsx_xflags);
        reply_done(request, set_flags(request, id, PLAIN, &wanted));
    } else if (command == FS_IOC_FSSETXATTR && in_bytes >= sizeof wanted) {
        memcpy(&wanted, in, sizeof wanted);
        reply_done(request, set_flags(request, id, EXTENDED, &wanted));
    } else {
        reply_result(request, -ENOTTY);
    }
}
