/* Jobs, without hosts: their bytes, their checker and their arithmetic. */
#include <errno.h>
#include <stdlib.h>

#include "backend/job/format.h"
#include "tests/support/harness.h"
#include "tests/unit/serve/draft.h"
#include "tests/unit/serve/reference.h"

/* A symbol that is read, or a value of the draft's part. */
static uint32_t pick_value(const struct draft *draft, struct dice *dice)
{
    const struct host_job *job = &draft->job;

    for (unsigned tries = 0; job->step_count && tries < 3; tries++) {
        uint32_t step = roll_below(dice, job->step_count);
        if (job->steps[step].kind <= JOB_FETCH && job->steps[step].part == draft->part)
            return job_symbols(job) + step;
    }
    return roll_below(dice, 2 * job->alpha);
}

static void add_random_step(struct draft *draft, struct dice *dice)
{
    struct term terms[8];
    unsigned count = roll_below(dice, LENGTH(terms));
    bool only_xor = one_in(dice, 3);

    for (unsigned i = 0; i < count; i++)
        terms[i] = (struct term){pick_value(draft, dice), only_xor ? 1 : roll(dice)};
    if (one_in(dice, 6)) {
        unsigned source = roll_below(dice, MIN(draft->job.source_count + 1, 8));
        if (source == draft->job.source_count)
            draft_source(draft, roll(dice), roll_below(dice, JOB_MAX_PARCELS));
        draft_fetch(draft, source);
    } else if (one_in(dice, 4)) {
        draft_offer(draft, roll_below(dice, draft->job.parcel_count + 1), pick_value(draft, dice));
    } else {
        draft_combine(draft, terms, count);
    }
}

static void random_jobs_give_what_their_steps_say(uint64_t seed)
{
    struct dice dice = {seed};
    struct draft draft;
    struct job_needs needs;

    for (uint64_t round = 0; round < effort(100, 300, 20000); round++) {
        uint32_t alpha = 4 << roll_below(&dice, 3);
        draft_begin(&draft, alpha, BLOCK_BYTES / alpha);
        draft.job.parts = 1 + roll_below(&dice, 5);
        bool stores = one_in(&dice, 2);
        if (!stores) {
            draft.job.start = 64 * roll_below(&dice, 3);
            draft.job.width = 64 + 64 * roll_below(&dice, 2);
        }
        for (unsigned i = 0; i < 2U + stores; i++)
            draft_column(&draft, (struct job_column){i < 2 ? COLUMN_READ : COLUMN_STORE, i,
                                                     roll(&dice) >> 20 << 12, roll(&dice),
                                                     .hash = roll(&dice)});
        for (unsigned steps = roll_below(&dice, 200); steps; steps--) {
            draft.part = roll_below(&dice, draft.job.parts);
            add_random_step(&draft, &dice);
        }
        for (uint32_t i = 0; stores && i < alpha * draft.job.parts; i++) {
            draft.part = i / alpha;
            draft_store(&draft, 2 * alpha + i % alpha, pick_value(&draft, &dice));
        }
        must(job_check(&draft.job, &needs, NULL));
        expect_encoded_rightly(&draft.job);
        expect_computed_rightly(&draft.job, &needs, roll(&dice));
    }
}

/* Symbols 0 and 1 are read, and 2 and 3 stored. Values 4 and 5 are fetched and computed. */
static void draft_sample(struct draft *draft)
{
    draft_begin(draft, 2, 4096);
    draft_column(draft, (struct job_column){COLUMN_READ, 1, MIB, 2, .hash = 3});
    draft_column(draft, (struct job_column){COLUMN_STORE, 0, 2 * MIB, 4, .hash = 5});
    uint32_t fetched = draft_fetch(draft, draft_source(draft, 6, 7));
    uint32_t sum = draft_combine(draft, (struct term[]){{1, 9}, {fetched, 1}}, 2);
    draft_offer(draft, 0, sum);
    draft_store(draft, 2, sum);
    draft_store(draft, 3, 0);
}

#define EXPECT_REFUSED(code, ...)                                           \
    do {                                                                    \
        draft_sample(&draft);                                               \
        __VA_ARGS__;                                                        \
        expect(job_check(job, &needs, NULL) == (code), "%s", #__VA_ARGS__); \
    } while (0)

static void senseless_jobs_are_refused(uint64_t seed)
{
    struct draft draft;
    struct host_job *job = &draft.job;
    struct job_needs needs;

    (void)seed;
    EXPECT_REFUSED(0, (void)0);
    EXPECT_REFUSED(-EINVAL, job->terms[0].value = 5);  /* its own result */
    EXPECT_REFUSED(-EINVAL, job->terms[0].value = 2);  /* memory that nothing has filled */
    EXPECT_REFUSED(-EINVAL, job->terms[3].value = 6);  /* an offer is no value */
    EXPECT_REFUSED(-EINVAL, job->steps[4].target = 1); /* into a column that is read */
    EXPECT_REFUSED(-EINVAL, job->steps[4].target = 2); /* one symbol twice */
    EXPECT_REFUSED(-EINVAL, job->step_count--);        /* half a column */
    EXPECT_REFUSED(-EINVAL, job->parts = 2);           /* likewise */
    EXPECT_REFUSED(-EINVAL, job->width = 64);          /* likewise */
    EXPECT_REFUSED(-EINVAL, job->start = 64);
    EXPECT_REFUSED(-EINVAL, job->steps[1].part = 1);
    EXPECT_REFUSED(-EINVAL, job->steps[1].first = UINT32_MAX);
    EXPECT_REFUSED(-EINVAL, job->steps[0].target = 1);
    EXPECT_REFUSED(-EINVAL, job->steps[2].target = 1);
    EXPECT_REFUSED(-EINVAL, job->parcel_count = 2);
    EXPECT_REFUSED(-EINVAL, job->columns[0].offset++);
    EXPECT_REFUSED(-EINVAL, job->columns[0].offset = -(uint64_t)BLOCK_BYTES);
    EXPECT_REFUSED(-EINVAL, job->columns[0].use = COLUMN_VERIFY);
    EXPECT_REFUSED(-EINVAL, job->symbol_bytes = job->width = 1024);
}

static void jobs_beyond_a_limit_are_refused(uint64_t seed)
{
    struct draft draft;
    struct host_job *job = &draft.job;
    struct job_needs needs;

    (void)seed;
    EXPECT_REFUSED(-E2BIG, job->symbol_bytes = job->width = 2 * GIB);
    EXPECT_REFUSED(-E2BIG, job->step_count = JOB_MAX_STEPS + 1);
    EXPECT_REFUSED(0, job->symbol_bytes = job->width = 16 * MIB);

    for (unsigned i = 0; i < 10; i++)
        draft_offer(&draft, 0, 0);
    expect(job_check(job, &needs, NULL) == -E2BIG, "its parcels take too much memory");

    EXPECT_REFUSED(0, job->symbol_bytes = job->width = 20 * MIB);
    while (job->step_count < DRAFT_STEPS)
        draft_combine(&draft, (struct term[8]){0}, 8);
    expect(job_check(job, &needs, NULL) == -E2BIG && needs.memory < JOB_MAX_MEMORY,
           "its sums take too long");
}

/* Hosts of different releases exchange these, for as long as LINK_PROTOCOL stays the same. */
static void the_bytes_of_a_job_never_change(uint64_t seed)
{
    /* clang-format off */
    static const uint8_t EXPECTED[] = {
        0, 2, 128, 32, 0, 128, 32, 1, 0, 2, 1, 1, 5, 5,
        0, 1, 128, 2, 2, 0, 0, 0, 0, 0, 0, 0, 3, 0, 0, 0, 0, 0, 0, 0,
        1, 0, 128, 4, 4, 0, 0, 0, 0, 0, 0, 0, 5, 0, 0, 0, 0, 0, 0, 0,
        6, 0, 0, 0, 0, 0, 0, 0, 7,
        1, 0,   40, 2, 9, 6, 1,   18, 0, 2,   19, 4, 0,   19, 2, 9};
    /* clang-format on */
    struct draft draft;
    uint8_t *bytes = NULL;

    (void)seed;
    draft_sample(&draft);
    expect(job_encode(&draft.job, &bytes) == sizeof EXPECTED &&
               memcmp(bytes, EXPECTED, sizeof EXPECTED) == 0,
           "the encoding differs");
    free(bytes);

    for (size_t length = 0; length < sizeof EXPECTED; length++) {
        struct arena arena = {0};
        struct wire wire = wire_over(EXPECTED, length);
        expect(job_get(&wire, &arena, &draft.job) == -EINVAL, "%zu bytes pass for a job", length);
        arena_finish(&arena, 0);
    }
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        {"random_jobs_give_what_their_steps_say", random_jobs_give_what_their_steps_say},
        {"senseless_jobs_are_refused", senseless_jobs_are_refused},
        {"jobs_beyond_a_limit_are_refused", jobs_beyond_a_limit_are_refused},
        {"the_bytes_of_a_job_never_change", the_bytes_of_a_job_never_change},
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
