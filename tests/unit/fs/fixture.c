#include "tests/unit/fs/fixture.h"

#include <stdlib.h>
#include <sys/stat.h>

struct fs *open_defaults(struct rack *rack)
{
    struct fs_options options = rig_options();
    return rig_open(rack, &options);
}

uint8_t *contents_of(uint64_t id, size_t size)
{
    struct dice dice = {id};
    uint64_t *words = zeroed(size / 8 + 1, 8);

    for (size_t i = 0; i <= size / 8; i++)
        words[i] = roll(&dice);
    return (uint8_t *)words;
}

static uint64_t make(struct fs *fs, uint64_t parent, const char *name, uint32_t mode)
{
    struct inode inode;

    must(fs_make(fs, parent, name, &(struct creation){.mode = mode}, &inode));
    fs_forget(fs, inode.id, 1);
    return inode.id;
}

uint64_t make_file(struct fs *fs, uint64_t parent, const char *name, size_t size)
{
    uint64_t id = make(fs, parent, name, S_IFREG | 0644);
    uint8_t *bytes = contents_of(id, size);

    ssize_t written = fs_write(fs, id, 0, size, bytes, 0);
    expect(written == (ssize_t)size, "writing %s gave %zd", name, written);
    free(bytes);
    return id;
}

uint64_t make_directory(struct fs *fs, uint64_t parent, const char *name)
{
    return make(fs, parent, name, S_IFDIR | 0755);
}

void expect_range(struct fs *fs, uint64_t id, uint64_t offset, size_t length)
{
    uint8_t *right = contents_of(id, offset + length), *found = zeroed(length, 1);

    ssize_t count = fs_read(fs, id, offset, length, found, READ_NO_ATIME);
    expect(count == (ssize_t)length, "reading inode %ju gave %zd", (uintmax_t)id, count);
    expect(memcmp(found, right + offset, length) == 0, "inode %ju has changed", (uintmax_t)id);
    free(right);
    free(found);
}

void expect_file(struct fs *fs, uint64_t id, size_t size)
{
    struct inode inode;

    must(fs_getattr(fs, id, &inode));
    expect(inode.size == size, "inode %ju has %ju bytes", (uintmax_t)id, (uintmax_t)inode.size);
    expect_range(fs, id, 0, size);
}

void run_sql(struct fs *fs, const char *sql)
{
    struct catalog *catalog = pool_catalog(fs_pool(fs));

    must(catalog_begin(catalog));
    must(catalog_end(catalog, catalog_script(catalog, sql)));
}

int64_t ask_catalog(struct fs *fs, const char *sql)
{
    struct catalog *catalog = pool_catalog(fs_pool(fs));
    int64_t number = 0;

    catalog_lock(catalog);
    must(catalog_get(catalog, sql, NO_ARGS, &number));
    catalog_unlock(catalog);
    return number;
}

struct spot find_column(struct fs *fs, uint64_t stripe, unsigned column)
{
    struct stripe *found;

    must(stripes_fetch(pool_stripes(fs_pool(fs)), stripe, &found));
    struct place place = found->columns[column].place;
    stripe_release(found);
    return (struct spot){place.node, slot_offset(pool_roster(fs_pool(fs)), place.slot)};
}

void flip_block(struct rack *rack, unsigned bay, uint64_t offset)
{
    uint8_t block[BLOCK_BYTES];

    disk_read(rack, bay, offset, sizeof block, block);
    block[40] ^= 1;
    disk_write(rack, bay, offset, sizeof block, block);
}

void spoil_stripe(struct rack *rack, struct fs *fs, uint64_t stripe, unsigned columns,
                  uint64_t offset)
{
    for (unsigned column = 0; column < columns; column++) {
        struct spot spot = find_column(fs, stripe, column);
        flip_block(rack, spot.bay, spot.offset + offset);
    }
}

void spoil_text(struct rack *rack, const char *text, unsigned most)
{
    uint8_t block[BLOCK_BYTES];
    unsigned disks = 0;

    for (unsigned bay = 0; disks < most && disk_condition(rack, bay) != DISK_ABSENT; bay++) {
        bool any = false;
        for (uint64_t offset = 0; offset < SMALL_DISK; offset += sizeof block) {
            disk_read(rack, bay, offset, sizeof block, block);
            uint8_t *found = memmem(block, sizeof block, text, strlen(text));
            if (!found)
                continue;
            *found ^= 1;
            disk_write(rack, bay, offset, sizeof block, block);
            any = true;
        }
        disks += any;
    }
    expect(disks, "no disk holds '%s'", text);
}

void expect_clean(struct rack *rack)
{
    struct error error;
    expect(rig_fsck(rack, 0, &error) == 0, "%s", error.text);
}

void close_clean(struct rack *rack, struct fs *fs)
{
    must(fs_close(fs));
    expect_clean(rack);
    rack_free(rack);
}
