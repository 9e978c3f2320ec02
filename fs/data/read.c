/* Reading files, and finding their holes. */
#include <unistd.h>

#include "fs/data/gather.h"
#include "fs/internal.h"

#define SEEK_BATCH 256
#define MANY_PARTS 4
#define MOST_PARTS BLOCK_BYTES /* under one hold of the lock. A block has no more */

struct reading {
    struct fs *fs;
    struct inode inode;
    uint64_t offset;
    size_t length;
    uint8_t *out;

    /* Each part's stripe is held, so it stays where it is whatever happens to the file. */
    extent_list parts;
    ARRAY(struct stripe *) stripes;
};

static int get_file(struct fs *fs, uint64_t id, struct inode *out)
{
    int result = inode_get(fs->catalog, id, out);
    if (result < 0 || S_ISREG(out->mode))
        return result;
    return S_ISDIR(out->mode) ? -EISDIR : -EINVAL;
}

static void release_stripes(struct reading *reading)
{
    while (reading->stripes.count)
        stripe_release(reading->stripes.items[--reading->stripes.count]);
}

static int hold_stripes(struct reading *reading)
{
    int result = array_reserve(&reading->stripes, reading->parts.count);

    for (size_t i = 0; result == 0 && i < reading->parts.count; i++) {
        result = stripes_get(reading->fs->stripes, reading->parts.items[i].piece.stripe,
                             &reading->stripes.items[i]);
        reading->stripes.count += result == 0;
    }
    if (result < 0)
        release_stripes(reading);
    return result == -ENOENT ? -EIO : result;
}

/* With the lock held. Shortens the read at the end of the file, or if it has too many parts. */
static int find_parts(struct reading *reading, uint64_t id, size_t length)
{
    extent_list *parts = &reading->parts;
    int result = get_file(reading->fs, id, &reading->inode);
    if (result < 0)
        return result;

    uint64_t start = reading->offset, end = start + MIN(length, excess(reading->inode.size, start));
    parts->count = reading->length = 0;
    if (start == end)
        return 0;
    if ((result = extents_of_file(reading->fs->catalog, id, start, end, MOST_PARTS, parts)) < 0)
        return result;

    if (parts->count == MOST_PARTS)
        end = MIN(extent_end(&parts->items[MOST_PARTS - 1]), end);
    reading->length = end - start;
    for (size_t i = 0; i < parts->count; i++)
        parts->items[i] = extent_within_file(parts->items[i], start, end);
    return hold_stripes(reading);
}

static unsigned presence_of(const struct reading *reading)
{
    unsigned presence = 0;

    for (size_t i = 0; i < reading->parts.count; i++) {
        struct piece piece = reading->parts.items[i].piece;
        if (!reading->stripes.items[i]->memory)
            presence |= chunks_find(reading->fs->ahead.chunks, &piece);
    }
    return presence;
}

static void read_ahead(const struct reading *reading)
{
    const struct ahead *ahead = &reading->fs->ahead;
    const extent_list *parts = &reading->parts;
    struct access access = {&reading->inode, reading->offset, reading->offset + reading->length,
                            presence_of(reading)};

    if (reading->inode.size < SMALL_FILE && parts->count && !reading->stripes.items[0]->memory)
        neighbours_visit(ahead->neighbours, &access, reading->stripes.items[0],
                         parts->items[0].piece);
    streams_follow(ahead->streams, &access);

    /* A file that was overwritten here and there is scattered, so its parts are read together. */
    if (parts->count >= MANY_PARTS && access.presence & CHUNK_ABSENT) {
        struct gathering gathering = {.stripes = reading->fs->stripes, .chunks = ahead->chunks};
        gather(&gathering, parts->items, parts->count, SPARE_BYTES);
    }
}

static int read_parts(const struct reading *reading)
{
    for (size_t i = 0; i < reading->parts.count; i++) {
        const struct extent *part = &reading->parts.items[i];
        int result = chunks_read(reading->fs->ahead.chunks, reading->stripes.items[i], part->piece,
                                 reading->out + (part->offset - reading->offset));
        if (result < 0)
            return result;
    }
    return 0;
}

static void fill_holes(const struct reading *reading)
{
    size_t filled = 0;

    for (size_t i = 0; i < reading->parts.count; i++) {
        const struct extent *extent = &reading->parts.items[i];
        memset(reading->out + filled, 0, excess(extent->offset - reading->offset, filled));
        filled = extent_end(extent) - reading->offset;
    }
    memset(reading->out + filled, 0, reading->length - filled);
}

/* Returns how many bytes it read: 0 at the end of the file. Fills in the inode with its id. */
static ssize_t read_once(struct fs *fs, struct inode *inode, uint64_t offset, size_t length,
                         uint8_t *out)
{
    struct reading reading = {.fs = fs, .offset = offset, .out = out};

    int result = CATALOG_LOCKED(fs->catalog, find_parts(&reading, inode->id, length));
    if (result == 0 && reading.length) {
        read_ahead(&reading);
        fill_holes(&reading);
        result = read_parts(&reading);
    }
    release_stripes(&reading);
    free(reading.stripes.items);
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

/* With the lock held. As seek_step(). */
static int seek_in(struct fs *fs, uint64_t id, uint64_t *offset, int whence, uint64_t limit)
{
    struct inode inode;
    int result = get_file(fs, id, &inode);
    if (result < 0)
        return result;

    bool dense = inode.mapped == inode.size && !(inode.flags & INODE_TRIMMING);
    inode.size = MIN(inode.size, limit);
    if (*offset >= inode.size)
        return -ENXIO;
    if (!dense)
        return seek_step(fs, &inode, offset, whence);
    *offset = whence == SEEK_DATA ? *offset : inode.size;
    return 1;
}

int64_t file_seek(struct fs *fs, uint64_t id, uint64_t offset, int whence, uint64_t limit)
{
    int result = whence == SEEK_DATA || whence == SEEK_HOLE ? 0 : -EINVAL;

    while (result == 0)
        result = CATALOG_LOCKED(fs->catalog, seek_in(fs, id, &offset, whence, limit));
    return result < 0 ? result : (int64_t)offset;
}

int64_t fs_seek(struct fs *fs, uint64_t id, uint64_t offset, int whence)
{
    return file_seek(fs, id, offset, whence, MAX_FILE_BYTES);
}
