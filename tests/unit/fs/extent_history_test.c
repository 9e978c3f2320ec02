/* The bytes that snapshots keep: how many they are, where they move, and whose damage they are. */
#include "backend/stripe/space.h"
#include "fs/check/damaged.h"
#include "fs/control/json.h"
#include "fs/data/cleaner.h"
#include "fs/data/extent_history.h"
#include "fs/policy.h"
#include "tests/support/portrait.h"
#include "tests/unit/fs/fixture.h"

#define FILES 4
#define FILE_BYTES 300000
#define SNAPSHOTS 6

struct scene {
    struct rack *rack;
    struct fs *fs;
    uint64_t files[FILES];
};

static struct scene begin(void)
{
    struct scene scene = {.rack = rig_create("rs:4+2", 6, SMALL_DISK)};

    scene.fs = open_defaults(scene.rack);
    for (unsigned i = 0; i < FILES; i++)
        scene.files[i] =
            make_file(scene.fs, ROOT_INODE, (char[]){(char)('a' + i), '\0'}, FILE_BYTES);
    return scene;
}

static void end(struct scene *scene)
{
    must(fs_close(scene->fs));
    expect_clean(scene->rack);
    rack_free(scene->rack);
}

static uint64_t used_bytes(struct fs *fs)
{
    struct stripes *stripes = pool_stripes(fs_pool(fs));
    return space_for(stripes, stripes_default_codec(stripes)).used;
}

/* Overwrites, and copies between files and out of the snapshots up to `newest`. */
static void churn(struct scene *scene, struct dice *dice, uint32_t newest)
{
    static const uint8_t BYTES[20000] = {1};

    for (unsigned i = 0; i < 40; i++) {
        unsigned to = roll_below(dice, FILES),
                 from = (to + 1 + roll_below(dice, FILES - 1)) % FILES;
        uint64_t source = id_in_snapshot(roll_below(dice, newest + 1), scene->files[from]);
        size_t length = 1 + roll_below(dice, sizeof BYTES);
        uint64_t at = roll_below(dice, FILE_BYTES - length);
        must(i & 1 ? fs_write(scene->fs, scene->files[to], at, length, BYTES, 0)
                   : fs_copy_range(scene->fs, source, roll_below(dice, FILE_BYTES - length),
                                   scene->files[to], at, length));
    }
}

static struct scene churned_scene(struct dice *dice)
{
    struct scene scene = begin();

    for (uint32_t newest = 0; newest < SNAPSHOTS;) {
        newest = take_snapshot(scene.fs);
        churn(&scene, dice, newest);
    }
    return scene;
}

static void deleting_a_snapshot_frees_what_was_said(uint64_t seed)
{
    struct dice dice = {seed};
    struct scene scene = churned_scene(&dice);
    struct catalog *catalog = pool_catalog(fs_pool(scene.fs));
    uint64_t without_any = used_bytes(scene.fs) - extent_history_bytes(catalog);

    for (uint32_t i = 0; i < SNAPSHOTS; i++) {
        uint32_t number = (i + 1) * 3 % (SNAPSHOTS + 1);
        uint64_t before = used_bytes(scene.fs), said;
        must(snapshot_freed_bytes(scene.fs, number, &said));
        must(snapshot_delete(scene.fs, number));
        must(snapshots_wait(scene.fs, NULL));
        expect(said && before - used_bytes(scene.fs) == said, "snapshot %u freed %ju, not %ju",
               number, (uintmax_t)(before - used_bytes(scene.fs)), (uintmax_t)said);
    }
    expect(used_bytes(scene.fs) == without_any, "the total that snapshots hold was wrong");
    end(&scene);
}

static int refuse_difference(void *context, const struct difference *difference)
{
    (void)context;
    give_up(__FILE__, __LINE__, "%s has changed", difference->path);
}

static void relocation_makes_no_history_and_no_difference(uint64_t seed)
{
    struct scene scene = churned_scene(&(struct dice){seed});
    struct fs *fs = scene.fs;
    uint32_t newest = take_snapshot(fs);
    uint64_t used = used_bytes(fs), held = extent_history_bytes(pool_catalog(fs_pool(fs))), freed;
    portrait pictures[SNAPSHOTS];

    for (uint32_t i = 0; i < SNAPSHOTS; i++)
        pictures[i] = portrait_of(fs, i + 1);
    must(pool_checkpoint(fs_pool(fs)));
    for (int64_t id = ask_catalog(fs, "SELECT max(id) FROM stripe"); id; id--)
        must(cleaner_evacuate(fs_cleaner(fs), id));
    expect(cleaner_moved_bytes(fs_cleaner(fs)) == used, "not every byte was moved once");
    expect(used_bytes(fs) == used && extent_history_bytes(pool_catalog(fs_pool(fs))) == held,
           "the snapshots take more room");

    must(snapshot_freed_bytes(fs, newest, &freed));
    must(snapshot_diff(fs, newest, PRESENT, NULL, refuse_difference, NULL));
    expect(!freed, "the newest snapshot holds bytes of its own");
    for (uint32_t i = 0; i < SNAPSHOTS; i++) {
        expect_portrait(fs, i + 1, &pictures[i]);
        portrait_free(&pictures[i]);
    }
    end(&scene);
}

static void converting_the_pool_converts_its_snapshots(uint64_t seed)
{
    struct scene scene = churned_scene(&(struct dice){seed});
    struct rewrite_report report = {0};
    uint64_t used = used_bytes(scene.fs);
    portrait oldest = portrait_of(scene.fs, 1);

    must(policy_set(scene.fs, ROOT_INODE, "rs:3+2", NULL));
    must(policy_rewrite(scene.fs, ROOT_INODE, NULL, &report));
    expect(ask_catalog(scene.fs, "SELECT count(*) FROM stripe WHERE code = 0") == 0,
           "the old code is still in use");
    expect(report.moved_bytes == used && used_bytes(scene.fs) == used,
           "%ju of %ju bytes were moved", (uintmax_t)report.moved_bytes, (uintmax_t)used);
    expect_portrait(scene.fs, 1, &oldest);
    portrait_free(&oldest);
    end(&scene);
}

static void expect_damage(struct fs *fs, const char *expected)
{
    json_t *list = json_array(), *item;
    struct error found = {0};
    size_t i;

    must(damaged_files_list(pool_catalog(fs_pool(fs)), NEVER, list));
    json_array_foreach (list, i, item) {
        char *ranges = json_dumps(json_object_get(item, "ranges"), JSON_COMPACT);
        error_append(&found, "%s %s\n", json_word(item, "path"), ranges);
        free(ranges);
    }
    expect(strcmp(found.text, expected) == 0, "the damage is\n%s", found.text);
    json_decref(list);
}

static void take(struct fs *fs, const char *name)
{
    must(snapshot_create(fs, name, false, &(struct snapshot){0}));
}

static void damage_is_reported_for_every_path_that_shares_it(uint64_t seed)
{
    struct scene scene = begin();
    struct fs *fs = scene.fs;
    uint64_t directory = make_directory(fs, ROOT_INODE, "dir");
    uint64_t copy = make_file(fs, directory, "copy", 0);

    (void)seed;
    take(fs, "first");
    must(fs_copy_range(fs, scene.files[0], 5000, copy, 0, 100000));
    must(fs_copy_range(fs, scene.files[0], 0, scene.files[1], 0, 100));
    take(fs, "second");
    must(fs_rename(fs, ROOT_INODE, "dir", ROOT_INODE, "moved", 0));
    must(fs_write(fs, copy, 3000, 1192, (uint8_t[1192]){0}, 0));
    must(fs_unlink(fs, ROOT_INODE, "a", false));
    must(fs_sync(fs, true));
    must(pool_checkpoint(fs_pool(fs)));

    /* The third block of the stripe, which is that of "a". */
    run_sql(fs, "INSERT INTO damage SELECT stripe, position + 8192, 4096 FROM extent_history"
                " WHERE inode = 2 AND start = 0");
    expect_damage(fs, "/moved/copy [[4192,3096]]\n"
                      "/.snapshots/first/a [[8192,4096]]\n"
                      "/.snapshots/second/dir/copy [[3192,4096]]\n"
                      "/.snapshots/second/a [[8192,4096]]\n");
    run_sql(fs, "DELETE FROM damage");
    end(&scene);
}

static void fsck_counts_old_owners_too(uint64_t seed)
{
    struct scene scene = churned_scene(&(struct dice){seed});
    struct catalog *catalog = pool_catalog(fs_pool(scene.fs));
    uint64_t used = used_bytes(scene.fs), held = extent_history_bytes(catalog);
    struct check_options options = {.pool = rig_options().pool, .correct = true};
    struct check_report report;

    run_sql(scene.fs, "DELETE FROM share WHERE position % 3 = 0;"
                      "UPDATE share SET old = current, current = old WHERE position % 3 = 1;"
                      "UPDATE stripe SET live = live / 2");
    must(CATALOG_CHANGE(catalog, (catalog_set(catalog, COUNTER_SNAPSHOT_BYTES, 5), 0)));
    must(fs_close(scene.fs));
    must(rig_check(scene.rack, &options, &report, NULL));
    expect(report.found.of[BAD_SHARE_COUNT].count && !findings_any(&report.left), "fsck is wrong");
    check_report_clear(&report);

    scene.fs = open_defaults(scene.rack);
    expect(used_bytes(scene.fs) == used, "the live bytes are miscounted");
    expect(extent_history_bytes(pool_catalog(fs_pool(scene.fs))) == held, "so are the old ones");
    end(&scene);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(deleting_a_snapshot_frees_what_was_said),
        TEST(relocation_makes_no_history_and_no_difference),
        TEST(converting_the_pool_converts_its_snapshots),
        TEST(damage_is_reported_for_every_path_that_shares_it),
        TEST(fsck_counts_old_owners_too),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
