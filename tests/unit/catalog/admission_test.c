/* A full pool refuses what its catalog has no room for, and can always commit and delete. */
#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/xattr.h>

#include "backend/pool/redundancy.h"
#include "tests/model/chores.h"
#include "tests/unit/fs/fixture.h"

#define FILES 12000
#define FIRST_FILE (ROOT_INODE + 2)
#define BALLAST (ROOT_INODE + 1)
#define RACERS 16

static const uint8_t ZEROS[XATTR_SIZE_MAX];

struct scene {
    struct rack *rack;
    struct fs *fs;
    uint64_t ballast_bytes;
};

struct name {
    char text[NAME_MAX + 1];
};

static struct name name_of(unsigned file, bool lengthened)
{
    struct name name;

    snprintf(name.text, sizeof name.text, "%0*u", lengthened ? NAME_MAX : 1, file);
    return name;
}

static struct scene scene_new(unsigned files)
{
    struct fs_options options = rig_options();
    struct scene scene = {.rack = rig_create("rs:4+2", 6, SMALL_DISK)};

    scene.fs = rig_open(scene.rack, &options);
    make_file(scene.fs, ROOT_INODE, "ballast", 0);
    for (unsigned i = 0; i < files; i++)
        make_file(scene.fs, ROOT_INODE, name_of(i, false).text, 0);
    return scene;
}

static void fill(struct scene *scene)
{
    ssize_t result;

    while ((result = fs_write(scene->fs, BALLAST, scene->ballast_bytes, sizeof ZEROS, ZEROS, 0)) >
           0)
        scene->ballast_bytes += result;
    expect(result == -ENOSPC, "filling the pool gives %zd", result);
}

static void expect_whole_catalog(struct fs *fs)
{
    struct pages *pages = pool_pages(fs_pool(fs));

    must(pool_checkpoint(fs_pool(fs)));
    expect(pages_fewest_copies(pages, true) == pages_copies(pages), "copies were given up");
}

/* Every name goes, a disk is replaced and another added, and then there is room again. */
static void expect_way_out(struct scene *scene, unsigned files)
{
    struct fs_options options = rig_options();
    struct statvfs space;

    must(fs_close(scene->fs));
    struct fs *fs = rig_open(scene->rack, &options);
    chore_replace(fs, scene->rack, 0, chore_insert_disk(scene->rack, 1));
    for (unsigned i = 0; i < files; i++) {
        int result = fs_unlink(fs, ROOT_INODE, name_of(i, false).text, false);
        must(result == -ENOENT ? fs_unlink(fs, ROOT_INODE, name_of(i, true).text, false) : result);
        if (i % 1000 == 0)
            must(fs_sync(fs, false));
    }
    must(fs_unlink(fs, ROOT_INODE, "ballast", false));
    must(fs_sync(fs, true));
    chore_add_disk(fs, scene->rack, false);
    chore_repair(fs);

    fs_statfs(fs, &space);
    expect(space.f_bavail * space.f_frsize > scene->ballast_bytes / 2,
           "the room has not come back");
    must(fs_close(fs));
    disk_set(scene->rack, 0, DISK_ABSENT);
    expect_clean(scene->rack);
    rack_free(scene->rack);
}

static int lengthen_name(struct fs *fs, unsigned file)
{
    return fs_rename(fs, ROOT_INODE, name_of(file, false).text, ROOT_INODE,
                     name_of(file, true).text, 0);
}

static int widen_numbers(struct fs *fs, unsigned file)
{
    struct timespec far = {INT64_MAX / 2, 999999999};
    struct inode wide = {.uid = 4000000000, .gid = 4000000000, .atime = far, .mtime = far};

    return fs_setattr(fs, FIRST_FILE + file, SET_UID | SET_GID | SET_ATIME | SET_MTIME, &wide);
}

static int extend(struct fs *fs, unsigned file)
{
    return fs_setattr(fs, FIRST_FILE + file, SET_SIZE, &(struct inode){.size = INT64_MAX});
}

static int punch(struct fs *fs, unsigned file)
{
    int result = 0;

    for (unsigned i = 0; result == 0 && i < 5; i++)
        result = fs_fallocate(fs, BALLAST, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                              (file * 5 + i) * UINT64_C(256) + 1, 1);
    return result;
}

/* Returns how many were refused. */
static unsigned change_all(struct fs *fs, int (*change)(struct fs *, unsigned))
{
    unsigned refused = 0;

    for (unsigned i = 0; i < FILES; i++) {
        int result = change(fs, i);
        refused += result == -ENOSPC;
        must(result == -ENOSPC ? 0 : result);
        if (i % 500 == 0)
            must(fs_sync(fs, false));
    }
    expect_whole_catalog(fs);
    return refused;
}

static void no_change_grows_the_catalog_past_its_mirrors(uint64_t seed)
{
    int (*const changes[])(struct fs *, unsigned) = {lengthen_name, widen_numbers, extend, punch};
    struct scene scene = scene_new(FILES);

    (void)seed;
    fill(&scene);
    for (size_t i = 0; i < LENGTH(changes); i++) {
        unsigned refused = change_all(scene.fs, changes[i]);
        expect(refused > 0 && (i > 0 || refused < FILES - 100), "change %zu: %u refused", i,
               refused);
    }

    /* What takes no page still works, and so does what frees space. */
    for (unsigned i = 0; i < FILES; i++)
        must(fs_setattr(scene.fs, FIRST_FILE, SET_MODE, &(struct inode){.mode = 0600 | (i & 7)}));
    must(fs_setattr(scene.fs, BALLAST, SET_SIZE, &(struct inode){.size = scene.ballast_bytes - 1}));
    expect_way_out(&scene, FILES);
}

static void a_degraded_full_pool_refuses_in_time_too(uint64_t seed)
{
    struct scene scene = scene_new(FILES);

    fill(&scene);
    disk_pull(scene.rack, 0, &(struct dice){seed});
    for (unsigned i = 0; i < FILES; i++) {
        int result = lengthen_name(scene.fs, i);
        must(result == -ENOSPC ? 0 : result);
    }
    disk_set(scene.rack, 0, DISK_WORKING);
    expect_way_out(&scene, FILES);
}

struct racer {
    struct fs *fs;
    pthread_t thread;
    unsigned file;
};

static void *add_attributes(void *argument)
{
    const struct racer *racer = argument;
    int result = 0;

    for (unsigned i = 0; result == 0; i++) {
        char name[32];
        snprintf(name, sizeof name, "user.%u", i);
        result = fs_setxattr(racer->fs, FIRST_FILE + racer->file, name, ZEROS, sizeof ZEROS, 0);
    }
    expect(result == -ENOSPC, "setxattr gives %d", result);
    return NULL;
}

/* They are all admitted while the catalog is locked, on the strength of the same spare pages. */
static void writers_that_were_admitted_together_leave_the_reserve(uint64_t seed)
{
    struct scene scene = scene_new(RACERS);
    struct pool *pool = fs_pool(scene.fs);
    struct racer racers[RACERS];

    (void)seed;
    must(pool_admit(pool, INTENT_GROW));
    must(pages_grow(pool_pages(pool), pages_capacity(pool_pages(pool)) + 32, 3));
    fill(&scene);
    catalog_lock(pool_catalog(pool));
    for (unsigned i = 0; i < RACERS; i++) {
        racers[i] = (struct racer){.fs = scene.fs, .file = i};
        must(-pthread_create(&racers[i].thread, NULL, add_attributes, &racers[i]));
    }
    clock_sleep(200 * MILLISECOND);
    catalog_unlock(pool_catalog(pool));
    for (unsigned i = 0; i < RACERS; i++)
        pthread_join(racers[i].thread, NULL);

    uint32_t used = catalog_used_pages(pool_catalog(pool));
    expect(used + 96 <= pages_capacity(pool_pages(pool)), "%u pages are used of %u", used,
           pages_capacity(pool_pages(pool)));
    expect_whole_catalog(scene.fs);
    expect_way_out(&scene, RACERS);
}

static void freed_pages_count_at_once(uint64_t seed)
{
    struct scene scene = scene_new(1);
    struct pool *pool = fs_pool(scene.fs);
    struct statvfs before, after;

    (void)seed;
    struct catalog_space empty = pool_catalog_space(pool);
    add_attributes(&(struct racer){.fs = scene.fs});
    struct catalog_space full = pool_catalog_space(pool);
    expect(full.used == full.limit, "it stops at %ju of %ju", (uintmax_t)full.used,
           (uintmax_t)full.limit);
    expect(full.used > empty.limit * 0.95 && full.used < empty.limit * 1.05,
           "the limit was to be %ju, and is %ju", (uintmax_t)empty.limit, (uintmax_t)full.used);

    fs_statfs(scene.fs, &before);
    uint32_t pages = pages_count(pool_pages(pool));
    must(fs_removexattr(scene.fs, FIRST_FILE, "user.1"));
    must(fs_removexattr(scene.fs, FIRST_FILE, "user.2"));
    fs_statfs(scene.fs, &after);
    expect(before.f_ffree == 0 && after.f_ffree > 0, "%ju inodes were free, and then %ju",
           (uintmax_t)before.f_ffree, (uintmax_t)after.f_ffree);
    make_file(scene.fs, ROOT_INODE, name_of(1, false).text, 0);
    expect(pages_count(pool_pages(pool)) == pages, "the catalog had to be cut first");
    expect_way_out(&scene, 2);
}

static void more_copies_are_refused_without_room_for_them(uint64_t seed)
{
    struct scene scene = scene_new(1);

    (void)seed;
    fill(&scene);
    int result = pool_set_copies(fs_pool(scene.fs), 5);
    expect(result == -ENOSPC, "it gives %d", result);
    expect(pool_redundancy(fs_pool(scene.fs), NEVER).complete, "the pool is left degraded");
    expect_way_out(&scene, 1);
}

/* As the first release did: no admission, and so a journal with more pages than the mirrors hold.
 */
static void overfill(struct fs *fs)
{
    struct pages *pages = pool_pages(fs_pool(fs));
    char sql[160];

    while (pages_grow(pages, pages_capacity(pages) + 1, pages_copies(pages)) == 0)
        ;
    for (unsigned round = 0; round < 2; round++) {
        snprintf(sql, sizeof sql,
                 "INSERT INTO xattr VALUES (%u, CAST('user.%u' AS BLOB), zeroblob(4092 * %u));"
                 "UPDATE inode SET flags = 2 WHERE id = %u",
                 FIRST_FILE, round, round ? 120 : pages_capacity(pages) - pages_count(pages) - 8,
                 FIRST_FILE);
        run_sql(fs, sql);
        must(round ? pool_commit(fs_pool(fs)) : pool_checkpoint(fs_pool(fs)));
    }
    expect(pages_count(pages) > pages_capacity(pages), "the catalog still fits");
}

struct cuts {
    struct rack *rack;
    pthread_mutex_t lock;
    ARRAY(struct rack *) racks;
};

static int cut_at_flush(void *context, unsigned bay, const struct store_request *request)
{
    struct cuts *cuts = context;

    (void)bay;
    pthread_mutex_lock(&cuts->lock);
    if (request->kind == IO_FLUSH)
        list_push(&cuts->racks, rack_copy(cuts->rack));
    pthread_mutex_unlock(&cuts->lock);
    return 0;
}

/* A copy that the root calls fresh is whole, so the pool tolerates what it says that it does. */
static void expect_rescue(struct rack *rack)
{
    struct fs_options options = rig_options();
    struct scene scene = {rack, rig_open(rack, &options), 0};
    struct scrub_report report = {0};

    struct redundancy redundancy = pool_redundancy(fs_pool(scene.fs), NEVER);
    expect(!redundancy.complete && redundancy.tolerates == 1, "it tolerates %d",
           redundancy.tolerates);
    must(scrub_metadata(fs_pool(scene.fs), &report));
    expect(report.bad_pages == 0, "%ju pages were overwritten", (uintmax_t)report.bad_pages);
    expect_way_out(&scene, 1);
}

static void an_overfull_catalog_is_rescued_whenever_the_power_fails(uint64_t seed)
{
    for (int with_ledger = 0; with_ledger < 2; with_ledger++) {
        struct fs_options options = rig_options();
        struct scene scene = scene_new(1);
        struct cuts cuts = {.rack = scene.rack, .lock = PTHREAD_MUTEX_INITIALIZER};
        struct dice dice = {seed};

        if (with_ledger)
            must(ledger_begin(pages_ledger(pool_pages(fs_pool(scene.fs))), 3));
        fill(&scene);
        must(pool_checkpoint(fs_pool(scene.fs)));
        overfill(scene.fs);
        fs_abandon(scene.fs);

        rack_observe(scene.rack, cut_at_flush, &cuts);
        fs_abandon(rig_open(scene.rack, &options));
        rack_observe(scene.rack, NULL, NULL);
        expect_rescue(scene.rack);
        for (size_t i = 0; i < cuts.racks.count; i++) {
            if (!one_in(&dice, effort(8, 2, 1))) {
                rack_free(cuts.racks.items[i]);
                continue;
            }
            rack_lose_power(cuts.racks.items[i], &dice);
            expect_rescue(cuts.racks.items[i]);
        }
        free(cuts.racks.items);
    }
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(no_change_grows_the_catalog_past_its_mirrors),
        TEST(a_degraded_full_pool_refuses_in_time_too),
        TEST(writers_that_were_admitted_together_leave_the_reserve),
        TEST(freed_pages_count_at_once),
        TEST(more_copies_are_refused_without_room_for_them),
        TEST(an_overfull_catalog_is_rescued_whenever_the_power_fails),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
