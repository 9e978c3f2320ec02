#include "fs/fuse/holes.h"

#include <unistd.h>

struct file {
    struct fs *fs;
    struct mapped *mapped;
    fuse_ino_t id;
    uint64_t size;
};

static int64_t stored_block(const struct file *file, uint64_t from)
{
    int64_t data = fs_seek(file->fs, file->id, from, SEEK_DATA);
    return data < 0 ? data : (int64_t)round_down(data, BLOCK_BYTES);
}

/* Nothing is called a hole until its mapped pages are in. Failing that, it is called data. */
static int64_t data_block(const struct file *file, uint64_t from)
{
    int64_t data = stored_block(file, from);

    if (data == (int64_t)from || (data < 0 && data != -ENXIO))
        return data;
    if (!mapped_collect(file->mapped, file->id, (off_t)from, data < 0 ? 0 : data - (off_t)from))
        return (int64_t)from;
    return stored_block(file, from);
}

/* The end of the file counts as a hole. */
static int64_t empty_block(const struct file *file, uint64_t from)
{
    while (from < file->size) {
        int64_t hole = fs_seek(file->fs, file->id, from, SEEK_HOLE);
        if (hole < 0)
            return hole;

        uint64_t block = round_up(hole, BLOCK_BYTES);
        if (block >= file->size)
            break;
        int64_t data = data_block(file, block);
        if (data != (int64_t)block)
            return data < 0 && data != -ENXIO ? data : (int64_t)block;
        from = block + BLOCK_BYTES;
    }
    return (int64_t)file->size;
}

int64_t holes_seek(struct fs *fs, struct mapped *mapped, fuse_ino_t id, uint64_t offset, int whence)
{
    struct inode inode;
    int result = fs_getattr(fs, id, &inode);
    if (result < 0)
        return result;
    if (offset >= inode.size)
        return -ENXIO;

    struct file file = {fs, mapped, id, inode.size};
    uint64_t from = round_down(offset, BLOCK_BYTES);
    int64_t found = whence == SEEK_DATA ? data_block(&file, from) : empty_block(&file, from);
    return found < 0 ? found : MAX(found, (int64_t)offset);
}
