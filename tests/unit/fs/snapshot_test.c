/* Making, reading and deleting snapshots. */
#include <fcntl.h>
#include <stdio.h>

#include "fs/snapshot/reap.h"
#include "fs/tables/entry.h"
#include "tests/support/portrait.h"
#include "tests/unit/fs/fixture.h"

#define HISTORY_ROWS                                                                     \
    "SELECT (SELECT count(*) FROM inode_history) + (SELECT count(*) FROM entry_history)" \
    " + (SELECT count(*) FROM xattr_history) + (SELECT count(*) FROM extent_history)"

static uint64_t live_bytes(struct fs *fs)
{
    must(snapshots_wait(fs, NULL));
    return catalog_peek(pool_catalog(fs_pool(fs)), COUNTER_LIVE_BYTES);
}

static void finish(struct rack *rack, struct fs *fs)
{
    must(fs_close(fs));
    expect_clean(rack);
    rack_free(rack);
}

struct kept {
    uint32_t number;
    portrait picture;
};

typedef ARRAY(struct kept) kept_list;

static void drop_kept(kept_list *kept, size_t index)
{
    portrait_free(&kept->items[index].picture);
    kept->count--;
    memmove(&kept->items[index], &kept->items[index + 1],
            (kept->count - index) * sizeof *kept->items);
}

static void change_snapshots(struct fs *fs, kept_list *kept, struct dice *dice)
{
    size_t index = roll_below(dice, kept->count);

    if (kept->count < 2 || (kept->count < 8 && !one_in(dice, 3))) {
        list_push(kept, (struct kept){take_snapshot(fs), portrait_of(fs, PRESENT)});
    } else if (one_in(dice, 4)) {
        roll_back(fs, kept->items[index].number);
        expect_portrait(fs, PRESENT, &kept->items[index].picture);
        while (kept->count > index + 1)
            drop_kept(kept, index + 1);
    } else {
        must(snapshot_delete(fs, kept->items[index].number));
        drop_kept(kept, index);
    }
}

/* Nothing runs in the background, so deleted files and snapshots linger for a while. */
static void snapshots_stay_as_they_were_taken(uint64_t seed)
{
    struct rack *rack = rig_create("rs:2+1", 3, 4 * SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    struct dice dice = {seed};
    kept_list kept = {0};

    for (uint64_t round = 0; round < effort(40, 150, 5000); round++) {
        note_progress("round %ju", (uintmax_t)round);
        scribble(fs, ROOT_INODE, &dice, roll_below(&dice, 25));
        change_snapshots(fs, &kept, &dice);
        if (one_in(&dice, 3))
            must(reap_step(pool_stripes(fs_pool(fs))));
        if (one_in(&dice, 5))
            must(fs_sync(fs, true));
        if (one_in(&dice, 15)) {
            must(fs_close(fs));
            expect_clean(rack);
            fs = open_defaults(rack);
            must(rig_starve_catalog(fs));
        }
        expect(snapshots_count(fs) == kept.count, "%u are counted", snapshots_count(fs));
        for (size_t i = roll_below(&dice, 3); i < kept.count; i += 3)
            expect_portrait(fs, kept.items[i].number, &kept.items[i].picture);
    }
    for (; kept.count; drop_kept(&kept, 0))
        must(snapshot_delete(fs, kept.items[0].number));
    must(snapshots_wait(fs, NULL));
    expect(ask_catalog(fs, HISTORY_ROWS) == 0, "history outlives the snapshots");
    free(kept.items);
    finish(rack, fs);
}

static void a_pool_without_snapshots_keeps_its_schema(uint64_t seed)
{
    struct rack *rack = rig_create("rs:2+1", 3, SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    snapshot_list none = {0};

    int64_t schema = ask_catalog(fs, "PRAGMA schema_version");
    expect(!ask_catalog(fs, "SELECT count(*) FROM sqlite_schema WHERE sql LIKE '%died%'"),
           "a new pool has history");
    scribble(fs, ROOT_INODE, &(struct dice){seed}, 100);
    must(snapshots_list(fs, &none));
    expect(!none.count && snapshot_delete(fs, 1) == -ENOENT, "there is a snapshot");
    expect(ask_catalog(fs, "PRAGMA schema_version") == schema, "the schema has changed");
    expect(!catalog_peek(pool_catalog(fs_pool(fs)), COUNTER_WRITE_FEATURES), "a feature is set");
    finish(rack, fs);
}

static void a_snapshot_is_durable_on_return_and_its_number_is_its_own(uint64_t seed)
{
    struct rack *rack = rig_create("rs:2+1", 3, SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    struct snapshot first, second;
    struct inode inode;

    struct catalog *catalog = pool_catalog(fs_pool(fs));
    must(CATALOG_CHANGE(catalog,
                        (int)catalog_count(catalog, COUNTER_LAST_SNAPSHOT, LAST_SNAPSHOT - 2)));
    uint64_t id = make_file(fs, ROOT_INODE, "file", 5000);
    must(snapshot_create(fs, "name", true, &first));
    expect(snapshot_create(fs, "name", true, &second) == -EEXIST, "two have one name");
    expect(snapshot_create(fs, "a/b", true, &second) == -EINVAL, "a name has a slash");
    fs_abandon(fs);
    rack_lose_power(rack, &(struct dice){seed});

    fs = open_defaults(rack);
    must(snapshot_find(fs, "name", &second));
    expect(second.number == first.number && second.automatic, "another is found");
    must(fs_lookup(fs, id_in_snapshot(first.number, ROOT_INODE), "file", &inode));
    expect(inode.id == id_in_snapshot(first.number, id) && inode.size == 5000, "a wrong file");

    must(snapshot_delete(fs, first.number));
    must(snapshot_create(fs, "name", false, &second));
    expect(second.number == first.number + 1, "the number is %u", second.number);
    expect(fs_getattr(fs, inode.id, &inode) == -ESTALE, "a deleted snapshot can be read");
    expect(snapshot_create(fs, "more", false, &second) == -EOVERFLOW, "the numbers wrap");
    finish(rack, fs);
}

static void nothing_in_a_snapshot_can_be_changed(uint64_t seed)
{
    struct rack *rack = rig_create("rs:2+1", 3, SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    uint64_t live = make_file(fs, ROOT_INODE, "file", 5000);
    uint32_t number = take_snapshot(fs);
    uint64_t top = id_in_snapshot(number, ROOT_INODE), file = id_in_snapshot(number, live);
    struct creation directory = {.mode = S_IFDIR};
    struct inode inode = {0};

    int64_t results[] = {
        fs_make(fs, top, "new", &directory, &inode),
        fs_make(fs, SNAPSHOTS_DIRECTORY, "new", &directory, &inode),
        fs_link(fs, live, top, "new", &inode),
        fs_link(fs, file, ROOT_INODE, "new", &inode),
        fs_unlink(fs, top, "file", false),
        fs_rename(fs, top, "file", ROOT_INODE, "new", 0),
        fs_rename(fs, ROOT_INODE, "file", top, "new", 0),
        fs_setattr(fs, file, SET_MODE, &inode),
        fs_setattr(fs, file, SET_SIZE, &inode),
        fs_setxattr(fs, file, "user.a", &seed, 1, 0),
        fs_removexattr(fs, file, "user.a"),
        fs_write(fs, file, 0, 1, &seed, 0),
        fs_fallocate(fs, file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, 1),
        fs_copy_range(fs, live, 0, file, 0, 5000),
    };
    for (size_t i = 0; i < LENGTH(results); i++)
        expect(results[i] == -EROFS, "change %zu gives %jd", i, (intmax_t)results[i]);
    finish(rack, fs);
}

static void reading_and_new_files_make_no_history(uint64_t seed)
{
    struct rack *rack = rig_create("rs:2+1", 3, SMALL_DISK);
    struct fs_options options = rig_options();

    options.atime = ATIME_ALWAYS;
    struct fs *fs = rig_open(rack, &options);
    scribble(fs, ROOT_INODE, &(struct dice){seed}, 100);
    uint64_t directory = make_directory(fs, ROOT_INODE, "new");
    must(fs_sync(fs, true));
    uint32_t number = take_snapshot(fs);

    portrait picture = portrait_of(fs, PRESENT);
    expect_portrait(fs, number, &picture);
    expect(ask_catalog(fs, HISTORY_ROWS) == 0, "reading makes history");
    scribble(fs, directory, &(struct dice){seed}, 100);
    must(fs_sync(fs, true));
    expect(ask_catalog(fs, HISTORY_ROWS) == 1, "more than their directory is kept");
    portrait_free(&picture);
    finish(rack, fs);
}

static void an_unlinked_file_is_held_only_by_the_snapshots_that_name_it(uint64_t seed)
{
    struct rack *rack = rig_create("rs:2+1", 3, SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    uint64_t id = make_file(fs, ROOT_INODE, "file", 70000), freed;
    struct inode inode;

    must(fs_setxattr(fs, id, "user.a", &seed, sizeof seed, 0));
    portrait picture = portrait_of(fs, PRESENT);
    uint32_t named = take_snapshot(fs);
    must(fs_lookup(fs, ROOT_INODE, "file", &inode));
    must(fs_unlink(fs, ROOT_INODE, "file", false));
    must(fs_write(fs, id, 70000, sizeof seed, &seed, 0));
    uint32_t nameless = take_snapshot(fs);
    expect(fs_getattr(fs, id_in_snapshot(nameless, id), &inode) == -ENOENT, "it is in both");
    fs_forget(fs, id, 1);

    expect(live_bytes(fs) == 70000, "what was written to it later is kept");
    expect_portrait(fs, named, &picture);
    must(snapshot_freed_bytes(fs, named, &freed));
    expect(freed == 70000, "deleting the first would free %ju", (uintmax_t)freed);
    must(snapshot_delete(fs, named));
    expect(live_bytes(fs) == 0, "the second holds its bytes");
    portrait_free(&picture);
    finish(rack, fs);
}

/* More extents than one transaction removes. */
static uint64_t make_shreds(struct fs *fs, const char *name, unsigned count)
{
    uint64_t id = make_file(fs, ROOT_INODE, name, 0);

    for (uint64_t i = 0; i < count; i++)
        must(fs_write(fs, id, 16 * i, sizeof i, &i, 0));
    return id;
}

static void a_half_trimmed_file_ends_at_its_size(uint64_t seed)
{
    struct rack *rack = rig_create("rs:2+1", 3, SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    uint64_t id = make_shreds(fs, "file", 1500);
    struct inode inode;

    portrait whole = portrait_of(fs, PRESENT);
    uint32_t before = take_snapshot(fs);
    must(fs_setattr(fs, id, SET_SIZE, &(struct inode){.size = 20}));

    /* Once the cleaner has forgotten the truncation, a snapshot does not get it finished. */
    run_sql(fs, "UPDATE inode SET flags = flags & ~1");
    must(fs_sync(fs, true));
    run_sql(fs, "UPDATE inode SET flags = flags | 1 WHERE size = 20");
    portrait cut = portrait_of(fs, PRESENT);
    uint32_t during = take_snapshot(fs);
    must(fs_getattr(fs, id_in_snapshot(during, id), &inode));
    expect(inode.flags & INODE_TRIMMING && inode.mapped <= 20, "it is not half trimmed");

    must(fs_write(fs, id, 30000, sizeof seed, &seed, 0));
    expect_portrait(fs, before, &whole);
    expect_portrait(fs, during, &cut);
    roll_back(fs, during);
    expect_portrait(fs, PRESENT, &cut);
    must(fs_setattr(fs, id, SET_SIZE, &(struct inode){.size = 30000}));
    expect(fs_seek(fs, id, 20, SEEK_DATA) == -ENXIO, "old bytes come back");
    expect_portrait(fs, before, &whole);
    portrait_free(&whole);
    portrait_free(&cut);
    finish(rack, fs);
}

static void name_for(char name[static 256], unsigned i)
{
    snprintf(name, 256, "%0200u", i);
}

static unsigned count_steps(struct fs *fs)
{
    unsigned steps = 0;

    for (int more; (more = reap_step(pool_stripes(fs_pool(fs)))); steps++)
        must(more);
    return steps;
}

static void deletion_goes_in_steps_over_what_only_that_snapshot_holds(uint64_t seed)
{
    struct rack *rack = rig_create("rs:2+1", 3, 4 * SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    char name[256];

    for (unsigned i = 0; i < 1000; i++) {
        name_for(name, i);
        make_file(fs, ROOT_INODE, name, 10);
    }
    uint32_t first = take_snapshot(fs), second = take_snapshot(fs);
    for (unsigned i = 0; i < 1000; i++) {
        name_for(name, i);
        must(fs_unlink(fs, ROOT_INODE, name, false));
    }
    must(fs_sync(fs, true));
    must(snapshot_delete(fs, second));
    expect(count_steps(fs) == 1, "what the first still sees is gone through");

    must(snapshot_delete(fs, first));
    must(reap_step(pool_stripes(fs_pool(fs))));
    must(fs_sync(fs, false));
    fs_abandon(fs);
    rack_lose_power(rack, &(struct dice){seed});
    expect_clean(rack);
    fs = open_defaults(rack);
    expect(count_steps(fs) > 5, "the steps are too large");
    expect(live_bytes(fs) == 0 && ask_catalog(fs, HISTORY_ROWS) == 0, "something is left");
    finish(rack, fs);
}

/* As in a spool, where each snapshot has names that the next has not. */
static void a_listing_passes_over_any_number_of_dead_names(uint64_t seed)
{
    struct rack *rack = rig_create("rs:2+1", 3, 4 * SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    struct catalog *catalog = pool_catalog(fs_pool(fs));
    struct entry entry;

    take_snapshot(fs);
    must(CATALOG_CHANGE(catalog, (int)catalog_count(catalog, COUNTER_NEXT_COOKIE, 20000)));
    run_sql(fs, COUNT_UP(20000) "INSERT INTO entry_history SELECT 1, i + 2, 2, 1, 2, i FROM n");
    scribble(fs, ROOT_INODE, &(struct dice){seed}, 20);
    portrait picture = portrait_of(fs, PRESENT);
    uint64_t top = id_in_snapshot(take_snapshot(fs), ROOT_INODE);

    expect(CATALOG_LOCKED(catalog, entry_advance(catalog, top, 0, &entry)) == 1,
           "it takes one step");
    expect_portrait(fs, id_snapshot(top), &picture);
    portrait_free(&picture);
    fs_abandon(fs);
    rack_free(rack);
}

/* Returns how many it made. */
static unsigned fill_with_names(struct fs *fs)
{
    struct inode inode;
    char name[256];

    for (unsigned count = 0;; count++) {
        name_for(name, count);
        int result = fs_make(fs, ROOT_INODE, name, &(struct creation){.mode = S_IFREG}, &inode);
        if (result == -ENOSPC)
            return count;
        must(result);
        fs_forget(fs, inode.id, 1);
    }
}

/* Returns how many are left. */
static unsigned unlink_names(struct fs *fs, unsigned count)
{
    unsigned left = 0;
    char name[256];

    for (unsigned i = 0; i < count; i++) {
        name_for(name, i);
        int result = fs_unlink(fs, ROOT_INODE, name, false);
        expect(result == 0 || result == -ENOSPC || result == -ENOENT, "unlink gives %d", result);
        left += result == -ENOSPC;
    }
    return left;
}

/* Removing an attribute counts as freeing space, so it goes on making history the longest. */
static void fill_with_history(struct fs *fs, unsigned files)
{
    struct catalog *catalog = pool_catalog(fs_pool(fs));

    for (int result = 0; result != -ENOSPC;) {
        struct snapshot snapshot = {0};
        snprintf(snapshot.name, sizeof snapshot.name, "%u", snapshot_next_number(catalog));
        must(CATALOG_CHANGE(catalog, snapshot_insert(catalog, &snapshot)));
        for (uint64_t id = 2; result != -ENOSPC && id < 2 + files; id++)
            result = fs_removexattr(fs, id, "system.posix_acl_access");
    }
}

static struct fs *open_full(struct rack *rack, unsigned *files)
{
    struct fs *fs = open_defaults(rack);

    make_file(fs, ROOT_INODE, "bulk", 14 * MIB);
    *files = fill_with_names(fs);
    take_snapshot(fs);
    fill_with_history(fs, *files);
    expect(unlink_names(fs, *files) > 0, "the pool is not full");
    must(fs_sync(fs, true));
    must(fs_close(fs));
    expect_clean(rack);
    return open_defaults(rack);
}

static void a_full_pool_can_delete_snapshots_and_roll_back(uint64_t seed)
{
    struct rack *rack = rig_create("rs:2+1", 3, SMALL_DISK);
    struct snapshot snapshot;
    unsigned files;
    struct fs *fs = open_full(rack, &files);

    struct rack *copy = rack_copy(rack);
    rack_lose_power(copy, &(struct dice){seed});
    struct fs *other = open_defaults(copy);
    roll_back(other, 1);
    expect(catalog_peek(pool_catalog(fs_pool(other)), COUNTER_INODES) == files + 2,
           "files are lost");
    finish(copy, other);

    while (snapshot_next(fs, 0, &snapshot) == 0)
        must(snapshot_delete(fs, snapshot.number));
    expect(unlink_names(fs, files) == 0, "files cannot be deleted even now");
    must(snapshots_wait(fs, NULL));
    expect(fill_with_names(fs) > files * 3 / 4, "the room has not come back");
    finish(rack, fs);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(snapshots_stay_as_they_were_taken),
        TEST(a_pool_without_snapshots_keeps_its_schema),
        TEST(a_snapshot_is_durable_on_return_and_its_number_is_its_own),
        TEST(nothing_in_a_snapshot_can_be_changed),
        TEST(reading_and_new_files_make_no_history),
        TEST(an_unlinked_file_is_held_only_by_the_snapshots_that_name_it),
        TEST(a_half_trimmed_file_ends_at_its_size),
        TEST(deletion_goes_in_steps_over_what_only_that_snapshot_holds),
        TEST(a_listing_passes_over_any_number_of_dead_names),
        TEST(a_full_pool_can_delete_snapshots_and_roll_back),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
