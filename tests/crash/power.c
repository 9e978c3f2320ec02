/*
 * Power cuts. A *trial* runs a workload, and copies the rack at chosen requests. Between two
 * operations it examines those copies, so one run of the workload yields any number of cuts.
 */
#include <stdio.h>

#include "tests/crash/cut.h"

static const struct layout LAYOUTS[] = {
    {"rs:2+1", 3}, {"auto", 6}, {"rs:2+1", 5}, {"rs:2+2", 4}, {"clay:4+2", 7}, {"rs:1+1", 2},
};

static const struct habits HABITS = {.largest_file = 400 * KIB, .most_bytes = 1200 * KIB};

struct trial {
    struct rack *rack;
    struct fs *fs;
    struct worker *worker;
    struct dice dice;
    unsigned tolerance;
    struct tally tally;
    struct error damage; /* the first that was found */

    pthread_mutex_t lock;
    struct cut next; /* what a cut would say now */
    ARRAY(struct cut) pending;
    struct dice chooser;
    unsigned odds;     /* of a cut at any request that changes a disk; with 0, at every flush */
    unsigned rounds;   /* of flushes: those with no write between them are one */
    unsigned left_out; /* the round that is not carried out, or 0 */
    bool flushing;
};

/* With the lock held. */
static void cut_now(struct trial *trial)
{
    struct cut cut = trial->next;

    cut.span.floor = worker_floor(trial->worker);
    cut.rack = rack_copy(trial->rack);
    cut.span.ceiling = worker_ceiling(trial->worker);
    list_push(&trial->pending, cut);
}

static int observe(void *context, unsigned bay, const struct store_request *request)
{
    struct trial *trial = context;
    bool flush = request->kind == IO_FLUSH;

    (void)bay;
    if (!flush && request->kind != IO_WRITE && request->kind != IO_DISCARD)
        return 0;
    pthread_mutex_lock(&trial->lock);
    trial->rounds += flush && !trial->flushing;
    trial->flushing = flush;
    if (trial->next.during && (trial->odds ? one_in(&trial->chooser, trial->odds) : flush))
        cut_now(trial);
    bool ignored = flush && trial->next.during && trial->rounds == trial->left_out;
    pthread_mutex_unlock(&trial->lock);
    return ignored ? REQUEST_IGNORED : 0;
}

static void set_activity(struct trial *trial, const char *during, unsigned odds)
{
    pthread_mutex_lock(&trial->lock);
    trial->next.during = during;
    trial->odds = odds;
    pthread_mutex_unlock(&trial->lock);
}

static void set_health(struct trial *trial, unsigned lost, bool impaired)
{
    pthread_mutex_lock(&trial->lock);
    trial->next.spare = trial->tolerance - lost;
    trial->next.impaired = impaired;
    pthread_mutex_unlock(&trial->lock);
}

static void mount_pool(struct trial *trial)
{
    struct fs_options options = rig_options();

    trial->fs = rig_open(trial->rack, &options);
}

static void trial_begin(struct trial *trial, struct layout layout, uint64_t seed)
{
    *trial = (struct trial){.dice = {seed}, .lock = PTHREAD_MUTEX_INITIALIZER};
    trial->chooser.state = roll(&trial->dice);
    trial->rack = rig_create(layout.code, layout.disks, SMALL_DISK);
    rack_observe(trial->rack, observe, trial);
    mount_pool(trial);
    trial->worker = worker_new(trial->fs, "top", HABITS, roll(&trial->dice));
    trial->next.spare = trial->tolerance = chore_tolerance(trial->fs);
    trial->next.halves = 2 * trial->tolerance >= layout.disks;
    trial->rounds = 0;
}

/* Examines each cut so far `repeats` times, or until it finds damage. */
static void examine_pending(struct trial *trial, unsigned repeats)
{
    for (;;) {
        pthread_mutex_lock(&trial->lock);
        struct cut cut =
            trial->pending.count ? trial->pending.items[--trial->pending.count] : (struct cut){0};
        pthread_mutex_unlock(&trial->lock);
        if (!cut.rack)
            return;

        struct error error;
        for (unsigned i = 0; i < repeats && !*trial->damage.text; i++)
            if (cut_examine(&cut, trial->worker, &trial->dice, &trial->tally, &error) < 0)
                trial->damage = error;
        rack_free(cut.rack);
    }
}

static void trial_end(struct trial *trial, struct tally *total)
{
    set_activity(trial, NULL, 0);
    must(fs_close(trial->fs));
    examine_pending(trial, 1);
    free(trial->pending.items);
    worker_free(trial->worker);
    rack_free(trial->rack);
    total->cuts += trial->tally.cuts;
    total->in_recovery += trial->tally.in_recovery;
    total->degraded += trial->tally.degraded;
}

static void work(struct trial *trial)
{
    for (uint64_t left = 1 + roll_below(&trial->dice, 30); left; left--)
        worker_step(trial->worker);
}

/* Enough to fill a stripe, and to kill the older ones. */
static void stream(struct trial *trial)
{
    for (int i = 0; i < 8; i++)
        worker_write(trial->worker, LONGEST_WRITE);
}

static void commit(struct trial *trial)
{
    worker_sync(trial->worker);
}

static void checkpoint(struct trial *trial)
{
    must(pool_checkpoint(fs_pool(trial->fs)));
    worker_note_durable(trial->worker);
}

static void clean(struct trial *trial)
{
    must(chore_clean(trial->fs, &trial->dice));
    must(chore_clean(trial->fs, &trial->dice));
    must(fs_sync(trial->fs, true));
    worker_note_durable(trial->worker);
}

static void remount(struct trial *trial)
{
    must(fs_close(trial->fs));
    worker_note_durable(trial->worker);
    mount_pool(trial);
    worker_resume(trial->worker, trial->fs, worker_span(trial->worker));
}

static void crash(struct trial *trial)
{
    fs_abandon(trial->fs);
    rack_lose_power(trial->rack, &trial->dice);
    mount_pool(trial);
    worker_resume(trial->worker, trial->fs, worker_span(trial->worker));
}

static unsigned lose_disk(struct trial *trial)
{
    unsigned bay = chore_pick_disk(trial->rack, 0, &trial->dice);

    /* A cut that is being taken must not find more disks gone than it allows for. */
    set_health(trial, 1, true);
    disk_pull(trial->rack, bay, &trial->dice);
    work(trial);
    commit(trial);
    return bay;
}

static void catch_up(struct trial *trial)
{
    unsigned bay = lose_disk(trial);

    checkpoint(trial);
    chore_bring_back(trial->fs, trial->rack, bay);
    chore_repair(trial->fs);
    set_health(trial, 0, false);
}

static void replace_in(struct trial *trial, unsigned bay)
{
    chore_replace(trial->fs, trial->rack, bay, chore_insert_disk(trial->rack, 1U << bay));
    work(trial);
    chore_repair(trial->fs);
    disk_set(trial->rack, bay, DISK_ABSENT);
    set_health(trial, 0, false);
}

static void rebuild(struct trial *trial)
{
    replace_in(trial, lose_disk(trial));
}

/* A node that still works is copied, and the pool tolerates as much as ever meanwhile. */
static void copy_off(struct trial *trial)
{
    set_health(trial, 0, true);
    replace_in(trial, chore_pick_disk(trial->rack, 0, &trial->dice));
}

static const struct activity {
    const char *name;
    void (*run)(struct trial *trial);
    unsigned weight;
    unsigned odds; /* of a cut at each request, so that long activities do not get them all */
} WORK = {"work", work, 12, 10}, STREAM = {"a stream of writes", stream, 4, 20},
  COMMIT = {"a commit", commit, 12, 4}, CHECKPOINT = {"a checkpoint", checkpoint, 3, 10},
  CLEAN = {"cleaning", clean, 4, 6}, REMOUNT = {"a remount", remount, 1, 30},
  CRASH = {"recovery", crash, 2, 20}, CATCH_UP = {"a node's return", catch_up, 1, 25},
  REBUILD = {"a rebuild", rebuild, 1, 25}, COPY_OFF = {"a replacement", copy_off, 1, 25};

static const struct activity *const ACTIVITIES[] = {
    &WORK, &STREAM, &COMMIT, &CHECKPOINT, &CLEAN, &REMOUNT, &CRASH, &CATCH_UP, &REBUILD, &COPY_OFF};

/* What has just been acknowledged is at its most fragile, so there is always a cut at the end. */
static void perform(struct trial *trial, const struct activity *activity, unsigned odds)
{
    size_t floor = worker_floor(trial->worker);

    note_progress("%s", activity->name);
    set_activity(trial, activity->name, odds);
    activity->run(trial);
    pthread_mutex_lock(&trial->lock);
    if (worker_floor(trial->worker) != floor)
        cut_now(trial);
    pthread_mutex_unlock(&trial->lock);
}

static void expect_no_damage(const struct trial *trial, struct layout layout)
{
    expect(!*trial->damage.text, "%s on %u disks: %s", layout.code, layout.disks,
           trial->damage.text);
}

static void print_tally(const struct tally *tally)
{
    printf("  %ju cuts, %ju of them in the recovery from another; %ju mounts with disks removed\n",
           (uintmax_t)tally->cuts, (uintmax_t)tally->in_recovery, (uintmax_t)tally->degraded);
}

static void a_cut_at_any_flush_loses_nothing(uint64_t seed)
{
    static const struct activity *const SCRIPT[] = {
        &WORK,     &COMMIT, &STREAM, &COMMIT, &WORK,    &CHECKPOINT, &STREAM,
        &WORK,     &COMMIT, &CLEAN,  &WORK,   &COMMIT,  &WORK,       &CRASH,
        &CATCH_UP, &STREAM, &CLEAN,  &WORK,   &REBUILD, &REMOUNT};
    struct tally total = {0};

    for (uint64_t i = 0; i < effort(1, 2, LENGTH(LAYOUTS)); i++) {
        struct layout layout = LAYOUTS[i % LENGTH(LAYOUTS)];
        struct trial trial;

        trial_begin(&trial, layout, seed + i);
        for (size_t step = 0; step < LENGTH(SCRIPT); step++) {
            perform(&trial, SCRIPT[step], 0);
            examine_pending(&trial, 1);
        }
        trial_end(&trial, &total);
        expect_no_damage(&trial, layout);
    }
    print_tally(&total);
}

static const struct activity *pick_activity(struct dice *dice)
{
    const struct activity *choice = NULL;

    for (unsigned i = 0, total = 0; i < LENGTH(ACTIVITIES); i++)
        if (roll_below(dice, total += ACTIVITIES[i]->weight) < ACTIVITIES[i]->weight)
            choice = ACTIVITIES[i];
    return choice;
}

static void cuts_at_random_lose_nothing(uint64_t seed)
{
    uint64_t wanted = effort(150, 1000, 100000);
    struct dice seeds = {seed};
    struct tally total = {0};

    for (unsigned i = 0; total.cuts < wanted; i++) {
        struct layout layout = LAYOUTS[i % LENGTH(LAYOUTS)];
        struct trial trial;

        trial_begin(&trial, layout, roll(&seeds));
        while (trial.tally.cuts < MIN(wanted / LENGTH(LAYOUTS) + 1, 400) && !*trial.damage.text) {
            const struct activity *activity = pick_activity(&trial.dice);
            perform(&trial, activity, activity->odds);
            examine_pending(&trial, 1);
        }
        trial_end(&trial, &total);
        expect_no_damage(&trial, layout);
        if (i % LENGTH(LAYOUTS) == LENGTH(LAYOUTS) - 1 || total.cuts >= wanted)
            print_tally(&total);
    }
}

/* The simulator must be able to fail, and no flush of a commit or a checkpoint is for nothing. */
static void leaving_out_any_flush_is_caught(uint64_t seed)
{
    unsigned round = 1;

    for (unsigned rounds = 1; round <= rounds; round++) {
        struct trial trial;

        trial_begin(&trial, LAYOUTS[0], seed);
        trial.left_out = round;
        perform(&trial, &STREAM, 0);
        perform(&trial, &COMMIT, 0);
        perform(&trial, &STREAM, 0);
        perform(&trial, &CHECKPOINT, 0);
        rounds = trial.rounds;

        /* The cuts take turns, since only a few of them can show the damage. */
        size_t count = trial.pending.count;
        struct error error;
        int result = 0;
        for (size_t i = 0; result == 0 && i < 300 * count; i++)
            result = cut_examine(&trial.pending.items[i % count], trial.worker, &trial.dice,
                                 &trial.tally, &error);
        expect(result < 0, "no harm comes of leaving out flush %u of %u", round, rounds);
        printf("  without flush %u of %u, after %ju cuts: %.*s\n", round, rounds,
               (uintmax_t)trial.tally.cuts, (int)MIN(strcspn(error.text, "\n"), 70), error.text);
        examine_pending(&trial, 0);
        trial_end(&trial, &(struct tally){0});
    }
    expect(round > 4, "a commit and a checkpoint flush only %u times", round - 1);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        {"a_cut_at_any_flush_loses_nothing", a_cut_at_any_flush_loses_nothing},
        {"cuts_at_random_lose_nothing", cuts_at_random_lose_nothing},
        {"leaving_out_any_flush_is_caught", leaving_out_any_flush_is_caught},
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
