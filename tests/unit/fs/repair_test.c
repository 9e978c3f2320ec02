/* What the repairer does first, when it waits, and how it shares the disks. */
#include "backend/pool/members.h"
#include "backend/pool/redundancy.h"
#include "backend/repair/pace.h"
#include "backend/stripe/internal.h"
#include "fs/control/status.h"
#include "tests/unit/fs/fixture.h"

#define FILE_BYTES (16 * MIB)
#define MOST_STRIPES 256
#define NEW_BAY 10

struct scene {
    struct rack *rack;
    struct fs_options options;
    struct fs *fs;
    uint64_t file, stripes;
};

/* The pool is closed, so that the test can set options and an observer. */
static struct scene prepare(const char *code, unsigned disks)
{
    struct scene scene = {.rack = rig_create(code, disks, SMALL_DISK), .options = rig_options()};
    struct fs *fs = rig_open(scene.rack, &scene.options);

    scene.file = make_file(fs, ROOT_INODE, "file", FILE_BYTES);
    must(pool_checkpoint(fs_pool(fs)));
    scene.stripes = ask_catalog(fs, "SELECT max(id) FROM stripe");
    expect(scene.stripes >= 8 && scene.stripes < MOST_STRIPES, "the file no longer suits");
    must(fs_close(fs));
    return scene;
}

static void open_without(struct scene *scene, unsigned first_bays)
{
    for (unsigned bay = 0; bay < first_bays; bay++)
        disk_set(scene->rack, bay, DISK_ABSENT);
    scene->fs = rig_open(scene->rack, &scene->options);
}

static void replace_first(struct scene *scene)
{
    struct replacement replacement = {0, {.path = rack_path(scene->rack, NEW_BAY)}};
    struct error error;

    disk_insert(scene->rack, NEW_BAY, SMALL_DISK);
    expect(members_replace(fs_pool(scene->fs), &replacement, 1, &(struct handover_options){0},
                           &error) == 0,
           "%s", error.text);
}

static struct repair_totals repair(struct scene *scene, bool impatient,
                                   const struct progress *progress)
{
    must(repairer_finish(fs_repairer(scene->fs), impatient, progress));
    return repairer_status(fs_repairer(scene->fs)).overall;
}

static int tolerates(const struct scene *scene)
{
    return pool_redundancy(fs_pool(scene->fs), NEVER).tolerates;
}

/* The pool must have its full redundancy back, so two more disks may go. */
static void finish(struct scene *scene)
{
    expect(pool_redundancy(fs_pool(scene->fs), NEVER).complete, "the pool is still degraded");
    must(fs_close(scene->fs));
    disk_set(scene->rack, 4, DISK_ABSENT);
    disk_set(scene->rack, 5, DISK_ABSENT);
    scene->options.pool.read_only = true;
    open_without(scene, 0);
    expect_file(scene->fs, scene->file, FILE_BYTES);
    must(fs_close(scene->fs));
    rack_free(scene->rack);
}

static unsigned lost_columns(const struct scene *scene, uint64_t id)
{
    struct stripe *stripe;

    must(stripes_fetch(pool_stripes(fs_pool(scene->fs)), id, &stripe));
    unsigned lost = __builtin_popcountll(stripe_lost_columns(stripe));
    stripe_release(stripe);
    return lost;
}

struct tally {
    const struct scene *scene;
    unsigned lost[MOST_STRIPES], with[3];
};

static struct tally take_tally(const struct scene *scene)
{
    struct tally tally = {.scene = scene};

    for (uint64_t id = 1; id <= scene->stripes; id++)
        tally.with[tally.lost[id] = lost_columns(scene, id)]++;
    return tally;
}

static bool check_order(void *context, uint64_t done, uint64_t total)
{
    const struct tally *before = context;
    bool mild_one_repaired = false;

    (void)done, (void)total;
    for (uint64_t id = 1; id <= before->scene->stripes; id++)
        mild_one_repaired |= before->lost[id] == 1 && lost_columns(before->scene, id) == 0;
    expect(!mild_one_repaired || take_tally(before->scene).with[2] == 0,
           "a stripe with redundancy left went before one without");
    return true;
}

static void stripes_with_the_least_redundancy_go_first(uint64_t seed)
{
    struct scene scene = prepare("clay:4+2", 9);

    (void)seed;
    scene.options.repair.rate = TIB; /* one at a time, so that each is seen */
    disk_set(scene.rack, 2, DISK_ABSENT);
    open_without(&scene, 1);
    struct tally tally = take_tally(&scene);
    expect(tally.with[1] && tally.with[2], "the stripes are all alike");

    struct repair_totals totals = repair(&scene, true, &(struct progress){check_order, &tally});
    expect(totals.stripes == tally.with[1] + tally.with[2], "some stripe took two passes");
    expect(totals.methods[METHOD_ARRAY] >= tally.with[1], "the planner was not used");
    finish(&scene);
}

static void only_stripes_without_redundancy_do_not_wait_for_the_delay(uint64_t seed)
{
    struct scene scene = prepare("rs:4+2", 9);

    (void)seed;
    open_without(&scene, 1);
    expect(repair(&scene, false, NULL).stripes == 0, "it did not wait");

    disk_set(scene.rack, 2, DISK_ABSENT);
    nodes_check(pool_roster(fs_pool(scene.fs)), PATIENT);
    struct tally tally = take_tally(&scene);
    expect(tolerates(&scene) == 0 && tally.with[1], "the stripes are all alike");
    expect(repair(&scene, false, NULL).stripes == tally.with[2], "the wrong stripes waited");
    expect(tolerates(&scene) == 1, "some stripe is still without redundancy");

    repair(&scene, true, NULL);
    finish(&scene);
}

static void columns_are_rebuilt_in_the_order_of_the_disk(uint64_t seed)
{
    static const char BY_SLOT[] = "SELECT stripe FROM col WHERE node = ?1 ORDER BY slot";
    struct scene scene = prepare("rs:4+2", 6);
    number_list before = {0}, after = {0};

    (void)seed;
    scene.options.repair.rate = TIB;
    open_without(&scene, 0);

    /* The newest stripes take the slots that the oldest gave up. */
    uint64_t file = make_file(scene.fs, ROOT_INODE, "second", 4 * MIB);
    must(fs_unlink(scene.fs, ROOT_INODE, "file", false));
    must(fs_sync(scene.fs, true));
    scene.file = make_file(scene.fs, ROOT_INODE, "third", FILE_BYTES);
    disk_set(scene.rack, 0, DISK_ABSENT);
    replace_first(&scene);

    struct catalog *catalog = pool_catalog(fs_pool(scene.fs));
    must(CATALOG_LOCKED(catalog, catalog_list(catalog, BY_SLOT, ARGS(0), &before)));
    repair(&scene, false, NULL);
    must(CATALOG_LOCKED(catalog, catalog_list(catalog, BY_SLOT, ARGS(6), &after)));

    size_t next = 0;
    for (size_t i = 0; i < after.count && next < before.count; i++)
        next += after.items[i] == before.items[next];
    expect(before.count > 8 && next == before.count, "the order has changed");
    free(before.items);
    free(after.items);
    expect_file(scene.fs, file, 4 * MIB);
    finish(&scene);
}

/* Holds each write of a column to the new disk, until `company` are there or patience ends. */
struct gate {
    pthread_mutex_t lock;
    pthread_cond_t changed;
    unsigned company, inside, most;
    uint64_t patience;
};

static int hold_writes(void *context, unsigned bay, const struct store_request *request)
{
    struct gate *gate = context;

    if (bay != NEW_BAY || request->kind != IO_WRITE || request->length < 64 * KIB)
        return 0;
    pthread_mutex_lock(&gate->lock);
    gate->inside++;
    gate->most = MAX(gate->most, gate->inside);
    pthread_cond_broadcast(&gate->changed);
    for (uint64_t until = clock_now() + gate->patience;
         gate->most < gate->company && mutex_wait_until(&gate->changed, &gate->lock, until);)
        ;
    gate->inside--;
    pthread_mutex_unlock(&gate->lock);
    return 0;
}

static unsigned stripes_in_flight(bool applications_are_busy, uint64_t patience)
{
    struct gate gate = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, .company = 4};
    struct scene scene = prepare("rs:4+2", 6);

    rack_observe(scene.rack, hold_writes, &gate);
    open_without(&scene, 1);
    replace_first(&scene);
    for (size_t i = 0; i < pages_mirror_count(pool_pages(fs_pool(scene.fs))); i++)
        must(pool_mend_mirror(fs_pool(scene.fs), i, MEND_STALE, &(struct mend_report){0}));

    gate.patience = patience;
    if (applications_are_busy)
        pool_stripes(fs_pool(scene.fs))->last_use = clock_now() + 3600 * SECOND;
    repair(&scene, false, NULL);
    finish(&scene);
    return gate.most;
}

static void an_idle_pool_has_many_stripes_in_flight(uint64_t seed)
{
    (void)seed;
    expect(stripes_in_flight(false, 10 * SECOND) >= 4, "too few at once");
}

static void it_gives_way_to_applications(uint64_t seed)
{
    struct scene scene = prepare("rs:4+2", 6);

    (void)seed;
    expect(stripes_in_flight(true, 5 * MILLISECOND) == 1, "too many at once");

    open_without(&scene, 0);
    struct stripes *stripes = pool_stripes(fs_pool(scene.fs));
    expect(pace_rest(stripes, clock_now() - SECOND / 2, MIB, 0) == 0, "it rests for nobody");
    uint64_t before = clock_now();
    expect_range(scene.fs, scene.file, 0, 1);
    expect(stripes_last_use(stripes) >= before, "a read goes unnoticed");
    stripes->last_use = clock_now() + 3600 * SECOND;
    expect(pace_rest(stripes, clock_now() - SECOND / 2, MIB, 0) >= SECOND, "it hardly rests");
    finish(&scene);
}

static void it_keeps_to_its_rate(uint64_t seed)
{
    struct scene scene = prepare("rs:4+2", 6);

    (void)seed;
    scene.options.repair.rate = 8 * MIB;
    open_without(&scene, 1);
    replace_first(&scene);
    uint64_t start = clock_now();
    repair(&scene, false, NULL);
    expect(seconds_since(start) >= 0.5, "4 MiB took only %.2f s", seconds_since(start));
    finish(&scene);
}

static bool until_half_done(void *context, uint64_t done, uint64_t total)
{
    (void)context;
    return done == 0 || 2 * done < total;
}

static void it_resumes_after_a_power_cut(uint64_t seed)
{
    struct scene scene = prepare("clay:4+2", 6);

    scene.options.repair.rate = TIB;
    open_without(&scene, 1);
    replace_first(&scene);
    struct repairer *repairer = fs_repairer(scene.fs);
    expect(repairer_finish(repairer, false, &(struct progress){until_half_done, NULL}) == -EINTR,
           "it does not stop");
    uint64_t first = repairer_status(repairer).overall.stripes;
    must(pool_commit(fs_pool(scene.fs)));
    fs_abandon(scene.fs);
    rack_lose_power(scene.rack, &(struct dice){seed});

    open_without(&scene, 0);
    uint64_t second = repair(&scene, false, NULL).stripes;
    expect(first && second && first + second == scene.stripes, "it did %ju, and then %ju",
           (uintmax_t)first, (uintmax_t)second);
    finish(&scene);
}

static void an_unrecoverable_stripe_does_not_stop_the_rest(uint64_t seed)
{
    struct scene scene = prepare("rs:4+2", 6);

    (void)seed;
    open_without(&scene, 1);
    spoil_stripe(scene.rack, scene.fs, 1, 6, 0);
    replace_first(&scene);
    struct repair_totals totals = repair(&scene, false, NULL);
    expect(totals.failed_stripes == 1, "%ju stripes failed", (uintmax_t)totals.failed_stripes);
    expect(take_tally(&scene).with[0] == scene.stripes - 1, "others were left");
    expect(ask_catalog(scene.fs, "SELECT sum(length) FROM damage") == 4 * BLOCK_BYTES,
           "more is given up than was lost");

    must(fs_unlink(scene.fs, ROOT_INODE, "file", false));
    must(fs_sync(scene.fs, true));
    scene.file = make_file(scene.fs, ROOT_INODE, "restored", FILE_BYTES);
    repair(&scene, false, NULL);
    finish(&scene);
}

static void damage_is_forgotten_when_the_nodes_that_cure_it_return(uint64_t seed)
{
    struct scene scene = prepare("rs:4+2", 6);

    (void)seed;
    open_without(&scene, 1);
    uint64_t file = make_file(scene.fs, ROOT_INODE, "missed by the first", 4 * MIB);
    repair(&scene, false, NULL);
    must(fs_close(scene.fs));

    disk_set(scene.rack, 0, DISK_WORKING);
    disk_set(scene.rack, 1, DISK_ABSENT);
    disk_set(scene.rack, 2, DISK_ABSENT);
    open_without(&scene, 0);
    expect(repair(&scene, false, NULL).failed_stripes, "three columns were rebuilt from three");
    expect(ask_catalog(scene.fs, "SELECT count(*) FROM damage"), "no damage is reported");
    must(fs_close(scene.fs));

    disk_set(scene.rack, 1, DISK_WORKING);
    disk_set(scene.rack, 2, DISK_WORKING);
    open_without(&scene, 0);
    repair(&scene, false, NULL);
    expect(!ask_catalog(scene.fs, "SELECT count(*) FROM damage"), "damage is still reported");
    expect_file(scene.fs, file, 4 * MIB);
    finish(&scene);
}

static void a_scrub_goes_on_where_it_was_stopped(uint64_t seed)
{
    struct scene scene = prepare("rs:4+2", 6);
    struct scrub_options options = {true, .progress = &(struct progress){until_half_done, NULL}};
    struct scrub_report first = {0}, second = {0};

    (void)seed;
    open_without(&scene, 0);
    for (uint64_t id = 1; id <= scene.stripes; id++)
        spoil_stripe(scene.rack, scene.fs, id, 1, 0);
    expect(scrub_data(fs_pool(scene.fs), &options, &first) == -EINTR, "it does not stop");
    must(fs_close(scene.fs));

    open_without(&scene, 0);
    options.progress = NULL;
    must(scrub_data(fs_pool(scene.fs), &options, &second));
    expect(first.stripes && second.stripes && first.stripes + second.stripes == scene.stripes,
           "it began again, or left some out");
    expect(first.healed_blocks + second.healed_blocks == scene.stripes, "some were not healed");
    finish(&scene);
}

static void unreadable_sectors_are_healed_by_a_read_and_fail_no_node(uint64_t seed)
{
    struct scene scene = prepare("clay:4+2", 6);
    struct dice dice = {seed};

    open_without(&scene, 0);
    for (uint64_t id = 1; id <= scene.stripes; id++) {
        for (unsigned column = 0; column < 6; column++) {
            struct spot spot = find_column(scene.fs, id, column);
            disk_rot(scene.rack, spot.bay, spot.offset + column * BLOCK_BYTES, &dice);
        }
    }
    expect_file(scene.fs, scene.file, FILE_BYTES);
    repair(&scene, false, NULL);
    must(fs_close(scene.fs));
    expect_clean(scene.rack);
    open_without(&scene, 0);
    finish(&scene);
}

static void reads_go_around_slow_and_hung_disks(uint64_t seed)
{
    struct scene scene = prepare("clay:4+2", 6);

    (void)seed;
    scene.options.pool.deadline = 3600 * SECOND;
    open_without(&scene, 0);
    struct roster *roster = pool_roster(fs_pool(scene.fs));
    uint64_t before = node_health(roster, 0).requests;
    disk_set(scene.rack, 0, DISK_SLOW);
    disk_set(scene.rack, 1, DISK_HUNG);
    for (uint64_t offset = 0; offset < 4 * MIB; offset += 20 * KIB)
        expect_range(scene.fs, scene.file, offset, 100);

    expect(node_health(roster, 0).requests - before < 10, "the slow disk is still read");
    expect(node_is_online(roster, 0) && node_is_online(roster, 1), "a disk has been failed");
    disk_set(scene.rack, 0, DISK_WORKING);
    disk_set(scene.rack, 1, DISK_WORKING);
    finish(&scene);
}

static bool expect_degraded(void *fs, uint64_t done, uint64_t total)
{
    json_t *status = status_describe(fs, NEVER);
    const char *state = json_string_value(json_object_get(status, "state"));

    (void)done, (void)total;
    expect(strcmp(state, "degraded") == 0, "the pool is called %s", state);
    json_decref(status);
    return true;
}

static void moving_the_catalog_off_an_absent_node_is_not_called_a_repair(uint64_t seed)
{
    uint64_t moved = 0;

    (void)seed;
    for (unsigned bay = 0; !moved; bay++) {
        expect(bay < 6, "no node held a part of the catalog");
        struct scene scene = prepare("rs:4+2", 6);
        scene.options.repair.delay = 3600 * SECOND;
        disk_set(scene.rack, bay, DISK_ABSENT);
        open_without(&scene, 0);
        moved = repair(&scene, false, &(struct progress){expect_degraded, scene.fs}).copied_bytes;
        must(fs_close(scene.fs));
        rack_free(scene.rack);
    }
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(stripes_with_the_least_redundancy_go_first),
        TEST(only_stripes_without_redundancy_do_not_wait_for_the_delay),
        TEST(columns_are_rebuilt_in_the_order_of_the_disk),
        TEST(an_idle_pool_has_many_stripes_in_flight),
        TEST(it_gives_way_to_applications),
        TEST(it_keeps_to_its_rate),
        TEST(it_resumes_after_a_power_cut),
        TEST(an_unrecoverable_stripe_does_not_stop_the_rest),
        TEST(damage_is_forgotten_when_the_nodes_that_cure_it_return),
        TEST(a_scrub_goes_on_where_it_was_stopped),
        TEST(unreadable_sectors_are_healed_by_a_read_and_fail_no_node),
        TEST(reads_go_around_slow_and_hung_disks),
        TEST(moving_the_catalog_off_an_absent_node_is_not_called_a_repair),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
