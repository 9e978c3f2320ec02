/*
 * Fills an empty pool for the benchmark, far faster than a mount could.
 *
 *   populate files COUNT NODE...     small files with random names, a thousand to a directory
 *   populate stripes COUNT NODE...   full stripes, of which only the catalog's rows are written
 */
#include <stdio.h>

#include "fs/data/extent.h"
#include "fs/fs.h"
#include "fs/tables/entry.h"
#include "tests/support/harness.h"

#define FILE_BYTES 105
#define FILES_PER_DIRECTORY 1000
#define STRIPES_PER_FILE 128

/* These come first and are written, though short, so that a scrub or repair has work to start on.
 */
#define REAL_STRIPES 256
#define REAL_BYTES MIB

static struct inode make(struct fs *fs, uint64_t number, uint32_t mode)
{
    struct inode inode;
    char name[24];

    snprintf(name, sizeof name, "%ju", (uintmax_t)number);
    must(fs_make(fs, ROOT_INODE, name, &(struct creation){.mode = mode}, &inode));
    fs_forget(fs, inode.id, 1);
    return inode;
}

static void add_file(struct stripes *stripes, const struct inode *directory, struct piece piece,
                     struct dice *dice)
{
    struct inode file = {.generation = directory->generation,
                         .mode = S_IFREG | 0644,
                         .links = 1,
                         .code = stripes_default_codec(stripes)->id + 1,
                         .size = piece.length,
                         .mapped = piece.length,
                         .parent = directory->id};
    char name[24];

    file.atime = file.mtime = file.ctime = inode_now();
    snprintf(name, sizeof name, "%016jx", (uintmax_t)roll(dice));
    must(inode_insert(stripes_catalog(stripes), &file));
    must(entry_add(stripes_catalog(stripes), directory->id, name, file.id));
    must(extent_add(stripes, &(struct extent){file.id, 0, piece}));
}

/* In one transaction. A file at the end of a stripe is cut short there. */
static void fill_directory(struct pool *pool, const struct inode *directory, unsigned count,
                           struct dice *dice)
{
    static uint64_t bytes[FILES_PER_DIRECTORY * FILE_BYTES / 8];
    struct stripes *stripes = pool_stripes(pool);
    struct append append;

    for (size_t i = 0; i < LENGTH(bytes); i++)
        bytes[i] = roll(dice);
    must(writer_append(pool_writer(pool), stripes_default_codec(stripes), bytes, count * FILE_BYTES,
                       0, &append));
    must(catalog_begin(stripes_catalog(stripes)));
    for (struct piece *left = append.pieces; count; count--) {
        struct piece piece = {left->stripe, left->position, MIN(left->length, FILE_BYTES)};
        add_file(stripes, directory, piece, dice);
        left->position += piece.length;
        left->length -= piece.length;
        left += left->length == 0;
    }
    must(catalog_end(stripes_catalog(stripes), 0));
    writer_finish(pool_writer(pool), &append);
}

static void add_files(struct fs *fs, uint64_t count)
{
    struct dice dice = {1};

    for (uint64_t done = 0; done < count; done += FILES_PER_DIRECTORY) {
        struct inode directory = make(fs, done, S_IFDIR | 0755);
        fill_directory(fs_pool(fs), &directory, MIN(count - done, FILES_PER_DIRECTORY), &dice);
    }
}

/* Records a stripe as sealed, in slots that nothing is written to, and returns its bytes. */
static struct piece invent_stripe(struct stripes *stripes, unsigned turn, struct dice *dice)
{
    const struct codec *codec = stripes_default_codec(stripes);
    struct stripe *stripe = stripe_new(stripes_roster(stripes), codec, 0);
    struct place places[CODE_MAX_COLUMNS];
    unsigned lives[CODE_MAX_COLUMNS];

    expect(stripe, "out of memory");
    must(slots_place_stripe(stripes_roster(stripes), codec->code, turn, places));
    stripe->length = stripe->stored = codec->capacity;
    stripe->symbol_bytes = codec->symbol_bytes;
    stripe->salt = roll(dice);
    for (unsigned i = 0; i < codec->shape->columns; i++) {
        stripe->columns[i].place = places[i];
        stripe->columns[i].hash = roll(dice);
        lives[i] = node_life(stripes_roster(stripes), places[i].node);
    }
    must(stripes_open(stripes, stripe));
    must(stripes_seal(stripes, stripe, lives));

    struct piece piece = {stripe->id, 0, stripe->length};
    stripe_release(stripe);
    return piece;
}

static void extend(struct stripes *stripes, struct inode *file, struct piece piece)
{
    must(catalog_begin(stripes_catalog(stripes)));
    must(extent_add(stripes, &(struct extent){file->id, file->size, piece}));
    file->mapped = file->size += piece.length;
    must(catalog_end(stripes_catalog(stripes), inode_update(stripes_catalog(stripes), file)));
}

static void add_stripes(struct fs *fs, uint64_t count)
{
    static const uint8_t ZEROS[REAL_BYTES];
    struct stripes *stripes = pool_stripes(fs_pool(fs));
    struct inode file = make(fs, 0, S_IFREG | 0644);
    struct dice dice = {1};
    uint64_t done = 0;

    for (; done < MIN(count, REAL_STRIPES); done++) {
        must(fs_write(fs, file.id, done * REAL_BYTES, REAL_BYTES, ZEROS, 0));
        must(pool_checkpoint(fs_pool(fs)));
    }
    for (; done < count; done++) {
        if (done % STRIPES_PER_FILE == 0)
            file = make(fs, done, S_IFREG | 0644);
        extend(stripes, &file, invent_stripe(stripes, done, &dice));
    }
}

int main(int argc, char **argv)
{
    if (argc < 4 || (strcmp(argv[1], "files") != 0 && strcmp(argv[1], "stripes") != 0)) {
        fputs("Usage: populate files|stripes COUNT NODE...\n", stderr);
        return 2;
    }

    struct error error;
    struct fs *fs;
    expect(fs_open((const char *const *)argv + 3, argc - 3, &(struct fs_options){0}, &fs, &error) ==
               0,
           "%s", error.text);
    (strcmp(argv[1], "files") == 0 ? add_files : add_stripes)(fs, strtoull(argv[2], NULL, 10));
    must(fs_close(fs));
    return 0;
}
