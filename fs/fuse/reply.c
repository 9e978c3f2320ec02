#include "fs/fuse/reply.h"

#include <sys/sysmacros.h>

/* Every change comes through this kernel, so what it has cached stays true. */
#define CACHE_SECONDS 86400.0

/* What stat() advises programs to read and write at a time. Each request has a fixed cost. */
#define PREFERRED_IO (128 * KIB)

int64_t conclude(const struct served *served, bool durable, int64_t result)
{
    if (result < 0)
        return result;
    pool_note_change(fs_pool(served->fs));
    return durable && fs_sync(served->fs, false) < 0 ? -EIO : result;
}

void reply_result(fuse_req_t request, int64_t result)
{
    fuse_reply_err(request, result == -EUCLEAN ? EIO : (int)-result);
}

static struct stat stat_of(const struct inode *inode)
{
    return (struct stat){.st_ino = inode->id,
                         .st_mode = inode->mode,
                         .st_nlink = inode->links,
                         .st_uid = inode->uid,
                         .st_gid = inode->gid,
                         .st_rdev = inode->device,
                         .st_size = (off_t)(S_ISDIR(inode->mode) ? BLOCK_BYTES : inode->size),
                         .st_blksize = S_ISREG(inode->mode) ? PREFERRED_IO : BLOCK_BYTES,
                         .st_blocks = (blkcnt_t)divide_up(inode->mapped, 512),
                         .st_atim = inode->atime,
                         .st_mtim = inode->mtime,
                         .st_ctim = inode->ctime};
}

struct fuse_entry_param entry_of(const struct inode *inode)
{
    return (struct fuse_entry_param){.ino = inode->id,
                                     .generation = inode->generation,
                                     .attr = stat_of(inode),
                                     .attr_timeout = CACHE_SECONDS,
                                     .entry_timeout = CACHE_SECONDS};
}

void reply_entry(fuse_req_t request, int result, const struct inode *inode,
                 const struct fuse_file_info *file)
{
    struct fs *fs = fs_of(request);
    if (result < 0) {
        reply_result(request, result);
        return;
    }
    struct fuse_entry_param entry = entry_of(inode);
    if (file ? fuse_reply_create(request, &entry, file) : fuse_reply_entry(request, &entry))
        fs_forget(fs, inode->id, 1);
}

bool reply_named(fuse_req_t request, int result, const struct inode *inode,
                 const struct fuse_file_info *file)
{
    const struct served *served = served_of(request);
    int outcome = (int)conclude(served, durability_of_name(&served->durability), result);

    if (inode && outcome != result)
        fs_forget(served->fs, inode->id, 1);
    if (inode)
        reply_entry(request, outcome, inode, file);
    else
        reply_result(request, outcome);
    return outcome == result;
}

void reply_no_entry(fuse_req_t request)
{
    fuse_reply_entry(request, &(struct fuse_entry_param){.entry_timeout = CACHE_SECONDS});
}

void reply_attributes(fuse_req_t request, int result, const struct inode *inode)
{
    if (result < 0) {
        reply_result(request, result == -ENOENT ? -ESTALE : result);
        return;
    }
    struct stat attributes = stat_of(inode);
    fuse_reply_attr(request, &attributes, CACHE_SECONDS);
}

static struct statx_timestamp timestamp_of(struct timespec time)
{
    return (struct statx_timestamp){.tv_sec = time.tv_sec, .tv_nsec = time.tv_nsec};
}

/* This is `struct fuse_statx_out`, which headers before Linux 6.6 lack. */
struct statx_reply {
    uint64_t cache_seconds, unused[3];
    struct statx status;
};

_Static_assert(sizeof(struct statx_reply) == 288, "the kernel takes no other size");

void reply_statx(fuse_req_t request, const struct inode *inode)
{
    struct stat basic = stat_of(inode);
    struct statx status = {.stx_mask = STATX_BASIC_STATS | (inode->birth.tv_sec ? STATX_BTIME : 0),
                           .stx_blksize = basic.st_blksize,
                           .stx_nlink = basic.st_nlink,
                           .stx_uid = basic.st_uid,
                           .stx_gid = basic.st_gid,
                           .stx_mode = basic.st_mode,
                           .stx_ino = basic.st_ino,
                           .stx_size = basic.st_size,
                           .stx_blocks = basic.st_blocks,
                           .stx_atime = timestamp_of(inode->atime),
                           .stx_btime = timestamp_of(inode->birth),
                           .stx_ctime = timestamp_of(inode->ctime),
                           .stx_mtime = timestamp_of(inode->mtime),
                           .stx_rdev_major = major(basic.st_rdev),
                           .stx_rdev_minor = minor(basic.st_rdev)};
    struct statx_reply reply = {.cache_seconds = (uint64_t)CACHE_SECONDS, .status = status};

    fuse_reply_buf(request, (const char *)&reply, sizeof reply);
}

int conclude_attributes(fuse_req_t request, fuse_ino_t id, int result)
{
    struct served *served = served_of(request);
    int outcome = (int)conclude(served, served->durability.sync, result);

    if (outcome != result)
        fuse_lowlevel_notify_inval_inode(served->mapped.session, id, -1, 0); /* drops no pages */
    return outcome;
}

void reply_written(fuse_req_t request, ssize_t result)
{
    if (result < 0)
        reply_result(request, result);
    else
        fuse_reply_write(request, result);
}

/* The kernel drops what it has cached of a changed range only after a success. */
int64_t conclude_range(fuse_req_t request, fuse_ino_t id, int64_t result)
{
    struct served *served = served_of(request);
    bool durable = durability_of_range(&served->durability, fuse_req_ctx(request)->pid, id);
    int64_t outcome = conclude(served, durable, result);

    if (outcome != result)
        mapped_collect(&served->mapped, id, 0, 0);
    return outcome;
}
