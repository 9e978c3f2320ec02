/* What grows with a file or a pool is done in many transactions, and is right between any two. */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>

#include "backend/pool/members.h"
#include "backend/pool/redundancy.h"
#include "backend/stripe/damage.h"
#include "fs/check/damaged.h"
#include "tests/unit/fs/fixture.h"

#define EXTENTS 12000
#define SPAN ((size_t)2 * EXTENTS)
#define PUNCH (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE)

struct scene {
    struct rack *rack;
    struct fs *fs;
    uint64_t file;
};

static struct scene empty_scene(uint64_t disk_bytes)
{
    struct rack *rack = rig_create("rs:4+2", 6, disk_bytes);
    return (struct scene){rack, open_defaults(rack), 0};
}

static uint8_t byte_at(size_t offset)
{
    return offset % 2 ? 0 : 1 + offset % 251;
}

/* Every other byte of the file is an extent. */
static struct scene scattered_scene(void)
{
    struct scene scene = empty_scene(4 * SMALL_DISK);

    scene.file = make_file(scene.fs, ROOT_INODE, "scattered", 0);
    for (size_t offset = 0; offset < SPAN; offset += 2)
        must(fs_write(scene.fs, scene.file, offset, 1, &(uint8_t){byte_at(offset)}, 0));
    must(fs_setattr(scene.fs, scene.file, SET_SIZE, &(struct inode){.size = SPAN}));
    return scene;
}

static void finish(struct scene *scene)
{
    must(fs_close(scene->fs));
    expect_clean(scene->rack);
    rack_free(scene->rack);
}

static uint64_t transactions(const struct scene *scene)
{
    return catalog_version(pool_catalog(fs_pool(scene->fs)));
}

/* The scattered file must be a hole up to some point, and as it was from there. Returns that. */
static size_t length_of_hole(struct fs *fs, uint64_t file)
{
    uint8_t bytes[SPAN];
    size_t end = 0;

    expect(fs_read(fs, file, 0, SPAN, bytes, READ_NO_ATIME) == SPAN, "the file cannot be read");
    while (end < SPAN && bytes[end] == 0)
        end++;
    for (size_t i = end; i < SPAN; i++)
        expect(bytes[i] == byte_at(i), "byte %zu is wrong, after a hole of %zu", i, end);
    return end;
}

static int punch_out(struct scene *scene)
{
    return fs_fallocate(scene->fs, scene->file, PUNCH, 0, 2 * SPAN);
}

static int zero_out(struct scene *scene)
{
    return fs_fallocate(scene->fs, scene->file, FALLOC_FL_ZERO_RANGE, 0, 2 * SPAN);
}

static int copy_hole(struct scene *scene)
{
    uint64_t hole = make_file(scene->fs, ROOT_INODE, "hole", 0);

    must(fs_setattr(scene->fs, hole, SET_SIZE, &(struct inode){.size = 2 * SPAN}));
    return (int)fs_copy_range(scene->fs, hole, 0, scene->file, 0, 2 * SPAN);
}

static void a_hole_is_made_in_steps(uint64_t seed)
{
    static int (*const WAYS[])(struct scene *) = {punch_out, zero_out, copy_hole};
    struct scene original = scattered_scene();

    (void)seed;
    must(fs_close(original.fs));
    for (size_t i = 0; i < LENGTH(WAYS); i++) {
        struct scene scene = {rack_copy(original.rack), NULL, original.file};
        struct inode inode;

        scene.fs = open_defaults(scene.rack);
        uint64_t before = transactions(&scene);
        must(WAYS[i](&scene));
        expect(transactions(&scene) - before >= EXTENTS / 1000, "way %zu takes too few steps", i);
        expect(length_of_hole(scene.fs, scene.file) == SPAN, "way %zu leaves data", i);
        must(fs_getattr(scene.fs, scene.file, &inode));
        expect(inode.size == (i ? 2 * SPAN : SPAN) && !inode.mapped, "way %zu miscounts", i);
        finish(&scene);
    }
    rack_free(original.rack);
}

static void *punch_aside(void *scene)
{
    must(punch_out(scene));
    return NULL;
}

static void a_power_cut_leaves_the_start_of_a_hole(uint64_t seed)
{
    struct scene scene = scattered_scene();
    ARRAY(struct rack *) moments = {0};
    struct dice dice = {seed};
    struct inode inode;
    pthread_t thread;

    must(-pthread_create(&thread, NULL, punch_aside, &scene));
    do {
        must(fs_getattr(scene.fs, scene.file, &inode));
        must(fs_sync(scene.fs, false));
        list_push(&moments, rack_copy(scene.rack));
    } while (inode.mapped && moments.count < 8);
    pthread_join(thread, NULL);

    for (size_t i = 0; i < moments.count; i++) {
        rack_lose_power(moments.items[i], &dice);
        struct scene after = {moments.items[i], open_defaults(moments.items[i]), scene.file};
        printf("  a hole of %zu\n", length_of_hole(after.fs, after.file));
        finish(&after);
    }
    free(moments.items);
    finish(&scene);
}

static void a_write_over_many_extents_is_made_in_steps(uint64_t seed)
{
    struct scene scene = scattered_scene();
    uint8_t written[SPAN], found[SPAN + 1];
    struct dice dice = {seed};

    expect(length_of_hole(scene.fs, scene.file) == 0, "the first byte is missing");
    for (size_t i = 0; i < SPAN; i++)
        written[i] = roll(&dice);
    uint64_t before = transactions(&scene);
    expect(fs_write(scene.fs, scene.file, 1, SPAN, written, 0) == SPAN, "the write is short");
    expect(transactions(&scene) - before >= 3, "it takes too few steps");

    expect(fs_read(scene.fs, scene.file, 0, 2 * SPAN, found, 0) == SPAN + 1, "the size is wrong");
    expect(found[0] == byte_at(0) && memcmp(found + 1, written, SPAN) == 0, "the bytes are wrong");
    finish(&scene);
}

static void large_attributes_are_deleted_in_steps(uint64_t seed)
{
    static const uint8_t VALUE[64 * KIB];
    struct scene scene = empty_scene(4 * SMALL_DISK);
    uint64_t file = make_file(scene.fs, ROOT_INODE, "file", 0);
    char name[16];

    (void)seed;
    for (unsigned i = 0; i < 150; i++) {
        snprintf(name, sizeof name, "user.%u", i);
        must(fs_setxattr(scene.fs, file, name, VALUE, sizeof VALUE, 0));
    }
    must(fs_unlink(scene.fs, ROOT_INODE, "file", false));
    must(pool_checkpoint(fs_pool(scene.fs)));
    uint64_t before = transactions(&scene);
    must(fs_sync(scene.fs, true));
    expect(transactions(&scene) - before >= 4, "it takes too few steps");
    expect(ask_catalog(scene.fs, "SELECT count(*) FROM xattr") == 0, "some are left");
    finish(&scene);
}

static void damage_is_reconsidered_in_steps(uint64_t seed)
{
    struct scene scene = empty_scene(SMALL_DISK);

    (void)seed;
    run_sql(scene.fs, COUNT_UP(5000) "INSERT INTO damage SELECT 1 + i / 2, i % 2, 1 FROM n");
    uint64_t before = transactions(&scene);
    must(damage_reconsider(pool_stripes(fs_pool(scene.fs))));
    expect(transactions(&scene) - before >= 5, "it takes too few steps");
    expect(ask_catalog(scene.fs, "SELECT count(*) FROM suspect") == 2501, "some are passed over");
    fs_abandon(scene.fs);
    rack_free(scene.rack);
}

/* The directory is far into a large one, and then comes one that is older. */
static void damage_is_listed_whole_from_many_batches(uint64_t seed)
{
    struct scene scene = scattered_scene();
    uint64_t late = make_directory(scene.fs, ROOT_INODE, "late");
    uint64_t early = make_directory(scene.fs, ROOT_INODE, "early");
    json_t *list = json_array();
    struct inode inode;

    (void)seed;
    must(fs_link(scene.fs, scene.file, early, "b", &inode));
    must(fs_rename(scene.fs, ROOT_INODE, "scattered", late, "a", 0));
    run_sql(scene.fs, COUNT_UP(40000) "INSERT INTO entry SELECT 1, 100 + i, 77, i FROM n;"
                                      "UPDATE entry SET cookie = 50000 WHERE name = x'6c617465';"
                                      "INSERT INTO damage SELECT id, 0, 1 << 30 FROM stripe");
    must(damaged_files_list(pool_catalog(fs_pool(scene.fs)), NEVER, list));

    expect(json_array_size(list) == 2, "it lists %zu names", json_array_size(list));
    for (size_t i = 0; i < 2; i++) {
        const json_t *item = json_array_get(list, i);
        const char *path = json_string_value(json_object_get(item, "path"));
        expect(strcmp(path, i ? "/early/b" : "/late/a") == 0, "it lists %s", path);
        expect(json_array_size(json_object_get(item, "ranges")) == EXTENTS, "ranges are missing");
    }
    json_decref(list);
    fs_abandon(scene.fs);
    rack_free(scene.rack);
}

#define PADDED_COLUMNS 50000
#define COUNT_MISSING "SELECT count(*) FROM col WHERE missing"

/*
 * A closed pool whose first disk is an old copy of itself. The rows of the columns that it lacks
 * are padded, so that they are more than a checkpoint holds.
 */
static struct rack *rolled_back_rack(void)
{
    struct scene scene = empty_scene(512 * MIB);
    struct rack *past = rack_copy(scene.rack);

    run_sql(scene.fs, COUNT_UP(50000) "INSERT INTO col SELECT 1000 + i, 0, 0, 1000 + i, 0,"
                                      " zeroblob(900), 1 FROM n");
    must(fs_close(scene.fs));
    scene.fs = open_defaults(scene.rack);
    char sql[64];
    snprintf(sql, sizeof sql, "UPDATE col SET born = %ju WHERE stripe > 1007",
             (uintmax_t)pages_generation(pool_pages(fs_pool(scene.fs))));
    run_sql(scene.fs, sql);
    must(fs_close(scene.fs));
    disk_insert_copy(scene.rack, 0, past, 0);
    rack_free(past);
    return scene.rack;
}

static void expect_marked_and_free(struct rack *rack, struct fs *fs)
{
    int64_t missing = ask_catalog(fs, COUNT_MISSING);

    expect(missing == PADDED_COLUMNS - 7, "%jd columns are marked", (intmax_t)missing);
    fs_abandon(fs);
    rack_free(rack);
}

struct witness {
    struct rack *rack;
    ARRAY(struct rack *) moments;
};

static int keep_moment(void *context, unsigned bay, const struct store_request *request)
{
    struct witness *witness = context;

    if (request->kind == IO_FLUSH && bay == 1)
        list_push(&witness->moments, rack_copy(witness->rack));
    return 0;
}

static int count_missing(void *count, struct catalog *catalog)
{
    catalog_lock(catalog);
    int result = catalog_get(catalog, COUNT_MISSING, NO_ARGS, count);
    catalog_unlock(catalog);
    return result;
}

/* Some commit must have had only part of the marks. Whichever is the last, a mount does the rest.
 */
static void cut_each_moment(struct witness *witness, uint64_t seed)
{
    struct fs_options options = rig_options();
    struct dice dice = {seed};
    unsigned halfway = 0;
    int64_t marked;

    options.pool.inspect = count_missing;
    options.pool.inspect_context = &marked;
    for (size_t i = 0; i < witness->moments.count; i++) {
        struct rack *rack = witness->moments.items[i];
        rack_lose_power(rack, &dice);
        disk_set(rack, 0, DISK_WORKING);
        expect_marked_and_free(rack, rig_open(rack, &options));
        halfway += marked > 0 && marked < PADDED_COLUMNS - 7;
    }
    expect(halfway, "all the marks were in one commit");
    free(witness->moments.items);
}

static void a_rolled_back_node_is_marked_in_steps_by_a_mount(uint64_t seed)
{
    struct witness witness = {rolled_back_rack(), {0}};

    rack_observe(witness.rack, keep_moment, &witness);
    expect_marked_and_free(witness.rack, open_defaults(witness.rack));
    cut_each_moment(&witness, seed);
}

static void a_rolled_back_node_is_marked_in_steps_when_it_returns(uint64_t seed)
{
    struct witness witness = {rolled_back_rack(), {0}};
    struct error error;

    disk_set(witness.rack, 0, DISK_ABSENT);
    rack_observe(witness.rack, keep_moment, &witness);
    struct fs *fs = open_defaults(witness.rack);
    while (witness.moments.count)
        rack_free(witness.moments.items[--witness.moments.count]);

    disk_set(witness.rack, 0, DISK_WORKING);
    expect(members_online(fs_pool(fs), rack_path(witness.rack, 0), false, &error) == 0, "%s",
           error.text);
    expect_marked_and_free(witness.rack, fs);
    cut_each_moment(&witness, seed);
}

/* Of twelve disks, the stripes are on the first six or on the rest, but for one far from the start.
 */
static void a_wide_pool_is_past_tolerance_only_if_a_stripe_is(uint64_t seed)
{
    (void)seed;
    for (unsigned crossing = 0; crossing < 2; crossing++) {
        struct rack *rack = rig_create("rs:4+2", 12, SMALL_DISK);
        struct fs *fs = open_defaults(rack);
        struct roster *roster = pool_roster(fs_pool(fs));

        must(pool_set_copies(fs_pool(fs), 6));
        run_sql(fs, "WITH s (id, first) AS (VALUES (1, 0), (200, 6), (257, 0), (9000, 6))"
                    " INSERT INTO stripe SELECT id, 0, 1, 1, 4096, first FROM s;" COUNT_UP(
                        6) "INSERT INTO col SELECT id, i - 1, salt + i - 1, 20 + id % 13, 0, 0, 0"
                           " FROM stripe, n");
        if (crossing)
            run_sql(fs, "UPDATE col SET node = 0 WHERE stripe = 9000 AND node = 11");
        must(repairer_finish(fs_repairer(fs), false, NULL));

        for (unsigned node = 0; node < 8; node += node == 1 ? 5 : 1) {
            struct store *store = roster_store(roster, node);
            node_fail(roster, node, store, -EIO);
            store_release(store);
        }
        expect(pool_is_past_tolerance(fs_pool(fs)) == crossing, "wrong with %u crossing", crossing);
        fs_abandon(fs);
        rack_free(rack);
    }
}

struct start {
    unsigned steps;
    uint64_t total;
};

static bool stop_once_started(void *context, uint64_t done, uint64_t total)
{
    struct start *start = context;

    start->steps += done == 0;
    start->total = total;
    return done == 0;
}

/* Only the first stripes were ever written. The others are rows, with a column on each disk. */
static void a_large_repair_starts_before_it_has_counted(uint64_t seed)
{
    struct scene scene = empty_scene(16 * GIB);
    struct start start = {0};

    (void)seed;
    make_file(scene.fs, ROOT_INODE, "file", MIB);
    must(pool_checkpoint(fs_pool(scene.fs)));
    run_sql(scene.fs,
            COUNT_UP(3000) "INSERT INTO stripe SELECT 100 + i, 0, 1, 1, 4096, 0 FROM n;" COUNT_UP(
                6) "INSERT INTO col SELECT id, i - 1, i - 1, id, i = 1, 0, 0 FROM stripe, n WHERE "
                   "id > 100;"
                   "UPDATE col SET missing = 1 WHERE node = 0");

    int result = repairer_finish(fs_repairer(scene.fs), false,
                                 &(struct progress){stop_once_started, &start});
    expect(result == -EINTR, "the repair gives %d", result);
    expect(start.steps < 1500, "it looked at %u stripes first", start.steps);
    expect(start.total == 3001, "it expects %ju columns", (uintmax_t)start.total);
    fs_abandon(scene.fs);
    rack_free(scene.rack);
}

struct hog {
    struct catalog *catalog;
    atomic_uint turns;
    atomic_bool done;
};

static void *hog_the_lock(void *argument)
{
    struct hog *hog = argument;

    while (!hog->done) {
        catalog_lock(hog->catalog);
        hog->turns++;
        clock_sleep(MILLISECOND);
        catalog_unlock(hog->catalog);
    }
    return NULL;
}

/* A busy machine may put off any one wait, so a few may be long. */
static void a_loop_does_not_keep_the_lock_from_others(uint64_t seed)
{
    struct scene scene = empty_scene(SMALL_DISK);
    struct hog hog = {pool_catalog(fs_pool(scene.fs)), 0, false};
    unsigned long_waits = 0;
    pthread_t thread;

    (void)seed;
    must(-pthread_create(&thread, NULL, hog_the_lock, &hog));
    for (unsigned i = 0; i < 40; i++) {
        clock_sleep(2 * MILLISECOND);
        unsigned before = hog.turns;
        if (catalog_lock_until(hog.catalog, clock_now() + 100 * MILLISECOND))
            catalog_unlock(hog.catalog);
        long_waits += hog.turns - before > 20;
    }
    hog.done = true;
    pthread_join(thread, NULL);
    expect(long_waits < 8, "%u of 40 waits were long", long_waits);
    finish(&scene);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(a_hole_is_made_in_steps),
        TEST(a_power_cut_leaves_the_start_of_a_hole),
        TEST(a_write_over_many_extents_is_made_in_steps),
        TEST(large_attributes_are_deleted_in_steps),
        TEST(damage_is_reconsidered_in_steps),
        TEST(damage_is_listed_whole_from_many_batches),
        TEST(a_rolled_back_node_is_marked_in_steps_by_a_mount),
        TEST(a_rolled_back_node_is_marked_in_steps_when_it_returns),
        TEST(a_wide_pool_is_past_tolerance_only_if_a_stripe_is),
        TEST(a_large_repair_starts_before_it_has_counted),
        TEST(a_loop_does_not_keep_the_lock_from_others),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
