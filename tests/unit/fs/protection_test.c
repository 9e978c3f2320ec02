/* Immutable and append-only files. tests/mount/test_chattr.py compares the rules with ext4's. */
#include <fcntl.h>

#include "tests/support/portrait.h"
#include "tests/unit/fs/fixture.h"

#define SIZE 9000

static bool is_marked(struct fs *fs)
{
    return catalog_peek(pool_catalog(fs_pool(fs)), COUNTER_WRITE_FEATURES) &
           WRITE_FEATURE_PROTECTIONS;
}

static void only_the_first_use_keeps_earlier_releases_from_writing(uint64_t seed)
{
    struct rack *rack = rig_create("rs:2+1", 3, SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    uint64_t id = make_file(fs, ROOT_INODE, "file", SIZE);

    must(fs_protect(fs, id, 0));
    expect(fs_protect(fs, id, INODE_TRIMMING) == -EINVAL && !is_marked(fs), "it is marked early");
    must(fs_protect(fs, id, INODE_APPEND_ONLY) ?: fs_protect(fs, id, INODE_IMMUTABLE));
    must(fs_sync(fs, false));
    fs_abandon(fs);
    rack_lose_power(rack, &(struct dice){seed});

    fs = open_defaults(rack);
    expect(is_marked(fs) && fs_unlink(fs, ROOT_INODE, "file", false) == -EPERM, "it is forgotten");
    close_clean(rack, fs);
}

static void no_byte_of_an_append_only_file_changes(uint64_t seed)
{
    struct rack *rack = rig_create("rs:2+1", 3, SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    uint64_t id = make_file(fs, ROOT_INODE, "log", SIZE);
    uint64_t other = make_file(fs, ROOT_INODE, "other", SIZE);

    must(fs_protect(fs, id, INODE_APPEND_ONLY));
    const int64_t results[] = {
        fs_write(fs, id, SIZE, sizeof seed, &seed, 0),
        fs_write(fs, id, SIZE - 1, sizeof seed, &seed, WRITE_APPENDS),
        fs_write(fs, id, SIZE + 1, sizeof seed, &seed, WRITE_APPENDS),
        fs_copy_range(fs, other, 0, id, 0, SIZE),
        fs_fallocate(fs, id, FALLOC_FL_ZERO_RANGE, 0, 1),
        fs_setattr(fs, id, SET_SIZE, &(struct inode){.size = 1}),
    };
    for (size_t i = 0; i < LENGTH(results); i++)
        expect(results[i] == -EPERM, "change %zu gave %jd", i, (intmax_t)results[i]);
    expect_file(fs, id, SIZE);
    must(fs_write(fs, id, SIZE, sizeof seed, &seed, WRITE_APPENDS));
    must(fs_copy_range(fs, id, 0, other, 0, SIZE));
    close_clean(rack, fs);
}

static void snapshots_keep_the_flags_and_a_rollback_overrules_them(uint64_t seed)
{
    struct rack *rack = rig_create("rs:2+1", 3, SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    uint64_t old = make_file(fs, ROOT_INODE, "old", SIZE);

    must(fs_protect(fs, old, INODE_IMMUTABLE));
    uint32_t number = take_snapshot(fs);
    portrait before = portrait_of(fs, PRESENT);
    expect(fs_protect(fs, id_in_snapshot(number, old), 0) == -EROFS, "a snapshot changes");
    must(fs_protect(fs, old, 0));
    must(fs_write(fs, old, 0, sizeof seed, &seed, 0));
    must(fs_protect(fs, make_file(fs, ROOT_INODE, "new", SIZE), INODE_IMMUTABLE));
    must(fs_protect(fs, ROOT_INODE, INODE_IMMUTABLE));
    expect_portrait(fs, number, &before);

    roll_back(fs, number);
    expect_portrait(fs, PRESENT, &before);
    must(fs_sync(fs, true));
    expect(catalog_peek(pool_catalog(fs_pool(fs)), COUNTER_INODES) == 2, "the new file stays");
    portrait_free(&before);
    close_clean(rack, fs);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(only_the_first_use_keeps_earlier_releases_from_writing),
        TEST(no_byte_of_an_append_only_file_changes),
        TEST(snapshots_keep_the_flags_and_a_rollback_overrules_them),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
