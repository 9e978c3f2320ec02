#include "fs/fuse/contents.h"

#include "fs/fuse/reply.h"
#include "fs/fuse/tuning.h"
#include "fs/protection.h"

static int check_opening(struct fs *fs, fuse_ino_t id, int flags)
{
    struct inode inode;

    if ((flags & O_ACCMODE) == O_RDONLY)
        return 0;
    if (id_snapshot(id))
        return -EROFS;
    int result = fs_getattr(fs, id, &inode);
    if (result < 0)
        return result == -ENOENT ? -ESTALE : result;
    return flags & O_APPEND ? may_add_to(&inode) : may_alter(&inode);
}

/*
 * An open file needs no state. After ENOSYS, the kernel opens and closes files without asking, for
 * as long as the mount lasts. So only a mount that has a use for these requests pays for them.
 *
 * The kernel tells nobody of a read from its cache. Under strictatime, a file that is only read
 * therefore goes around the cache. One that may be written must not, for the sake of its mappings,
 * and starts with an empty cache instead.
 */
void on_open(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
    struct fs *fs = fs_of(request);
    bool strict = fs_atime(fs) == ATIME_ALWAYS;
    bool wanted =
        served_of(request)->answers_opens || strict || protections_exist(pool_catalog(fs_pool(fs)));

    int result = wanted ? check_opening(fs, id, file->flags) : -ENOSYS;
    if (result < 0) {
        reply_result(request, result);
        return;
    }
    int access = file->flags & O_ACCMODE;
    bool recorded = strict && access != O_WRONLY && !(file->flags & O_NOATIME) && !id_snapshot(id);
    file->direct_io = recorded && access == O_RDONLY && kernel_maps_uncached_files();
    file->keep_cache = !recorded || file->direct_io;
    fuse_reply_open(request, file);
}

void on_read(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
             struct fuse_file_info *file)
{
    /* A fault in a mapping has the flags of its file too, but never a lock owner. */
    if (!(file->flags & O_DIRECT) || !file->lock_owner)
        direct_note_cached_read(served_of(request)->direct, id);

    struct buffer *buffer = buffer_new(size);
    ssize_t result = buffer ? fs_read(fs_of(request), id, offset, size, buffer->data,
                                      file->flags & O_NOATIME ? READ_NO_ATIME : 0)
                            : -ENOMEM;
    if (result < 0)
        reply_result(request, result);
    else
        fuse_reply_buf(request, (const char *)buffer->data, result);
    buffer_release(buffer);
}

/* Opening may not have been refused, so the kernel has the bytes in its cache. They must not stay.
 */
static void refuse_write(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset, int error)
{
    struct mapped *mapped = &served_of(request)->mapped;

    reply_result(request, error);
    mapped_collect(mapped, id, offset, (off_t)size);
}

static bool is_early(struct fs *fs, fuse_ino_t id, uint64_t offset)
{
    struct inode inode;
    return fs_getattr(fs, id, &inode) == 0 && may_add_to(&inode) == 0 && offset > inode.size;
}

/* The parts of a long direct write come side by side, and an append-only file needs them in order.
 */
static ssize_t write_in_turn(struct served *served, fuse_ino_t id, const char *bytes, size_t size,
                             off_t offset, const struct fuse_file_info *file)
{
    bool appends = file->flags & O_APPEND && !file->writepage;
    unsigned flags =
        (request_drops_privileges() ? WRITE_UNPRIVILEGED : 0) | (appends ? WRITE_APPENDS : 0);

    ssize_t result = refresh_write(served->refresh, file, id, offset, size, bytes, flags);
    if (result != -EPERM || !appends || !(file->flags & O_DIRECT))
        return result;

    uint64_t deadline = clock_running() + roster_deadline(pool_roster(fs_pool(served->fs)));
    while (is_early(served->fs, id, offset) && clock_running() < deadline)
        clock_sleep(MILLISECOND);
    return refresh_write(served->refresh, file, id, offset, size, bytes, flags);
}

void on_write(fuse_req_t request, fuse_ino_t id, const char *bytes, size_t size, off_t offset,
              struct fuse_file_info *file)
{
    struct served *served = served_of(request);
    ssize_t result =
        id_snapshot(id) ? -EROFS : write_in_turn(served, id, bytes, size, offset, file);
    if (id_snapshot(id) || result == -EPERM) {
        refuse_write(request, id, size, offset, (int)result);
        return;
    }

    result = conclude(served, durability_of_write(&served->durability, file), result);
    if (file->writepage) {
        /* The kernel would take a short write of dirty pages for a whole one. */
        result = result >= 0 && (size_t)result < size ? -EIO : result;
        writeback_note_write(&served->writeback, result);
    } else if (result > 0 && file->flags & O_DIRECT) {
        direct_reply(served->direct, request, id, offset, result);
        return;
    } else if (result > 0) {
        trail_note_write(served->trail, id, offset, result);
    }
    reply_written(request, result);
}
