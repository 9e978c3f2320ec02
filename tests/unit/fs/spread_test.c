/* What a rebuild onto free space asks of each disk, and the two steps of a replacement. */
#include <stdio.h>

#include "backend/pool/members.h"
#include "backend/pool/redundancy.h"
#include "backend/repair/flights.h"
#include "fs/control/json.h"
#include "fs/control/status.h"
#include "tests/unit/fs/wide.h"

#define LOST_BAY 1
#define NEW_BAY 14

/* Requests of this size are for columns. The catalog's are left out by moving it first. */
#define LARGE (64 * KIB)

struct traffic {
    pthread_mutex_t lock;
    bool counting;
    struct disk_traffic {
        uint64_t read, written, small_reads, flushes;
        uint64_t read_end, steps_back;
    } of[RACK_BAYS];
};

static int count(void *context, unsigned bay, const struct store_request *request)
{
    struct traffic *traffic = context;
    struct disk_traffic *disk = &traffic->of[bay];

    pthread_mutex_lock(&traffic->lock);
    if (traffic->counting && request->kind == IO_READ && request->length >= LARGE) {
        disk->read += request->length;
        disk->steps_back += request->offset < disk->read_end;
        disk->read_end = request->offset + request->length;
    }
    if (traffic->counting) {
        disk->small_reads += request->kind == IO_READ && request->length < LARGE;
        disk->written += request->kind == IO_WRITE && request->length >= LARGE;
        disk->flushes += request->kind == IO_FLUSH;
    }
    pthread_mutex_unlock(&traffic->lock);
    return 0;
}

static struct repair_totals watch_rebuild(struct wide *pool, struct traffic *traffic)
{
    wide_reopen(pool, count, traffic);
    wide_lose(pool, LOST_BAY);
    must(repairer_finish(fs_repairer(pool->fs), false, NULL));

    traffic->counting = true;
    struct repair_totals totals = wide_repair(pool);
    pthread_mutex_lock(&traffic->lock);
    traffic->counting = false;
    pthread_mutex_unlock(&traffic->lock);
    return totals;
}

static void every_disk_helps_alike_and_in_the_order_of_its_addresses(uint64_t seed)
{
    struct wide pool =
        wide_create((struct pool_spec){.code = "less:8+3", .media = MEDIA_DISK}, "abcdefghijkl");
    struct traffic traffic = {.lock = PTHREAD_MUTEX_INITIALIZER};
    uint64_t most = 0, all = 0;

    (void)seed;
    wide_fill(&pool, 55);
    struct repair_totals totals = watch_rebuild(&pool, &traffic);
    for (const struct disk_traffic *disk = traffic.of; disk < traffic.of + 12; disk++) {
        most = MAX(most, disk->read);
        all += disk->read;
        expect(disk->steps_back <= 1, "a disk goes back %ju times", (uintmax_t)disk->steps_back);
        expect(disk->small_reads <= 2 + 2 * disk->written, "tables are read, at a seek each");
        expect(disk->flushes <= 2, "%ju flushes", (uintmax_t)disk->flushes);
    }
    printf("  of %ju stripes, the busiest helper reads %.2f of the mean\n",
           (uintmax_t)totals.stripes, 11.0 * (double)most / (double)all);
    expect(totals.stripes > 20 && 11 * most < all * 13 / 10, "that is uneven");
    wide_finish(&pool);
}

static void the_emptiest_node_does_not_take_every_column(uint64_t seed)
{
    struct wide pool = wide_create((struct pool_spec){.code = "rs:2+1"}, "abcdefgh");
    struct node_spec large = {.path = rack_path(pool.rack, NEW_BAY)};
    struct traffic traffic = {.lock = PTHREAD_MUTEX_INITIALIZER};

    (void)seed;
    wide_fill(&pool, 40);
    disk_insert(pool.rack, NEW_BAY, SMALL_DISK);
    must(members_add(fs_pool(pool.fs), &large, false, &(struct handover_options){0}, NULL));
    struct repair_totals totals = watch_rebuild(&pool, &traffic);
    for (unsigned bay = 0; bay < RACK_BAYS; bay++)
        expect(3 * traffic.of[bay].written <= totals.stripes, "bay %u takes %ju of %ju", bay,
               (uintmax_t)traffic.of[bay].written, (uintmax_t)totals.stripes);
    expect(totals.stripes > 12, "there is too little to tell");
    wide_finish(&pool);
}

static void a_bad_block_in_a_helper_is_found_without_its_table(uint64_t seed)
{
    struct wide pool = wide_create((struct pool_spec){.code = "rs:2+2"}, "abcde");

    (void)seed;
    wide_fill(&pool, 30);
    for (uint64_t slot = 8; slot < 16; slot++)
        flip_block(pool.rack, 0, slot_offset(pool_roster(fs_pool(pool.fs)), slot));
    wide_lose(&pool, LOST_BAY);
    expect(wide_repair(&pool).failed_stripes == 0, "some stripes were given up");
    expect(roster_member(pool_roster(fs_pool(pool.fs)), 0).faults[FAULT_CHECKSUM],
           "nobody is blamed");
    must(scrub_data(fs_pool(pool.fs), &(struct scrub_options){.resume = true},
                    &(struct scrub_report){0}));
    wide_finish(&pool);
}

struct latecomer {
    struct flights flights;
    struct flight flight;
    atomic_int stage;
};

static void *come_late(void *context)
{
    struct latecomer *late = context;

    flight_start(&late->flights, &late->flight, FLIGHT_MEMORY / 2);
    late->stage = 1;
    flight_await_disks(&late->flights, &late->flight, MIB);
    late->stage = 2;
    flight_end(&late->flights, &late->flight);
    return NULL;
}

static void expect_stage(const struct latecomer *late, int stage)
{
    while (late->stage < stage)
        clock_sleep(MILLISECOND);
    clock_sleep(20 * MILLISECOND);
    expect(late->stage == stage, "it has not waited at stage %d", stage);
}

static void a_stripe_waits_for_memory_and_then_for_its_disk(uint64_t seed)
{
    struct latecomer late = {.flight.disks = {{1}}};
    struct flight first = late.flight, second = late.flight;
    pthread_t thread;

    (void)seed;
    note_progress("starting");
    flights_init(&late.flights);
    flight_start(&late.flights, &first, FLIGHT_MEMORY / 2);
    flight_start(&late.flights, &second, FLIGHT_MEMORY / 2);
    must(-pthread_create(&thread, NULL, come_late, &late));
    expect_stage(&late, 0);
    flight_await_disks(&late.flights, &first, MIB);
    flight_await_disks(&late.flights, &second, MIB);
    expect_stage(&late, 1);
    flight_end(&late.flights, &first);
    pthread_join(thread, NULL);
    flight_end(&late.flights, &second);
}

static bool status_says(struct fs *fs, const char *state, const char *phase)
{
    json_t *status = status_describe(fs, NEVER);
    bool says = strcmp(json_word(status, "state"), state) == 0 &&
                strcmp(json_word(json_object_get(status, "repair"), "phase"), phase) == 0;

    json_decref(status);
    return says;
}

static struct wide start_replacing(struct pool_spec spec, const char *disks)
{
    struct wide pool = wide_create(spec, disks);

    wide_fill(&pool, 35);
    wide_reopen(&pool, NULL, NULL);
    wide_lose(&pool, LOST_BAY);
    wide_replace(&pool, LOST_BAY, NEW_BAY);
    return pool;
}

static const struct pool_spec TWO_STEPS = {.code = "rs:2+2", .spare_space = 1};

/* Stops once the new node has been sent a column, and checks what `status` says until then. */
static bool until_filling(void *context, uint64_t done, uint64_t total)
{
    struct wide *pool = context;
    bool filling = repairer_status(fs_repairer(pool->fs)).fill_done;

    (void)done, (void)total;
    if (filling)
        expect(status_says(pool->fs, "healthy", "filling"), "the second step is not shown");
    else
        expect(status_says(pool->fs, "repairing", "rebuilding"), "the first step is not shown");
    return !filling;
}

static bool until_some_are_rebuilt(void *context, uint64_t done, uint64_t total)
{
    (void)context, (void)total;
    return done == 0;
}

static void run_until(struct wide *pool, bool (*go_on)(void *, uint64_t, uint64_t))
{
    expect(repairer_finish(fs_repairer(pool->fs), false, &(struct progress){go_on, pool}) == -EINTR,
           "it has not stopped there");
}

static void expect_filled(struct wide *pool, unsigned bay, unsigned peer)
{
    expect(status_says(pool->fs, "healthy", "idle"), "it is not over");
    expect(wide_slots_used(pool, bay) + 2 >= wide_slots_used(pool, peer), "it has %ju, beside %ju",
           (uintmax_t)wide_slots_used(pool, bay), (uintmax_t)wide_slots_used(pool, peer));
    expect(rig_node_in(pool->fs, pool->rack, LOST_BAY) < 0, "the old node is still listed");
}

static void the_pool_is_healthy_before_the_new_node_is_filled(uint64_t seed)
{
    struct wide pool = start_replacing(TWO_STEPS, "abcdefgh");

    (void)seed;
    run_until(&pool, until_filling);
    expect(pool_redundancy(fs_pool(pool.fs), NEVER).tolerates == 2, "`healthy` is not true");
    expect(2 * wide_slots_used(&pool, NEW_BAY) < wide_slots_used(&pool, 0),
           "the new node has set the pace");

    wide_reopen(&pool, NULL, NULL);
    expect(status_says(pool.fs, "healthy", "filling"), "a remount forgets the second step");
    struct repair_totals totals = wide_repair(&pool);
    expect(totals.filled_bytes && !totals.rebuilt_bytes, "filling counts as rebuilding");
    expect_filled(&pool, NEW_BAY, 0);
    wide_finish(&pool);
}

static void either_step_gets_over_a_crash_and_another_loss(uint64_t seed)
{
    struct dice dice = {seed};

    for (unsigned round = 0; round < 4; round++) {
        struct wide pool = start_replacing(TWO_STEPS, "abcdefgh");
        unsigned second = round < 2 ? 2 + roll_below(&dice, 6) : NEW_BAY;

        run_until(&pool, round % 2 ? until_filling : until_some_are_rebuilt);
        disk_pull(pool.rack, second, &dice);
        fs_abandon(pool.fs);
        rack_lose_power(pool.rack, &dice);
        pool.fs = rig_open(pool.rack, &pool.options);

        if (second == NEW_BAY)
            wide_replace(&pool, NEW_BAY, NEW_BAY + 1);
        wide_repair(&pool);
        expect_filled(&pool, second == NEW_BAY ? NEW_BAY + 1 : NEW_BAY, 0);
        wide_finish(&pool);
    }
}

static void two_steps_are_taken_only_where_they_are_quicker(uint64_t seed)
{
    static const struct {
        struct pool_spec spec;
        const char *disks;
        uint64_t rate;
        bool two_steps;
    } CASES[] = {
        {{.code = "rs:2+1", .media = MEDIA_DISK}, "abcdef", 0, true},
        {{.code = "rs:2+1", .media = MEDIA_FLASH}, "abcdef", 0, false},
        {{.code = "rs:2+1", .media = MEDIA_DISK}, "abcdef", TIB, false},
        {{.code = "rs:4+1", .spare_space = 1}, "abcdef", 0, false},
    };

    (void)seed;
    for (size_t i = 0; i < LENGTH(CASES); i++) {
        struct wide pool = start_replacing(CASES[i].spec, CASES[i].disks);
        pool.options.repair.rate = CASES[i].rate;
        wide_reopen(&pool, NULL, NULL);

        struct repair_totals totals = wide_repair(&pool);
        expect((2 * totals.filled_bytes > totals.rebuilt_bytes) == CASES[i].two_steps,
               "case %zu: %ju bytes filled, after %ju", i, (uintmax_t)totals.filled_bytes,
               (uintmax_t)totals.rebuilt_bytes);
        expect_filled(&pool, NEW_BAY, 0);
        wide_finish(&pool);
    }
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(every_disk_helps_alike_and_in_the_order_of_its_addresses),
        TEST(the_emptiest_node_does_not_take_every_column),
        TEST(a_bad_block_in_a_helper_is_found_without_its_table),
        TEST(a_stripe_waits_for_memory_and_then_for_its_disk),
        TEST(the_pool_is_healthy_before_the_new_node_is_filled),
        TEST(either_step_gets_over_a_crash_and_another_loss),
        TEST(two_steps_are_taken_only_where_they_are_quicker),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
