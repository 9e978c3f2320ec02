/* A replacement in two steps, with the power cut, or something failing, at any point of either. */
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "backend/pool/redundancy.h"
#include "tests/crash/allocator.h"
#include "tests/crash/trial.h"

#define LOAD_BYTES (6 * MIB)
#define LOST_BAY 0

static const struct layout LAYOUT = {"rs:2+2", 7, "rs:2+2"};

static int set_counters(struct catalog *catalog)
{
    catalog_set(catalog, COUNTER_SPARE_SPACE, 1);
    catalog_set(catalog, COUNTER_MEDIA, MEDIA_DISK);
    return 0;
}

/* Gives the pool spare space, rotating disks and enough to rebuild, and closes it. */
static void prepare(struct fs *fs)
{
    struct catalog *catalog = pool_catalog(fs_pool(fs));
    uint8_t *bytes = zeroed(LOAD_BYTES, 1);
    struct inode inode;

    for (size_t i = 0; i < LOAD_BYTES; i++)
        bytes[i] = i % 251;
    must(CATALOG_CHANGE(catalog, set_counters(catalog)));
    must(fs_make(fs, ROOT_INODE, "load", &(struct creation){.mode = S_IFREG}, &inode));
    must(fs_write(fs, inode.id, 0, LOAD_BYTES, bytes, 0));
    must(fs_close(fs));
    free(bytes);
}

static void start_replacing(struct fs *fs, struct rack *rack)
{
    disk_set(rack, LOST_BAY, DISK_ABSENT);
    chore_replace(fs, rack, LOST_BAY, chore_insert_disk(rack, 1U << LOST_BAY));
}

static void expect_two_steps(struct fs *fs)
{
    struct repair_totals totals = repairer_status(fs_repairer(fs)).overall;
    expect(3 * totals.filled_bytes > totals.rebuilt_bytes, "it took only one step");
}

/* Stands in for the timer. */
static bool commit_now_and_then(void *context, uint64_t done, uint64_t total)
{
    (void)total;
    if (done % 2)
        must(pool_commit(context));
    return true;
}

static void replace(struct trial *trial)
{
    trial_set_health(trial, 1, IMPAIRED);
    start_replacing(trial->fs, trial->rack);
    clock_sleep(60 * MILLISECOND); /* or it would give way to the last read */
    must(repairer_finish(fs_repairer(trial->fs), false,
                         &(struct progress){commit_now_and_then, fs_pool(trial->fs)}));
    expect_two_steps(trial->fs);
}

static void a_cut_in_either_step_loses_nothing(uint64_t seed)
{
    struct tally total = {0};
    struct trial trial;

    trial_begin(&trial, LAYOUT, seed);
    for (int i = 0; i < 4; i++)
        worker_write(trial.worker, LONGEST_WRITE);
    prepare(trial.fs);
    worker_note_durable(trial.worker);
    trial_mount(&trial);
    worker_resume(trial.worker, trial.fs, worker_span(trial.worker));

    trial_perform(&trial, &(struct activity){.name = "a replacement in two steps", .run = replace},
                  effort(40, 12, 1));
    trial_end(&trial, &total);
    expect(!*trial.damage.text, "%s", trial.damage.text);
    printf("  %ju cuts\n", (uintmax_t)total.cuts);
}

enum trouble {
    FAILED_REQUEST,
    DEAD_DISK,
    FAILED_ALLOCATION,
};

struct run {
    struct rack *rack;
    enum trouble trouble;
    atomic_int_least64_t countdown;
};

static int strike(void *context, unsigned bay, const struct store_request *request)
{
    struct run *run = context;

    (void)request;
    if (--run->countdown != 0)
        return 0;
    if (run->trouble == DEAD_DISK)
        disk_pull(run->rack, bay, &(struct dice){bay});
    return run->trouble == DEAD_DISK ? 0 : -EIO;
}

/* Returns whether the trouble came. The next mount must finish the work in any case. */
static bool run_once(struct rack *origin, enum trouble trouble, uint64_t nth)
{
    struct run run = {rack_copy(origin), trouble, 0};
    struct fs_options options = rig_options();
    struct error error;

    note_progress("N = %ju", (uintmax_t)nth);
    rack_observe(run.rack, strike, &run);
    struct fs *fs = rig_open(run.rack, &options);
    if (trouble == FAILED_ALLOCATION)
        allocator_arm(OWN_ALLOCATIONS, nth);
    else
        run.countdown = (int64_t)nth;

    int result = repairer_finish(fs_repairer(fs), false, NULL);
    bool struck = trouble == FAILED_ALLOCATION ? allocator_disarm(OWN_ALLOCATIONS)
                                               : atomic_exchange(&run.countdown, 0) <= 0;
    expect(result == 0 || trouble == FAILED_ALLOCATION, "the repair gave %s", strerror(-result));
    if (!struck)
        expect_two_steps(fs);
    fs_abandon(fs);
    rack_lose_power(run.rack, &(struct dice){nth});

    fs = rig_open(run.rack, &options);
    must(repairer_finish(fs_repairer(fs), true, NULL));
    expect(pool_redundancy(fs_pool(fs), NEVER).complete, "the pool stays degraded");
    must(fs_close(fs));
    expect(rig_fsck(run.rack, FINDING(MISSING_NODE), &error) == 0, "%s", error.text);
    rack_free(run.rack);
    return struck;
}

static void try_every_n(uint64_t seed, enum trouble trouble, uint64_t stride)
{
    struct rack *origin = rig_create(LAYOUT.code, LAYOUT.disks, SMALL_DISK);
    struct fs_options options = rig_options();
    uint64_t runs = 0;

    prepare(rig_open(origin, &options));
    struct fs *fs = rig_open(origin, &options);
    start_replacing(fs, origin);
    must(fs_close(fs));

    while (run_once(origin, trouble, 1 + seed % stride + runs * stride))
        runs++;
    expect(runs * stride > 100, "the work is over after %ju", (uintmax_t)runs);
    printf("  %ju values of N, in steps of %ju\n", (uintmax_t)runs, (uintmax_t)stride);
    rack_free(origin);
}

static void any_request_may_fail(uint64_t seed)
{
    try_every_n(seed, FAILED_REQUEST, effort(37, 11, 1));
}

static void any_disk_may_die(uint64_t seed)
{
    try_every_n(seed, DEAD_DISK, effort(37, 11, 1));
}

static void any_allocation_may_fail(uint64_t seed)
{
    try_every_n(seed, FAILED_ALLOCATION, effort(97, 37, 1));
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        {"a_cut_in_either_step_loses_nothing", a_cut_in_either_step_loses_nothing},
        {"any_request_may_fail", any_request_may_fail},
        {"any_disk_may_die", any_disk_may_die},
        {"any_allocation_may_fail", any_allocation_may_fail},
    };

    allocator_install();
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
