/* Power cuts: at every flush of a script, and at random in everything that a pool does. */
#include <stdio.h>

#include "tests/crash/activities.h"

/* The other code tolerates at least as much. */
static const struct layout LAYOUTS[] = {
    {"rs:2+1", 3, "rs:1+1"}, {"auto", 6, "rs:4+2"},     {"rs:2+1", 5, "rs:3+2"},
    {"rs:2+2", 4, "rs:1+2"}, {"clay:4+2", 7, "rs:4+3"}, {"rs:1+1", 2, "rs:1+1"},
};

static void expect_no_damage(const struct trial *trial)
{
    expect(!*trial->damage.text, "%s on %u disks, variant %u: %s", trial->layout.code,
           trial->layout.disks, rig_variant(), trial->damage.text);
}

static void print_tally(const struct tally *tally)
{
    printf("  %ju cuts, %ju of them in the recovery from another; %ju mounts with disks removed\n",
           (uintmax_t)tally->cuts, (uintmax_t)tally->in_recovery, (uintmax_t)tally->degraded);
}

static void a_cut_at_any_flush_loses_nothing(uint64_t seed)
{
    static const enum activity_kind SCRIPT[] = {
        WORK,  COMMIT, STREAM,    COMMIT, WORK,    CHECKPOINT, STREAM,    WORK,     COMMIT, CLEAN,
        SHRED, WORK,   COMMIT,    WORK,   CRASH,   LEDGER,     SWELL,     CATCH_UP, STREAM, CLEAN,
        HEAL,  TRIM,   REARRANGE, WORK,   REBUILD, CONVERT,    SNAPSHOTS, ROLLBACK, REMOUNT};
    struct tally total = {0};

    for (uint64_t i = 0; i < effort(1, 2, RIG_VARIANTS * LENGTH(LAYOUTS)); i++) {
        struct layout layout = LAYOUTS[i % LENGTH(LAYOUTS)];
        struct trial trial;

        /* First with both features, and then with neither. */
        rig_vary(RIG_VARIANTS - 1 + i + i / (2 * LENGTH(LAYOUTS)));
        trial_begin(&trial, layout, seed + i);
        for (size_t step = 0; step < LENGTH(SCRIPT); step++) {
            if (SCRIPT[step] == LEDGER && (seed + i) % 2)
                continue;
            trial_perform(&trial, &ACTIVITIES[SCRIPT[step]], 0);
            trial_examine(&trial, 1);
        }
        trial_end(&trial, &total);
        expect_no_damage(&trial);
    }
    print_tally(&total);
}

static const struct activity *pick_activity(struct dice *dice)
{
    const struct activity *choice = NULL;

    for (unsigned i = 0, total = 0; i < ACTIVITY_KINDS; i++)
        if (roll_below(dice, total += ACTIVITIES[i].weight) < ACTIVITIES[i].weight)
            choice = &ACTIVITIES[i];
    return choice;
}

static void cuts_at_random_lose_nothing(uint64_t seed)
{
    uint64_t wanted = effort(300, 2000, 100000);
    struct dice seeds = {seed};
    struct tally total = {0};

    for (unsigned i = 0; total.cuts < wanted; i++) {
        struct layout layout = LAYOUTS[i % LENGTH(LAYOUTS)];
        struct trial trial;

        rig_vary(seed + i + i / (2 * LENGTH(LAYOUTS)));
        trial_begin(&trial, layout, roll(&seeds));
        while (trial.tally.cuts < MIN(wanted / LENGTH(LAYOUTS) + 1, 400) && !*trial.damage.text) {
            const struct activity *activity = pick_activity(&trial.dice);
            trial_perform(&trial, activity, activity->odds);
            trial_examine(&trial, 1);
        }
        trial_end(&trial, &total);
        expect_no_damage(&trial);
        if (i % LENGTH(LAYOUTS) == LENGTH(LAYOUTS) - 1 || total.cuts >= wanted)
            print_tally(&total);
    }
}

/* The simulator must be able to fail, and no flush of a commit or a checkpoint is for nothing. */
static void leaving_out_any_flush_is_caught(uint64_t seed)
{
    unsigned round = 1;

    rig_use(0);
    for (unsigned rounds = 1; round <= rounds; round++) {
        struct trial trial;

        trial_begin(&trial, LAYOUTS[0], seed);
        trial.left_out = round;
        trial_perform(&trial, &ACTIVITIES[STREAM], 0);
        trial_perform(&trial, &ACTIVITIES[COMMIT], 0);
        trial_perform(&trial, &ACTIVITIES[STREAM], 0);
        trial_perform(&trial, &ACTIVITIES[CHECKPOINT], 0);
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
        trial_examine(&trial, 0);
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
