/* Copying between files. Those that have one policy share the bytes, and the others get their own.
 */
#include <unistd.h>

#include "fs/data/shares.h"
#include "fs/deletion.h"
#include "fs/internal.h"
#include "fs/protection.h"
#include "fs/tables/snapshot.h"

#define COPY_STEP MIB
#define MOST_COPIED (256 * MIB) /* by one call, during which the kernel keeps the file locked */
#define SHARE_BATCH 256

struct copy {
    struct fs *fs;
    uint64_t from, from_offset, to, to_offset;
    size_t length;

    /* What the last step found. */
    struct inode source;
    bool same_policy;
};

/*
 * Makes a hole in the target, up to where `end` is in the source, and moves `*done` there. It stops
 * short if the budget runs out.
 */
static int clear(const struct copy *copy, struct inode *target, uint64_t *done, uint64_t end,
                 size_t *budget)
{
    uint64_t at = copy->to_offset + *done, stop = copy->to_offset + (end - copy->from_offset);
    int64_t freed = extents_punch(copy->fs->stripes, target->id, &at, stop, budget);
    if (freed < 0)
        return (int)freed;

    target->mapped = excess(target->mapped, freed);
    *done = at - copy->to_offset;
    return 0;
}

/* An extent of the source, and the hole before it. What has been cleared of it is always mapped. */
static int share(const struct copy *copy, struct inode *target, uint64_t *done,
                 struct extent extent, size_t *budget)
{
    int result = clear(copy, target, done, extent_end(&extent), budget);
    if (result < 0 || copy->from_offset + *done <= extent.offset)
        return result;

    extent = extent_within_file(extent, 0, copy->from_offset + *done);
    extent.inode = target->id;
    extent.offset += copy->to_offset - copy->from_offset;
    target->mapped += extent.piece.length;
    return extent_share(copy->fs->stripes, &extent, budget);
}

/* Up to `end` in the source. Returns how many bytes it has done. */
static int share_batch(const struct copy *copy, struct inode *target, uint64_t end)
{
    struct catalog *catalog = copy->fs->catalog;
    bool may_share = copy->same_policy && shares_exist(catalog);
    size_t most = may_share ? MAX(SHARE_BATCH >> MIN(catalog_misses(catalog), 8), 1) : 1;
    size_t budget = STEP_BUDGET;
    extent_list list = {0};
    uint64_t done = 0;

    int result = extents_of_file(catalog, copy->from, copy->from_offset, end, most, &list);
    if (list.count == most)
        end = MIN(end, may_share ? extent_end(&list.items[most - 1])
                                 : MAX(list.items->offset, copy->from_offset));
    for (size_t i = 0; may_share && result == 0 && i < list.count && budget; i++)
        result = share(copy, target, &done,
                       extent_within_file(list.items[i], copy->from_offset, end), &budget);
    if (result == 0)
        result = clear(copy, target, &done, end, &budget);
    free(list.items);
    return result < 0 ? result : (int)done;
}

/*
 * One transaction, which takes the source's holes and whatever it may share. Returns how many bytes
 * that makes: 0 at the end of the source, or at bytes that it may not share.
 */
static int share_step(struct copy *copy)
{
    struct fs *fs = copy->fs;
    struct inode target, *source = &copy->source;

    int result = file_get(fs, copy->to, &target) ?: may_alter(&target);
    if (result < 0 || (result = inode_get(fs->catalog, copy->from, source)) < 0)
        return result;
    if (!S_ISREG(source->mode))
        return S_ISDIR(source->mode) ? -EISDIR : -EINVAL;
    if (copy->from_offset >= source->size)
        return 0;

    copy->same_policy = file_codec(fs, source) == file_codec(fs, &target) &&
                        file_compression(source) == file_compression(&target);
    int done = share_batch(copy, &target, MIN(copy->from_offset + copy->length, source->size));
    if (done <= 0)
        return done;

    target.size = MAX(target.size, copy->to_offset + done);
    target.mtime = target.ctime = inode_now();
    return inode_update(fs->catalog, &target) ?: done;
}

/* Some of the data at the source's offset. */
static ssize_t copy_bytes(const struct copy *copy)
{
    struct fs *fs = copy->fs;
    int64_t hole = file_seek(fs, copy->from, copy->from_offset, SEEK_HOLE,
                             copy->from_offset + MIN(copy->length, COPY_STEP));
    if (hole < 0)
        return hole == -ENXIO ? 0 : hole;
    struct buffer *buffer = buffer_new(COPY_STEP);
    if (!buffer)
        return -ENOMEM;

    /* If the data has just become a hole, one byte of that will do. */
    ssize_t result = fs_read(fs, copy->from, copy->from_offset, MAX(hole - copy->from_offset, 1),
                             buffer->data, READ_NO_ATIME);
    if (result > 0)
        result = fs_write(fs, copy->to, copy->to_offset, result, buffer->data, 0);
    buffer_release(buffer);
    return result;
}

/* Returns how many bytes it has done: 0 at the end of the source. */
static ssize_t copy_step(struct copy *copy)
{
    struct fs *fs = copy->fs;

    for (;;) {
        int result = FILE_CHANGE(fs, INTENT_GROW, copy->to, share_step(copy));
        if (result != 0 || copy->from_offset >= copy->source.size)
            return result;
        if (!copy->same_policy)
            return copy_bytes(copy);
        if ((result = FS_CHANGE(fs, INTENT_GROW, shares_create(fs->catalog))) < 0)
            return result;
    }
}

ssize_t fs_copy_part(struct fs *fs, uint64_t from, uint64_t from_offset, uint64_t to,
                     uint64_t to_offset, size_t length)
{
    if (id_snapshot(to))
        return -EROFS;
    if (to_offset > MAX_FILE_BYTES)
        return -EFBIG;

    length = MIN(MIN(length, MOST_COPIED), MAX_FILE_BYTES - to_offset);
    struct copy copy = {fs, from, from_offset, to, to_offset, .length = length};
    stripes_note_use(fs->stripes);
    ssize_t done = length ? copy_step(&copy) : 0;
    if (done > 0 && !id_snapshot(from) && atime_is_due(fs, &copy.source))
        atime_update(fs, from);
    return done;
}

ssize_t fs_copy_range(struct fs *fs, uint64_t from, uint64_t from_offset, uint64_t to,
                      uint64_t to_offset, size_t length)
{
    length = MIN(length, MOST_COPIED);
    for (size_t done = 0;;) {
        ssize_t part =
            fs_copy_part(fs, from, from_offset + done, to, to_offset + done, length - done);
        if (part <= 0)
            return done ? (ssize_t)done : part;
        if ((done += part) == length)
            return (ssize_t)done;
    }
}
