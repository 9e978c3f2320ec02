/* Rolling back to a snapshot. */
#include <pthread.h>
#include <stdio.h>

#include "tests/support/portrait.h"
#include "tests/unit/fs/fixture.h"

static void finish(struct rack *rack, struct fs *fs)
{
    must(fs_close(fs));
    expect_clean(rack);
    rack_free(rack);
}

static void later_snapshots_go_only_by_force(uint64_t seed)
{
    struct rack *rack = rig_create("rs:2+1", 3, SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    struct snapshot snapshot;
    struct stale stale;

    uint32_t first = take_snapshot(fs);
    scribble(fs, ROOT_INODE, &(struct dice){seed}, 30);
    uint32_t second = take_snapshot(fs);
    portrait picture = portrait_of(fs, PRESENT);
    expect(snapshot_rollback(fs, first, false, &stale) == -ENOTEMPTY, "it needs no force");
    expect(snapshot_rollback(fs, second + 1, true, &stale) == -ENOENT, "it needs no snapshot");
    expect_portrait(fs, PRESENT, &picture);

    roll_back(fs, first);
    expect(snapshot_next(fs, first, &snapshot) == -ENOENT, "the later one is still there");
    expect(snapshots_count(fs) == 1 && take_snapshot(fs) == second + 1, "its number comes back");
    must(fs_sync(fs, true));
    expect(catalog_peek(pool_catalog(fs_pool(fs)), COUNTER_INODES) == 1, "files are left");
    portrait_free(&picture);
    finish(rack, fs);
}

static uint64_t hold(struct fs *fs, uint64_t parent, const char *name)
{
    struct inode inode;

    must(fs_lookup(fs, parent, name, &inode));
    return inode.id;
}

static bool has_name(const struct stale *stale, uint64_t parent, const char *name)
{
    for (size_t i = 0; i < stale->names.count; i++)
        if (stale->names.items[i].parent == parent && strcmp(stale->names.items[i].name, name) == 0)
            return true;
    return false;
}

static bool has_inode(const struct stale *stale, uint64_t id)
{
    for (size_t i = 0; i < stale->inodes.count; i++)
        if ((uint64_t)stale->inodes.items[i] == id)
            return true;
    return false;
}

static void it_says_what_is_stale_and_spares_what_is_held(uint64_t seed)
{
    struct rack *rack = rig_create("rs:2+1", 3, SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    struct inode dead, revived;
    struct stale stale;

    make_file(fs, ROOT_INODE, "changed", 100);
    make_file(fs, ROOT_INODE, "same", 100);
    make_file(fs, ROOT_INODE, "old name", 100);
    make_directory(fs, ROOT_INODE, "removed");
    uint32_t number = take_snapshot(fs);

    uint64_t changed = hold(fs, ROOT_INODE, "changed"), same = hold(fs, ROOT_INODE, "same");
    must(fs_write(fs, changed, 0, sizeof seed, &seed, 0));
    must(fs_rename(fs, ROOT_INODE, "old name", ROOT_INODE, "new name", 0));
    must(fs_lookup(fs, ROOT_INODE, "removed", &dead));
    must(fs_unlink(fs, ROOT_INODE, "removed", true));
    make_file(fs, make_directory(fs, ROOT_INODE, "added"), "file", 9000);
    uint64_t added = hold(fs, ROOT_INODE, "added"), file = hold(fs, added, "file");

    must(snapshot_rollback(fs, number, false, &stale));
    expect(has_name(&stale, ROOT_INODE, "old name") && has_name(&stale, ROOT_INODE, "new name") &&
               has_name(&stale, ROOT_INODE, "removed") && has_name(&stale, ROOT_INODE, "added") &&
               has_name(&stale, added, "file") && !has_name(&stale, ROOT_INODE, "same"),
           "the wrong names are stale");
    expect(has_inode(&stale, ROOT_INODE) && has_inode(&stale, changed) && has_inode(&stale, file) &&
               !has_inode(&stale, same) && !stale.incomplete,
           "the wrong inodes are stale");
    stale_clear(&stale);

    must(fs_lookup(fs, ROOT_INODE, "removed", &revived));
    expect(revived.generation != dead.generation, "the kernel would take it for the dead one");
    must(fs_sync(fs, true));
    expect_file(fs, changed, 100);
    expect_file(fs, file, 9000);
    expect(make_file(fs, ROOT_INODE, "next", 1) > file, "a number is used again");
    fs_forget(fs, file, 1);
    must(fs_sync(fs, true));
    expect(fs_getattr(fs, file, &dead) == -ENOENT, "what was let go of stays");
    finish(rack, fs);
}

/* A pool in which a rollback takes many transactions. */
struct scene {
    struct rack *rack;
    struct fs *fs;
    uint32_t number;
    portrait then, now;
    atomic_bool over;
};

static void make_files(struct fs *fs, uint64_t directory, unsigned first, unsigned count)
{
    for (unsigned i = first; i < first + count; i++) {
        char name[16];
        snprintf(name, sizeof name, "%u", i);
        must(fs_setxattr(fs, make_file(fs, directory, name, 20), "user.a", &i, sizeof i, 0));
    }
}

static void set_scene(struct scene *scene, uint64_t seed)
{
    struct dice dice = {seed};

    *scene = (struct scene){.rack = rig_create("rs:2+1", 3, SMALL_DISK)};
    struct fs *fs = scene->fs = open_defaults(scene->rack);
    uint64_t many = make_directory(fs, ROOT_INODE, "many");
    uint64_t shredded = make_file(fs, ROOT_INODE, "shredded", 8000);
    make_files(fs, many, 0, 300);
    scribble(fs, ROOT_INODE, &dice, 100);
    scene->number = take_snapshot(fs);
    scene->then = portrait_of(fs, PRESENT);

    for (uint64_t i = 0; i < 400; i++)
        must(fs_write(fs, shredded, 16 * i, sizeof i, &i, 0));
    for (unsigned i = 0; i < 280; i++) {
        char name[16];
        snprintf(name, sizeof name, "%u", i);
        must(fs_unlink(fs, many, name, false));
    }
    make_files(fs, many, 200, 80);
    take_snapshot(fs);
    scribble(fs, ROOT_INODE, &dice, 100);
    must(fs_sync(fs, true));
    scene->now = portrait_of(fs, PRESENT);
    must(pool_checkpoint(fs_pool(fs)));
    must(rig_starve_catalog(fs));
}

static void end_scene(struct scene *scene)
{
    portrait_free(&scene->then);
    portrait_free(&scene->now);
    finish(scene->rack, scene->fs);
}

static void *roll_back_scene(void *context)
{
    struct scene *scene = context;

    roll_back(scene->fs, scene->number);
    scene->over = true;
    return NULL;
}

static bool is_rolling_back(struct fs *fs)
{
    return rollback_is_under_way(pool_catalog(fs_pool(fs)));
}

/* True if the rollback was under way at the cut. */
static bool examine_cut(const struct scene *scene, struct rack *rack)
{
    struct fs_options options = rig_options();

    options.pool.read_only = true;
    struct fs *fs = rig_open(rack, &options);
    bool midway = is_rolling_back(fs), happened = snapshots_count(fs) == 1;
    expect_portrait(fs, PRESENT, happened ? &scene->then : &scene->now);
    expect_portrait(fs, scene->number, &scene->then);
    fs_abandon(fs);
    expect_clean(rack);

    fs = open_defaults(rack);
    expect(!is_rolling_back(fs), "a mount does not finish it");
    expect_portrait(fs, PRESENT, happened ? &scene->then : &scene->now);
    finish(rack, fs);
    return midway;
}

/* The commits fall where they may, so it takes several tries until some have been in the middle. */
static void it_is_all_or_nothing_across_a_power_cut(uint64_t seed)
{
    struct dice dice = {seed};
    unsigned midway = 0;

    for (unsigned tries = 0; midway < effort(2, 5, 300); tries++) {
        ARRAY(struct rack *) cuts = {0};
        struct scene scene;
        pthread_t thread;

        expect(tries < 1000, "no commit falls within a rollback");
        set_scene(&scene, roll(&dice));
        pthread_create(&thread, NULL, roll_back_scene, &scene);
        for (uint64_t version = 0; !scene.over;) {
            uint64_t now = catalog_version(pool_catalog(fs_pool(scene.fs)));
            if (now == version) {
                sched_yield();
                continue;
            }
            version = now;
            must(fs_sync(scene.fs, false));
            list_push(&cuts, rack_copy(scene.rack));
        }
        pthread_join(thread, NULL);

        for (size_t i = 0; i < cuts.count; i++) {
            rack_lose_power(cuts.items[i], &dice);
            if (roll_below(&dice, cuts.count) < effort(4, 10, 1000))
                midway += examine_cut(&scene, cuts.items[i]);
            else
                rack_free(cuts.items[i]);
        }
        free(cuts.items);
        end_scene(&scene);
    }
}

static void readers_see_it_at_once_and_writers_come_after(uint64_t seed)
{
    struct scene scene;
    pthread_t thread;

    set_scene(&scene, seed);
    const struct likeness *file = portrait_find(&scene.then, "/shredded");
    pthread_create(&thread, NULL, roll_back_scene, &scene);
    while (!scene.over && !is_rolling_back(scene.fs))
        sched_yield();
    expect_file(scene.fs, file->inode.id, 8000);
    must(fs_write(scene.fs, file->inode.id, 8000, sizeof seed, &seed, 0));
    uint64_t late = make_file(scene.fs, ROOT_INODE, "late", 100);
    pthread_join(thread, NULL);

    must(fs_sync(scene.fs, true));
    expect_file(scene.fs, late, 100);
    expect_range(scene.fs, file->inode.id, 0, 8000);
    uint64_t written = 0;
    must(fs_read(scene.fs, file->inode.id, 8000, sizeof written, &written, 0));
    expect(written == seed, "a write that followed it is lost");
    end_scene(&scene);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(later_snapshots_go_only_by_force),
        TEST(it_says_what_is_stale_and_spares_what_is_held),
        TEST(it_is_all_or_nothing_across_a_power_cut),
        TEST(readers_see_it_at_once_and_writers_come_after),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
