/* Trimming, on disks that zero what is trimmed. tests/crash cuts the power during it. */
#include <pthread.h>

#include "backend/node/trim.h"
#include "backend/pool/trim.h"
#include "tests/unit/fs/fixture.h"

#define DISKS 3
#define SIZE (3 * MIB)

struct scene {
    struct rack *rack;
    struct fs *fs;
    uint64_t kept;
    atomic_uint_least64_t trimmed; /* bytes, as the disks saw them */
    atomic_int answer;             /* of the disk in bay 0 */
    atomic_bool holding, held;     /* its next trim is kept waiting */
    atomic_uint_least64_t held_start, held_end;
    atomic_bool overtaken;
};

static int observe(void *context, unsigned bay, const struct store_request *request)
{
    struct scene *scene = context;

    if (bay == 0 && request->kind == IO_WRITE && scene->held && scene->holding &&
        request->offset >= scene->held_start && request->offset < scene->held_end)
        scene->overtaken = true;
    if (request->kind != IO_TRIM)
        return 0;
    scene->trimmed += request->length;
    if (bay == 0 && scene->holding) {
        scene->held_start = request->offset;
        scene->held_end = request->offset + request->length;
        for (scene->held = true; scene->holding;)
            clock_sleep(MILLISECOND);
    }
    return bay == 0 ? scene->answer : 0;
}

static void begin(struct scene *scene)
{
    *scene = (struct scene){.rack = rig_create("rs:2+1", DISKS, SMALL_DISK)};
    rack_observe(scene->rack, observe, scene);
    scene->fs = open_defaults(scene->rack);
    scene->kept = make_file(scene->fs, ROOT_INODE, "kept", SIZE);
    must(pool_checkpoint(fs_pool(scene->fs)));
}

static struct roster *roster_of(const struct scene *scene)
{
    return pool_roster(fs_pool(scene->fs));
}

static uint64_t free_bytes(const struct scene *scene, unsigned index)
{
    return roster_node(roster_of(scene), index).free * roster_slot_bytes(roster_of(scene));
}

static void make_and_delete(const struct scene *scene)
{
    make_file(scene->fs, ROOT_INODE, "deleted", SIZE);
    must(pool_checkpoint(fs_pool(scene->fs)));
    must(fs_unlink(scene->fs, ROOT_INODE, "deleted", false));
    must(fs_sync(scene->fs, true));
}

static void it_takes_every_free_slot_and_no_other(uint64_t seed)
{
    struct trim_report report;
    struct scene scene;

    (void)seed;
    begin(&scene);
    make_and_delete(&scene);
    expect(!scene.trimmed, "it trims unasked");
    must(pool_trim(fs_pool(scene.fs), NULL, &report, NULL));
    for (unsigned i = 0; i < DISKS; i++) {
        expect(!report.results[i] && report.bytes[i] == free_bytes(&scene, i), "node %u", i);
        scene.trimmed -= report.bytes[i];
    }
    expect(!scene.trimmed, "the report is wrong");
    expect_file(scene.fs, scene.kept, SIZE);
    close_clean(scene.rack, scene.fs);
}

static void discard_trims_what_a_commit_has_freed(uint64_t seed)
{
    struct scene scene;

    (void)seed;
    begin(&scene);
    trim_set_automatic(roster_of(&scene), true);
    make_and_delete(&scene);
    expect(scene.trimmed >= SIZE / 2 * DISKS, "only %ju bytes", (uintmax_t)scene.trimmed);
    close_clean(scene.rack, scene.fs);
}

static void a_node_that_refuses_stays_in_the_pool(uint64_t seed)
{
    struct trim_report report;
    struct scene scene;

    begin(&scene);
    scene.answer = seed % 2 ? -EOPNOTSUPP : -EIO;
    must(pool_trim(fs_pool(scene.fs), NULL, &report, NULL));
    expect(report.results[0] == scene.answer && !report.bytes[0] &&
               report.bytes[1] == free_bytes(&scene, 1) && node_is_online(roster_of(&scene), 0),
           "a refusal is mistaken");
    close_clean(scene.rack, scene.fs);
}

static void a_wrong_map_of_slots_costs_no_column(uint64_t seed)
{
    struct trim_report report;
    struct scene scene;

    (void)seed;
    begin(&scene);
    run_sql(scene.fs, "DELETE FROM slotmap");
    must(fs_close(scene.fs));

    scene.fs = open_defaults(scene.rack);
    must(pool_trim(fs_pool(scene.fs), NULL, &report, NULL));
    expect(report.bytes[0] < free_bytes(&scene, 0), "the map was not wrong");
    expect_file(scene.fs, scene.kept, SIZE);
    fs_abandon(scene.fs);
    rack_free(scene.rack);
}

static void *run_trim(void *scene)
{
    struct trim_report report;

    must(pool_trim(fs_pool(((struct scene *)scene)->fs), NULL, &report, NULL));
    return NULL;
}

static void *run_writer(void *argument)
{
    struct scene *scene = argument;

    scene->kept = make_file(scene->fs, ROOT_INODE, "late", SIZE);
    must(fs_sync(scene->fs, false));
    return NULL;
}

static void a_slot_that_is_given_out_meanwhile_is_written_after_the_trim(uint64_t seed)
{
    pthread_t trimmer, writer;
    struct trim_report report;
    struct scene scene;

    (void)seed;
    begin(&scene);
    uint64_t before = free_bytes(&scene, 0);
    scene.holding = true;
    pthread_create(&trimmer, NULL, run_trim, &scene);
    while (!scene.held)
        clock_sleep(MILLISECOND);
    expect(free_bytes(&scene, 0) == before, "a trim takes space");
    expect(pool_trim(fs_pool(scene.fs), NULL, &report, NULL) == -EBUSY, "two trims at once");

    pthread_create(&writer, NULL, run_writer, &scene);
    while (free_bytes(&scene, 0) == before)
        clock_sleep(MILLISECOND);
    clock_sleep(100 * MILLISECOND); /* for the write that must not come */
    scene.holding = false;
    pthread_join(trimmer, NULL);
    pthread_join(writer, NULL);
    expect(!scene.overtaken, "a write overtook the trim");
    expect_file(scene.fs, scene.kept, SIZE);
    close_clean(scene.rack, scene.fs);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(it_takes_every_free_slot_and_no_other),
        TEST(discard_trims_what_a_commit_has_freed),
        TEST(a_node_that_refuses_stays_in_the_pool),
        TEST(a_wrong_map_of_slots_costs_no_column),
        TEST(a_slot_that_is_given_out_meanwhile_is_written_after_the_trim),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
