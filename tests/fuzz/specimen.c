#include "tests/fuzz/specimen.h"

#include <stdio.h>
#include <sys/stat.h>

#include "fs/control/status.h"

#define MOST_INODES 16

static uint8_t scratch[128 * KIB];

static uint64_t make(struct fs *fs, uint64_t parent, const char *name, uint32_t mode)
{
    struct inode inode;

    must(fs_make(fs, parent, name, &(struct creation){.mode = mode, .target = "a/b"}, &inode));
    fs_forget(fs, inode.id, 1);
    return inode.id;
}

static void populate(struct fs *fs, const char *name)
{
    uint64_t directory = make(fs, ROOT_INODE, name, S_IFDIR | 0755);
    uint64_t file = make(fs, directory, "file", S_IFREG | 0644);

    memset(scratch, *name, sizeof scratch);
    make(fs, directory, "link", S_IFLNK | 0777);
    make(fs, directory, "gone", S_IFIFO | 0600);
    must(fs_write(fs, file, 0, 9000, scratch, 0));
    must(fs_sync(fs, false));
    must(fs_write(fs, file, 20000, 100, scratch, 0));
    must(fs_setxattr(fs, file, "user.a", scratch, 50, 0));
    must(fs_unlink(fs, directory, "gone", false));
    must(fs_sync(fs, false));
}

const struct specimen *specimen_get(void)
{
    static struct specimen specimen;
    struct fs_options options = rig_options();
    struct labels labels;
    struct store *store;

    if (specimen.rack)
        return &specimen;
    specimen.rack = rig_create("rs:2+1", SPECIMEN_DISKS, SMALL_DISK);
    struct fs *fs = rig_open(specimen.rack, &options);
    populate(fs, "sealed");
    if (WITH_LEDGER)
        must(ledger_begin(pages_ledger(pool_pages(fs_pool(fs))), 2));
    must(pool_checkpoint(fs_pool(fs)));
    populate(fs, "open");
    fs_abandon(fs);

    must(rack_open(rack_path(specimen.rack, 0), STORE_READ, &store, NULL));
    must(labels_read(store, NEVER, &labels, NULL));
    store_release(store);
    specimen.label = labels.label;
    specimen.envelope = labels.newest;
    must(root_decode(&specimen.envelope, &specimen.label, NULL, &specimen.root));
    return &specimen;
}

struct input input_from(const uint8_t *data, size_t size)
{
    struct input input = {.patches = wire_over(data, size)};

    input.choices = wire_get(&input.patches, 1);
    return input;
}

void input_patch(struct input input, size_t whole, size_t at, uint8_t *part, size_t length)
{
    for (;;) {
        size_t offset = wire_get(&input.patches, 3) % whole;
        size_t count = wire_get(&input.patches, 1) % 16 + 1;
        const uint8_t *bytes = wire_span(&input.patches, count);
        if (!bytes)
            return;
        for (size_t i = 0; i < count; i++)
            if (offset + i >= at && offset + i < at + length)
                part[offset + i - at] = bytes[i];
    }
}

void specimen_plant_root(struct rack *rack, const struct envelope *envelope)
{
    for (unsigned i = 0; i < 4 * SPECIMEN_DISKS; i++) {
        struct io io = envelope_write(envelope, SMALL_DISK, i % 2, i / 2 % 2);
        disk_write(rack, i / 4, io.offset, io.length, io.data);
    }
}

uint64_t specimen_offset(const struct mirror *mirror, unsigned copy, uint32_t block)
{
    uint64_t slot_bytes = slot_bytes_for(specimen_get()->label.column_bytes);
    return LABEL_BYTES + mirror->places[copy].slot * slot_bytes + (uint64_t)block * BLOCK_BYTES;
}

static bool take_entry(void *left, const char *name, uint64_t cookie, const struct inode *inode)
{
    (void)cookie, (void)inode;
    expect(strlen(name) <= NAME_MAX, "a name is too long");
    return --*(int *)left > 0;
}

static void read_everything(struct fs *fs)
{
    struct inode inode;

    for (uint64_t id = ROOT_INODE; id < MOST_INODES; id++) {
        if (fs_getattr(fs, id, &inode) < 0)
            continue;
        fs_lookup(fs, id, "file", &inode);
        fs_readdir(fs, id, 0, &(struct listing){take_entry, &(int){100}, true});
        fs_read(fs, id, 0, sizeof scratch, scratch, 0);
        fs_seek(fs, id, 0, SEEK_HOLE);
        fs_readlink(fs, id, (char *)scratch);
        fs_listxattr(fs, id, true, (char *)scratch, 64);
        fs_getxattr(fs, id, "user.a", scratch, 64);
    }
    json_decref(status_describe(fs, NEVER));
}

static void change_everything(struct fs *fs)
{
    struct inode inode;

    for (uint64_t id = ROOT_INODE; id < MOST_INODES; id++) {
        fs_write(fs, id, 5000, 20000, scratch, 0);
        fs_setattr(fs, id, SET_SIZE | SET_MODE, &(struct inode){.size = 7000});
        fs_make(fs, id, "new", &(struct creation){.mode = S_IFDIR}, &inode);
        fs_rename(fs, id, "file", ROOT_INODE, "moved", 0);
    }
    fs_sync(fs, true);
    repairer_finish(fs_repairer(fs), true, NULL);
}

void specimen_exercise(struct rack *rack, struct input input)
{
    enum {
        READ,
        SALVAGE,
        CHANGE,
        CHECK
    } use = input.choices & 3;
    struct fs_options options = rig_options();
    struct check_report report;
    struct error error;
    struct fs *fs;

    options.pool.read_only = use < CHANGE;
    options.pool.salvage = use == SALVAGE;
    if (use == CHECK) {
        rig_check(rack, &(struct check_options){options.pool, .correct = true, .data = true},
                  &report, &error);
        check_report_clear(&report);
    } else if (rig_try_open(rack, &options, &fs, &error) == 0) {
        (use == CHANGE ? change_everything : read_everything)(fs);
        fs_close(fs);
    }
    rack_free(rack);
}
