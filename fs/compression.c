#include "fs/compression.h"

#include <stdio.h>
#include <sys/xattr.h>

#include "fs/internal.h"

struct level_name compression_name(unsigned level)
{
    struct level_name name = {"none"};

    if (level)
        snprintf(name.text, sizeof name.text, "zstd:%u", level);
    return name;
}

int compression_parse(const char *name, unsigned *level, struct error *error)
{
    *level = DEFAULT_LEVEL;
    if (strcmp(name, "zstd") == 0)
        return 0;
    for (*level = 0; *level <= MOST_LEVEL; ++*level)
        if (strcmp(name, compression_name(*level).text) == 0)
            return 0;
    return fail(error, -EINVAL,
                "compression is none, zstd, or zstd:LEVEL with a level from 1 to %d", MOST_LEVEL);
}

static uint32_t stored_form(const struct inode *inode, unsigned level)
{
    if (level == LEVEL_INHERITED)
        return 0;
    return level == 0 && S_ISDIR(inode->mode) ? INODE_UNCOMPRESSED : level;
}

static int update_level(struct fs *fs, uint64_t id, unsigned level)
{
    struct inode inode;
    int result = inode_get(fs->catalog, id, &inode);
    if (result < 0 || inode.compression == stored_form(&inode, level))
        return result;
    if (!S_ISDIR(inode.mode) && !S_ISREG(inode.mode))
        return -EPERM;

    inode.compression = stored_form(&inode, level);
    result = level && level != LEVEL_INHERITED ? frames_prepare(fs->catalog) : 0;
    return result < 0 ? result : inode_update(fs->catalog, &inode);
}

int compression_set(struct fs *fs, uint64_t id, unsigned level)
{
    return FS_CHANGE(fs, INTENT_ALTER, update_level(fs, id, level));
}

int compression_set_xattr(struct fs *fs, uint64_t id, const void *value, size_t length,
                          unsigned flags)
{
    struct level_name name = {""};
    unsigned level;

    if (flags & XATTR_CREATE)
        return -EEXIST;
    if (length == 0 || length >= sizeof name.text)
        return -EINVAL;
    memcpy(name.text, value, length);
    return compression_parse(name.text, &level, NULL) ?: compression_set(fs, id, level);
}

int64_t compression_saving(struct fs *fs, uint64_t deadline)
{
    struct frame_totals totals;

    if (frames_exist(fs->catalog) &&
        CATALOG_LOCKED_UNTIL(fs->catalog, deadline, frames_totals(fs->catalog, &totals)) == 0)
        fs->last_saving = totals.live - totals.charge;
    return fs->last_saving;
}
