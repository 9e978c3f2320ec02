/* Reading files, and finding their holes. */
#include <unistd.h>

#include "fs/data/extent.h"
#include "fs/internal.h"

#define SMALL_FILE (4 * MIB) /* reading ahead goes on past its end, into its neighbours */
#define SEEK_BATCH 256
#define MOST_HELPERS 7
#define MOST_PARTS BLOCK_BYTES /* under one hold of the lock. A block has no more */

/* A part of a read. Its stripe is held, so it stays where it is whatever happens to the file. */
struct part {
    struct extent extent;
    struct stripe *stripe;
};

struct reading {
    struct fs *fs;
    struct inode inode;
    uint64_t offset;
    size_t length;
    uint8_t *out;
    ARRAY(struct part) parts;

    atomic_size_t next;
    atomic_int result;
    pthread_mutex_t lock;
    pthread_cond_t finished;
    unsigned helpers;
};

static int get_file(struct fs *fs, uint64_t id, struct inode *out)
{
    int result = inode_get(fs->catalog, id, out);
    if (result < 0 || S_ISREG(out->mode))
        return result;
    return S_ISDIR(out->mode) ? -EISDIR : -EINVAL;
}

/* Shortens the read if it has too many parts. */
static int find_parts(struct reading *reading)
{
    struct fs *fs = reading->fs;
    uint64_t end = reading->offset + reading->length;
    extent_list extents = {0};

    int result =
        extents_of_file(fs->catalog, reading->inode.id, reading->offset, end, MOST_PARTS, &extents);
    if (extents.count == MOST_PARTS)
        reading->length = MIN(extent_end(&extents.items[MOST_PARTS - 1]), end) - reading->offset;
    if (result == 0 && !(reading->parts.items = calloc(extents.count + 1, sizeof(struct part))))
        result = -ENOMEM;
    for (size_t i = 0; result == 0 && i < extents.count; i++) {
        struct part part = {.extent = extent_within_file(extents.items[i], reading->offset, end)};
        if ((result = stripes_get(fs->stripes, part.extent.piece.stripe, &part.stripe)) == 0)
            reading->parts.items[reading->parts.count++] = part;
    }
    free(extents.items);
    return result == -ENOENT ? -EIO : result;
}

static void read_parts(struct reading *reading)
{
    const struct inode *inode = &reading->inode;

    for (size_t i; reading->result == 0 && (i = reading->next++) < reading->parts.count;) {
        const struct part *part = &reading->parts.items[i];
        const struct extent *extent = &part->extent;
        struct read_hint hint = {inode->id, extent->offset,
                                 inode->size < SMALL_FILE ? UINT64_MAX
                                                          : inode->size - extent_end(extent)};
        int result = reader_read(pool_reader(reading->fs->pool), part->stripe,
                                 extent->piece.position, extent->piece.length,
                                 reading->out + (extent->offset - reading->offset), &hint);
        if (result < 0)
            reading->result = result;
    }
}

static void help(void *argument)
{
    struct reading *reading = argument;

    read_parts(reading);
    pthread_mutex_lock(&reading->lock);
    reading->helpers--;
    pthread_cond_signal(&reading->finished);
    pthread_mutex_unlock(&reading->lock);
}

/* A file that was overwritten here and there is scattered, so its parts are read side by side. */
static int read_all_parts(struct reading *reading)
{
    struct job jobs[MOST_HELPERS];
    unsigned helpers = reading->helpers = MIN(reading->parts.count / 4, MOST_HELPERS);

    for (unsigned i = 0; i < helpers; i++) {
        jobs[i] = (struct job){.run = help, .argument = reading};
        background_run(&jobs[i]);
    }
    read_parts(reading);

    pthread_mutex_lock(&reading->lock);
    while (reading->helpers)
        pthread_cond_wait(&reading->finished, &reading->lock);
    pthread_mutex_unlock(&reading->lock);
    return reading->result;
}

static void fill_holes(const struct reading *reading)
{
    size_t filled = 0;

    for (size_t i = 0; i < reading->parts.count; i++) {
        const struct extent *extent = &reading->parts.items[i].extent;
        memset(reading->out + filled, 0, excess(extent->offset - reading->offset, filled));
        filled = extent_end(extent) - reading->offset;
    }
    memset(reading->out + filled, 0, reading->length - filled);
}

/* Returns how many bytes it read: 0 at the end of the file. Fills in the inode with its id. */
static ssize_t read_once(struct fs *fs, struct inode *inode, uint64_t offset, size_t length,
                         uint8_t *out)
{
    struct reading reading = {.fs = fs,
                              .offset = offset,
                              .out = out,
                              .lock = PTHREAD_MUTEX_INITIALIZER,
                              .finished = PTHREAD_COND_INITIALIZER};

    catalog_lock(fs->catalog);
    int result = get_file(fs, inode->id, &reading.inode);
    reading.length = MIN(length, excess(reading.inode.size, offset));
    if (result == 0 && reading.length)
        result = find_parts(&reading);
    catalog_unlock(fs->catalog);

    if (result == 0) {
        fill_holes(&reading);
        result = read_all_parts(&reading);
    }
    for (size_t i = 0; i < reading.parts.count; i++)
        stripe_release(reading.parts.items[i].stripe);
    free(reading.parts.items);
    *inode = reading.inode;
    return result < 0 ? result : (ssize_t)reading.length;
}

ssize_t fs_read(struct fs *fs, uint64_t id, uint64_t offset, size_t length, void *out,
                unsigned flags)
{
    struct inode inode = {.id = id};
    size_t done = 0;

    stripes_note_use(fs->stripes);
    do {
        ssize_t step = read_once(fs, &inode, offset + done, length - done, (uint8_t *)out + done);
        if (step < 0)
            return step;
        done += step;
    } while (done < MIN(length, excess(inode.size, offset)));

    defragger_note_read(fs->defragger, &inode, offset, done);
    if (!(flags & READ_NO_ATIME) && atime_is_due(fs, &inode))
        atime_update(fs, id);
    return (ssize_t)done;
}

/* Moves `*offset` towards the next data or hole. 1 if it is there, and 0 if it has to go on. */
static int seek_step(struct fs *fs, const struct inode *inode, uint64_t *offset, int whence)
{
    size_t most = whence == SEEK_DATA ? 1 : SEEK_BATCH, passed = 0;
    extent_list list = {0};

    int result = extents_of_file(fs->catalog, inode->id, *offset, inode->size, most, &list);
    if (result == 0 && whence == SEEK_DATA) {
        result = list.count ? 1 : -ENXIO;
        *offset = list.count ? MAX(*offset, list.items[0].offset) : *offset;
    } else if (result == 0) {
        for (; passed < list.count && list.items[passed].offset <= *offset; passed++)
            *offset = MIN(extent_end(&list.items[passed]), inode->size);
        result = passed < most || *offset == inode->size;
    }
    free(list.items);
    return result;
}

int64_t file_seek(struct fs *fs, uint64_t id, uint64_t offset, int whence, uint64_t limit)
{
    int result = whence == SEEK_DATA || whence == SEEK_HOLE ? 0 : -EINVAL;

    while (result == 0) {
        struct inode inode = {0};
        catalog_lock(fs->catalog);
        result = get_file(fs, id, &inode);
        bool dense = inode.mapped == inode.size && !(inode.flags & INODE_TRIMMING);
        inode.size = MIN(inode.size, limit);
        if (result == 0 && offset >= inode.size)
            result = -ENXIO;
        if (result == 0 && dense) {
            offset = whence == SEEK_DATA ? offset : inode.size;
            result = 1;
        }
        if (result == 0)
            result = seek_step(fs, &inode, &offset, whence);
        catalog_unlock(fs->catalog);
    }
    return result < 0 ? result : (int64_t)offset;
}

int64_t fs_seek(struct fs *fs, uint64_t id, uint64_t offset, int whence)
{
    return file_seek(fs, id, offset, whence, MAX_FILE_BYTES);
}
