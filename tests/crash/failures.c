/*
 * One short workload, over and over, with its first request or allocation failing, then its second,
 * and so on until it no longer gets that far.
 */
#include <stdio.h>

#include "fs/snapshot/snapshot.h"
#include "tests/crash/allocator.h"
#include "tests/model/chores.h"
#include "tests/model/worker.h"

#define DISKS 3

/* What each run starts from: a pool that stopped with commits in its journal. */
struct origin {
    struct rack *rack;
    struct worker *worker;
};

struct run {
    struct rack *rack;
    struct worker *worker;
    struct dice dice;
    uint64_t nth;
    atomic_int_least64_t countdown;
    atomic_uint out; /* a bit for each disk that is to come back after the current step */
    atomic_bool caches_lost;
    bool snapshots;
    struct rearranged rearranged;
};

static void work(struct worker *worker, unsigned steps, unsigned writes)
{
    while (steps--)
        worker_step(worker);
    while (writes--)
        worker_write(worker, LONGEST_WRITE);
    worker_sync(worker);
}

static struct origin make_origin(uint64_t seed)
{
    struct habits habits = {.largest_file = 200 * KIB, .most_bytes = 500 * KIB};
    struct origin origin = {.rack = rig_create("rs:2+1", DISKS, SMALL_DISK)};
    struct fs_options options = rig_options();
    struct fs *fs = rig_open(origin.rack, &options);

    origin.worker = worker_new(fs, "top", habits, seed);
    work(origin.worker, 40, 4);
    fs_abandon(fs);

    /* A remount lets go of all inodes, as the crash does. */
    fs = rig_open(origin.rack, &options);
    worker_resume(origin.worker, fs, worker_span(origin.worker));
    worker_write(origin.worker, 9000);
    worker_sync(origin.worker);
    fs_abandon(fs);
    return origin;
}

/* Stripes that were only in the disks' caches cannot be committed, and stand in the way of more. */
static void end_outage(struct run *run)
{
    unsigned out = atomic_exchange(&run->out, 0);
    if (!out)
        return;

    for (unsigned bay = 0; bay < DISKS; bay++)
        if (out >> bay & 1)
            chore_bring_back(run->worker->fs, run->rack, bay);
    int result = pool_checkpoint(fs_pool(run->worker->fs));
    expect(result == 0 || run->caches_lost, "the pool does not resume: %s", strerror(-result));
    if (result == 0) {
        worker_note_durable(run->worker);
        worker_verify(run->worker);
    }
}

static bool succeeded(const struct run *run, const char *step, int result)
{
    expect(result >= 0 || run->worker->habits.forgiving, "%s: %s", step, strerror(-result));
    return result >= 0;
}

static int ignore_difference(void *context, const struct difference *difference)
{
    (void)context, (void)difference;
    return 0;
}

/* Undoes only a change of mode, since the model could not follow a rollback that may fail. */
static void undo_a_change(struct run *run)
{
    struct fs *fs = run->worker->fs;
    struct snapshot snapshot;
    struct stale stale;

    if (!succeeded(run, "snapshot", snapshot_create(fs, "second", false, &snapshot)))
        return;
    succeeded(run, "chmod", fs_setattr(fs, ROOT_INODE, SET_MODE, &(struct inode){.mode = 0700}));
    succeeded(run, "rollback", snapshot_rollback(fs, snapshot.number, false, &stale));
    stale_clear(&stale);
}

static void work_under_snapshot(struct run *run)
{
    struct fs *fs = run->worker->fs;
    struct snapshot snapshot;

    bool taken = succeeded(run, "snapshot", snapshot_create(fs, "first", false, &snapshot));
    work(run->worker, 8, 0);
    end_outage(run);
    undo_a_change(run);
    if (!taken)
        return;
    succeeded(run, "diff",
              snapshot_diff(fs, snapshot.number, PRESENT, NULL, ignore_difference, NULL));
    succeeded(run, "deletion", snapshot_delete(fs, snapshot.number) ?: snapshots_wait(fs, NULL));
}

static void run_workload(struct run *run)
{
    struct fs_options options = rig_options();
    struct worker *worker = run->worker;
    struct error error = {0};

    if (!succeeded(run, "mount", rig_try_open(run->rack, &options, &worker->fs, &error))) {
        expect(*error.text, "a mount fails without a word");
        return;
    }
    succeeded(run, "cache", rig_starve_catalog(worker->fs));
    work(worker, 20, 4);
    end_outage(run);
    succeeded(run, "clean", chore_clean(worker->fs, &run->dice));
    if (succeeded(run, "sync", fs_sync(worker->fs, true)))
        worker_note_durable(worker);
    end_outage(run);
    succeeded(run, "ledger", ledger_begin(pages_ledger(pool_pages(fs_pool(worker->fs))), 2));
    if (succeeded(run, "checkpoint", pool_checkpoint(fs_pool(worker->fs))))
        worker_note_durable(worker);
    end_outage(run);
    if (run->snapshots)
        work_under_snapshot(run);
    else
        work(worker, 8, 0);
    end_outage(run);
    succeeded(run, "rearrange", chore_rearrange(worker->fs, 12, &run->rearranged));
    end_outage(run);
    succeeded(run, "repair", repairer_finish(fs_repairer(worker->fs), false, NULL));
    if (succeeded(run, "unmount", fs_close(worker->fs)))
        worker_note_durable(worker);
}

/* With the trouble over and the power cut, everything that was acknowledged must be there. */
static void check_outcome(struct run *run)
{
    struct fs_options options = rig_options();
    struct error error;

    rack_observe(run->rack, NULL, NULL);
    rack_lose_power(run->rack, &run->dice);
    for (unsigned bay = 0; bay < DISKS; bay++)
        disk_set(run->rack, bay, DISK_WORKING);

    struct fs *fs = rig_open(run->rack, &options);
    worker_resume(run->worker, fs, worker_span(run->worker));
    chore_repair(fs);
    must(fs_close(fs));
    expect(rig_fsck(run->rack, 0, &error) == 0, "%s", error.text);
}

/* Either the observer is set, or the allocator counts. */
struct trouble {
    rack_observer *observer;
    enum allocator allocator;
    bool within_tolerance; /* so that nothing at all may fail */
    uint64_t stride;       /* 1 for every N */
};

static bool run_once(const struct origin *origin, const struct trouble *trouble, uint64_t nth)
{
    struct run run = {
        rack_copy(origin->rack), worker_copy(origin->worker), {1}, nth, .countdown = nth};

    /* Making their tables takes SQLite thousands of allocations. */
    run.snapshots =
        trouble->observer || trouble->allocator != SQLITE_ALLOCATIONS || setting("MENDFS_LONG", 0);
    note_progress("N = %ju, variant %u", (uintmax_t)nth, rig_variant());
    run.worker->habits.forgiving = !trouble->within_tolerance;
    rack_observe(run.rack, trouble->observer, &run);
    if (!trouble->observer)
        allocator_arm(trouble->allocator, nth);
    run_workload(&run);
    bool reached = trouble->observer ? run.countdown <= 0 : allocator_disarm(trouble->allocator);

    expect(reached || (run.rearranged.packed_bytes && run.rearranged.defragmented_bytes),
           "the workload rearranges nothing");
    run.dice.state = nth;
    check_outcome(&run);
    worker_free(run.worker);
    rack_free(run.rack);
    return reached;
}

static uint64_t try_some_n(uint64_t seed, const struct trouble *trouble, uint64_t first,
                           uint64_t step)
{
    struct origin origin = make_origin(seed);
    uint64_t runs = 0;

    while (run_once(&origin, trouble, first + runs * step))
        runs++;
    expect(runs * step > 100, "the workload is over after %ju", (uintmax_t)runs);
    worker_free(origin.worker);
    rack_free(origin.rack);
    return runs;
}

/* The variants take the values of N in turn. In the long mode, each takes them all. */
static void try_every_n(uint64_t seed, struct trouble trouble)
{
    uint64_t step = trouble.stride * (setting("MENDFS_LONG", 0) ? 1 : RIG_VARIANTS), runs = 0;

    for (unsigned round = 0; round < RIG_VARIANTS; round++) {
        rig_vary(round);
        runs += try_some_n(seed, &trouble, 1 + (seed + round * trouble.stride) % step, step);
    }
    printf("  %ju values of N, in steps of %ju\n", (uintmax_t)runs, (uintmax_t)trouble.stride);
}

static int fail_once(void *context, unsigned bay, const struct store_request *request)
{
    struct run *run = context;

    (void)bay, (void)request;
    return --run->countdown == 0 ? -EIO : 0;
}

static int lose_disk(void *context, unsigned bay, const struct store_request *request)
{
    struct run *run = context;

    (void)request;
    if (--run->countdown == 0)
        disk_pull(run->rack, bay, &(struct dice){run->nth});
    return 0;
}

static int fail_from_then_on(void *context, unsigned bay, const struct store_request *request)
{
    struct run *run = context;

    (void)bay, (void)request;
    return --run->countdown <= 0 ? -EIO : 0;
}

/* The disk that was asked, and one or both of the others. */
static int start_outage(struct run *run, unsigned bay, bool powerless)
{
    if (--run->countdown != 0)
        return 0;

    struct dice dice = {run->nth};
    unsigned spared = (bay + roll_below(&dice, DISKS)) % DISKS;
    run->caches_lost = powerless;
    for (unsigned other = 0; other < DISKS; other++) {
        if (other == spared && other != bay)
            continue;
        if (powerless)
            disk_pull(run->rack, other, &dice);
        else
            disk_set(run->rack, other, DISK_ABSENT);
        run->out |= 1U << other;
    }
    return 0;
}

static int lose_contact(void *run, unsigned bay, const struct store_request *request)
{
    (void)request;
    return start_outage(run, bay, false);
}

static int lose_enclosure(void *run, unsigned bay, const struct store_request *request)
{
    (void)request;
    return start_outage(run, bay, true);
}

static void one_failed_request_goes_unnoticed(uint64_t seed)
{
    try_every_n(seed,
                (struct trouble){fail_once, .within_tolerance = true, .stride = effort(3, 1, 1)});
}

static void a_disk_may_die_at_any_request(uint64_t seed)
{
    try_every_n(seed,
                (struct trouble){lose_disk, .within_tolerance = true, .stride = effort(3, 1, 1)});
}

static void all_disks_may_fail_at_any_request(uint64_t seed)
{
    try_every_n(seed, (struct trouble){fail_from_then_on, .stride = effort(3, 1, 1)});
}

static void too_many_disks_may_go_and_return(uint64_t seed)
{
    try_every_n(seed, (struct trouble){lose_contact, .stride = effort(3, 1, 1)});
}

static void too_many_disks_may_lose_power_and_return(uint64_t seed)
{
    try_every_n(seed, (struct trouble){lose_enclosure, .stride = effort(3, 1, 1)});
}

static void any_allocation_may_fail(uint64_t seed)
{
    try_every_n(seed, (struct trouble){.allocator = OWN_ALLOCATIONS, .stride = effort(2, 1, 1)});
}

static void any_allocation_of_sqlite_may_fail(uint64_t seed)
{
    try_every_n(seed,
                (struct trouble){.allocator = SQLITE_ALLOCATIONS, .stride = effort(23, 7, 1)});
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        {"one_failed_request_goes_unnoticed", one_failed_request_goes_unnoticed},
        {"a_disk_may_die_at_any_request", a_disk_may_die_at_any_request},
        {"all_disks_may_fail_at_any_request", all_disks_may_fail_at_any_request},
        {"too_many_disks_may_go_and_return", too_many_disks_may_go_and_return},
        {"too_many_disks_may_lose_power_and_return", too_many_disks_may_lose_power_and_return},
        {"any_allocation_may_fail", any_allocation_may_fail},
        {"any_allocation_of_sqlite_may_fail", any_allocation_of_sqlite_may_fail},
    };

    allocator_install();
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
