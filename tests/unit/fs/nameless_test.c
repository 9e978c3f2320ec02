/* Files that are made without a name, and the times of birth. */
#include "tests/support/portrait.h"
#include "tests/unit/fs/fixture.h"

#define SIZE 20000

static uint64_t counter(struct fs *fs, enum counter which)
{
    return catalog_peek(pool_catalog(fs_pool(fs)), which);
}

static void fill(struct fs *fs, uint64_t id, size_t size)
{
    uint8_t *bytes = contents_of(id, size);

    must(fs_write(fs, id, 0, size, bytes, 0));
    free(bytes);
}

/* It is held. */
static uint64_t make_nameless(struct fs *fs)
{
    struct inode inode;

    must(fs_make(fs, ROOT_INODE, NULL, &(struct creation){.mode = S_IFREG | 0600}, &inode));
    fill(fs, inode.id, SIZE);
    return inode.id;
}

static int give_name(struct fs *fs, uint64_t id, const char *name)
{
    struct inode inode;
    int result = fs_link(fs, id, ROOT_INODE, name, &inode);

    if (result == 0)
        fs_forget(fs, id, 1);
    return result;
}

static void only_one_that_got_a_name_outlasts_a_crash(uint64_t seed)
{
    struct rack *rack = rig_create("rs:2+1", 3, SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    uint64_t named = make_nameless(fs), nameless = make_nameless(fs), lost = make_nameless(fs);

    must(give_name(fs, named, "named") ?: give_name(fs, lost, "lost"));
    must(fs_unlink(fs, ROOT_INODE, "lost", false));
    expect(give_name(fs, lost, "again") == -ENOENT, "a file that lost its name gets another");
    must(fs_sync(fs, true));
    expect_file(fs, nameless, SIZE);
    fs_abandon(fs);
    rack_lose_power(rack, &(struct dice){seed});

    fs = open_defaults(rack);
    must(fs_sync(fs, true));
    expect_file(fs, named, SIZE);
    expect(counter(fs, COUNTER_INODES) == 2, "files without a name are left");
    expect(!counter(fs, COUNTER_WRITE_FEATURES), "earlier releases are locked out");
    close_clean(rack, fs);
}

static int count_additions(void *count, const struct difference *difference)
{
    *(unsigned *)count += difference->kind == PATH_ADDED;
    return 0;
}

/* The bits of `history` choose what happens between the snapshot and the rollback. */
static void roll_back_past_a_first_name(unsigned history)
{
    struct rack *rack = rig_create("rs:2+1", 3, SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    uint64_t id = make_nameless(fs);
    unsigned added = 0;
    struct inode inode;

    must(fs_setxattr(fs, id, "user.a", "1", 1, 0));
    uint32_t number = take_snapshot(fs);
    portrait before = portrait_of(fs, PRESENT);
    if (history & 1)
        fill(fs, id, SIZE / 2);
    must(give_name(fs, id, "name"));
    expect(fs_getattr(fs, id_in_snapshot(number, id), &inode) == -ENOENT, "the snapshot has it");
    must(snapshot_diff(fs, number, PRESENT, NULL, count_additions, &added));
    expect(added == 1, "a diff has %u additions", added);

    uint32_t later = history & 2 ? take_snapshot(fs) : 0;
    portrait named = portrait_of(fs, PRESENT);
    must(fs_setxattr(fs, id, "user.a", "2", 1, 0));
    fill(fs, id, SIZE + 1);
    if (later)
        expect_portrait(fs, later, &named);
    portrait_free(&named);
    if (history & 4)
        must(fs_unlink(fs, ROOT_INODE, "name", false));
    if (history & 8)
        fs_forget(fs, id, 1);
    must(fs_sync(fs, true));

    roll_back(fs, number);
    expect_portrait(fs, PRESENT, &before);
    must(fs_sync(fs, false));
    struct rack *copy = rack_copy(rack);
    expect_clean(copy);
    rack_free(copy);

    expect(give_name(fs, id, "name") == -ENOENT, "what the rollback took away gets a name");
    must(fs_sync(fs, true));
    fs_forget(fs, id, 1);
    must(fs_sync(fs, true));
    expect(counter(fs, COUNTER_INODES) == 1 && !ask_catalog(fs, "SELECT total(live) FROM stripe"),
           "history %u leaves the file or its bytes", history);
    portrait_free(&before);
    close_clean(rack, fs);
}

static void a_snapshot_from_before_its_name_never_has_it(uint64_t seed)
{
    (void)seed;
    for (unsigned history = 0; history < 16; history++)
        roll_back_past_a_first_name(history);
}

static void a_birth_is_kept_beside_a_device_number(uint64_t seed)
{
    struct rack *rack = rig_create("rs:2+1", 3, SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    struct creation creation = {.mode = S_IFBLK, .device = (uint32_t)seed | UINT32_C(1) << 31};
    struct inode device, file, found;

    must(fs_make(fs, ROOT_INODE, "device", &creation, &device));
    must(fs_make(fs, ROOT_INODE, "file", &(struct creation){.mode = S_IFREG}, &file));
    fill(fs, file.id, 1);
    must(fs_getattr(fs, device.id, &found));
    expect(found.device == creation.device && found.birth.tv_sec == device.ctime.tv_sec,
           "a device has a wrong number or birth");
    must(fs_getattr(fs, file.id, &found));
    expect(!found.device && found.birth.tv_sec == file.ctime.tv_sec &&
               found.birth.tv_nsec == file.ctime.tv_nsec,
           "a file has a device number or a wrong birth");

    /* As mendfs 0.1.0 made them. */
    run_sql(fs, "UPDATE inode SET device = (mode & 0xf000 = 0x6000) * 0x801");
    must(fs_setattr(fs, device.id, SET_UID, &device) ?: fs_setattr(fs, file.id, SET_UID, &file));
    expect(device.device == 0x801 && !device.birth.tv_sec && !file.birth.tv_sec &&
               ask_catalog(fs, "SELECT sum(device) FROM inode") == 0x801,
           "a birth is made up");
    close_clean(rack, fs);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(only_one_that_got_a_name_outlasts_a_crash),
        TEST(a_snapshot_from_before_its_name_never_has_it),
        TEST(a_birth_is_kept_beside_a_device_number),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
