/* Changing the contents of files. New bytes always go to an open stripe, never over old ones. */
#include <fcntl.h>

#include "backend/stripe/frame_rows.h"
#include "backend/stripe/space.h"
#include "fs/compression.h"
#include "fs/data/extent.h"
#include "fs/deletion.h"
#include "fs/internal.h"
#include "fs/protection.h"
#include "fs/tables/snapshot.h"

/* Extents that one transaction writes over. A block has no more, so it is written all or nothing.
 */
#define MOST_OVERWRITTEN BLOCK_BYTES

const struct codec *file_codec(struct fs *fs, const struct inode *inode)
{
    const struct codec *codec = stripes_codec(fs->stripes, inode->code - UINT64_C(1));

    /* Nodes may have been removed since, if nothing was stored in the code. */
    if (codec && (stripes_use_codec(fs->stripes, codec) ||
                  codec->shape->columns <= roster_active_nodes(stripes_roster(fs->stripes), NULL)))
        return codec;
    return stripes_default_codec(fs->stripes);
}

/* Takes at most `budget` extents, and leaves `*start` where the hole ends. */
static int punch(struct fs *fs, struct inode *inode, uint64_t *start, uint64_t end, size_t budget)
{
    int64_t freed = extents_punch(fs->stripes, inode->id, start, MIN(end, inode->size), &budget);
    if (freed < 0)
        return (int)freed;

    inode->mapped = excess(inode->mapped, freed);
    if (*start >= inode->size)
        *start = end;
    return 0;
}

static int note_change(struct fs *fs, struct inode *inode, unsigned flags)
{
    inode->mtime = inode->ctime = inode_now();
    if (flags & WRITE_UNPRIVILEGED)
        inode_drop_privileges(inode);
    return inode_update(fs->catalog, inode);
}

/*
 * Returns how many of the bytes are now the file's, which is short if they lie over too many
 * extents. -EAGAIN if the file's policy has changed since it was `seen`: a conversion may have
 * passed.
 */
static int map(struct fs *fs, const struct inode *seen, uint64_t offset, uint32_t length,
               const struct append *append, unsigned flags)
{
    struct inode inode;
    int result = file_get(fs, seen->id, &inode);
    if (result < 0 || inode.code != seen->code || inode.compression != seen->compression)
        return result < 0 ? result : -EAGAIN;

    if (!(flags & WRITE_APPENDS && offset == inode.size) && (result = may_alter(&inode)) < 0)
        return result;

    uint64_t end = offset;
    result = punch(fs, &inode, &end, offset + length, MOST_OVERWRITTEN);
    for (uint64_t at = offset, i = 0; result == 0 && at < end; at += append->pieces[i++].length) {
        struct extent extent = {seen->id, at, append->pieces[i]};
        extent = extent_within_file(extent, at, end);
        result = extent_add(fs->stripes, &extent);
    }
    inode.mapped += end - offset;
    inode.size = MAX(inode.size, end);
    if (result < 0 || (result = note_change(fs, &inode, flags)) < 0)
        return result;

    for (uint64_t at = offset, i = 0; at < end; at += append->pieces[i++].length)
        packer_note_write(fs->packer, &(struct extent){seen->id, at, append->pieces[i]});
    return (int)(end - offset);
}

/* Returns how many bytes it wrote. */
static int write_once(struct fs *fs, const struct codec *codec, const struct inode *seen,
                      uint64_t offset, uint32_t length, const void *bytes, unsigned flags)
{
    bool aligned = (offset | length) % BLOCK_BYTES == 0;
    unsigned how = (aligned ? APPEND_ALIGNED : 0) | file_compression(seen) * APPEND_LEVEL;
    struct append append;

    int result = cleaner_admit(fs->cleaner, INTENT_GROW);
    if (result == 0)
        result = cleaner_append(fs->cleaner, codec, bytes, length, how, &append);
    if (result != 0)
        return result;

    result = POOL_CHANGE(fs->pool, INTENT_GROW, map(fs, seen, offset, length, &append, flags));
    writer_finish(pool_writer(fs->pool), &append);
    return result;
}

ssize_t fs_write(struct fs *fs, uint64_t id, uint64_t offset, size_t length, const void *bytes,
                 unsigned flags)
{
    struct inode inode = {.id = id, .code = 1}; /* all that is needed, if all have one policy */
    size_t done = 0, stride = length;

    if (id_snapshot(id))
        return -EROFS;
    if (offset > MAX_FILE_BYTES || length > MAX_FILE_BYTES - offset)
        return -EFBIG;
    stripes_note_use(fs->stripes);

    bool policies_differ = stripes_have_several_codes(fs->stripes) || frames_exist(fs->catalog);
    int result = policies_differ ? fs_getattr(fs, id, &inode) : 0;
    while (result >= 0 && done < length) {
        const struct codec *codec = file_codec(fs, &inode);
        uint32_t step = MIN(MIN(length - done, stride), round_down(codec->capacity, BLOCK_BYTES));
        result = write_once(fs, codec, &inode, offset + done, step, (const uint8_t *)bytes + done,
                            flags);
        if (result > 0) {
            done += result;
            stride = 2 * (size_t)result; /* what a short write left over is dead, so offer less */
        } else if (result == -EAGAIN) {
            result = FILE_CHANGE(fs, INTENT_SHRINK, id, file_get(fs, id, &inode));
        }
    }
    return done ? (ssize_t)done : result;
}

/* One transaction of make_hole(), as far as `*reached`. Only the last one grows the file. */
static int extend_hole(struct fs *fs, uint64_t id, uint64_t start, uint64_t end, bool grows,
                       uint64_t *reached)
{
    struct inode inode;
    int result = file_get(fs, id, &inode) ?: start < end ? may_alter(&inode) : 0;
    if (result < 0)
        return result;

    *reached = start;
    if ((result = punch(fs, &inode, reached, end, STEP_BUDGET)) < 0)
        return result;
    if (grows && *reached == end)
        inode.size = MAX(inode.size, end);
    return note_change(fs, &inode, 0);
}

/* Works from `start` upwards. With `grows`, the file then reaches `end` at least. */
static int make_hole(struct fs *fs, uint64_t id, uint64_t start, uint64_t end, bool grows)
{
    for (uint64_t reached = start;; start = reached) {
        extents_prefetch(fs->catalog, id, start, end, STEP_BUDGET);
        int result =
            FILE_CHANGE(fs, INTENT_ALTER, id, extend_hole(fs, id, start, end, grows, &reached));
        if (result < 0 || reached >= end)
            return result;
        deletion_give_way();
    }
}

/* Every write takes new space, so none can be set aside. This only checks that there is enough. */
static int check_room(struct fs *fs, uint64_t id, uint64_t offset, uint64_t length)
{
    struct inode inode;
    int result = fs_getattr(fs, id, &inode);
    if (result < 0)
        return result;

    uint64_t within = MIN(length, excess(inode.size, offset));
    uint64_t needed = length - excess(within, excess(inode.size, inode.mapped));
    const struct codec *codec = file_codec(fs, &inode);
    if (space_for(fs->stripes, codec).available < needed)
        cleaner_await_deletions(fs->cleaner, codec, needed);
    return space_for(fs->stripes, codec).available < needed ? -ENOSPC : 0;
}

int fs_fallocate(struct fs *fs, uint64_t id, int mode, uint64_t offset, uint64_t length)
{
    int kind = mode & ~FALLOC_FL_KEEP_SIZE;
    bool grows = !(mode & FALLOC_FL_KEEP_SIZE);

    if (id_snapshot(id))
        return -EROFS;
    if (kind != 0 && kind != FALLOC_FL_ZERO_RANGE && (kind != FALLOC_FL_PUNCH_HOLE || grows))
        return -EOPNOTSUPP;
    if (length == 0)
        return -EINVAL;
    if (offset > MAX_FILE_BYTES || length > MAX_FILE_BYTES - offset)
        return -EFBIG;

    int result = kind == FALLOC_FL_PUNCH_HOLE ? 0 : check_room(fs, id, offset, length);
    uint64_t end = offset + length;
    return result < 0 ? result : make_hole(fs, id, kind ? offset : end, end, grows);
}
