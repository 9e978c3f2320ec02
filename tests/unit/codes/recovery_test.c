/* Every family gets its data back, whatever is lost and whichever plan or kernel does it. */
#include <errno.h>
#include <string.h>

#include "codes/verify.h"
#include "tests/unit/codes/fixture.h"

/* Three parts of a cooperative plan, and both the wide and the narrow loop of each kernel. */
enum {
    LENGTH_BYTES = 5 * KERNEL_UNIT
};

static const char *const small_codes[] = {
    "rs:1+1",
    "rs:2+1",
    "rs:4+2",
    "rs:8+3",
    "rs:3+7",
    "rdp:1+2",
    "rdp:2+2",
    "rdp:4+2",
    "rdp:5+2",
    "rdp:10+2",
    "evenodd:1+2",
    "evenodd:3+2",
    "evenodd:4+2",
    "evenodd:7+2",
    "evenodd:5+3",
    "evenodd:5+4",
    "evenodd:4+5",
    "star:2+3",
    "star:5+3",
    "star:7+3",
    "xcode:1+2",
    "xcode:3+2",
    "xcode:5+2",
    "xcode:9+2",
    "clay:2+2",
    "clay:3+2",
    "clay:4+2",
    "clay:4+3",
    "clay:2+4",
    "clay:4+4",
    "less:2+2",
    "less:4+2",
    "less:6+3",
    "less:6+3,alpha=2",
    "less:5+4",
    "less:2+6,alpha=2",
    "miser:2+2",
    "miser:3+3",
    "miser:4+4",
    "hadamard:1+2",
    "hadamard:2+2",
    "hadamard:4+2",
    "hadamard:2+3",
    "hadamard:1+4",
    "mbcr:n=2,k=1,d=1,t=1",
    "mbcr:n=6,k=3,d=4,t=2",
    "mbcr:n=6,k=4,d=5,t=1",
    "mbcr:n=7,k=3,d=4,t=3",
    "mbcr:n=7,k=2,d=3,t=1",
    "twin:k=1,n0=1,n1=2",
    "twin:k=2,n0=2,n1=4",
    "twin:k=3,n0=4,n1=5",
    "twin:k=2,n0=4,n1=4,base=rdp",
    "twin:k=2,n0=4,n1=5,base=evenodd",
    "rack:n=8,k=4,racks=4,d=2,f=2,e=2",
    "rack:n=9,k=4,racks=3,d=2,f=1,e=2",
    "rack:n=6,k=3,racks=3,d=1,f=1,e=1",
};

static const char *const large_codes[] = {
    "rs:10+4",
    "rs:49+15",
    "rdp:22+2",
    "rdp:62+2",
    "evenodd:13+4",
    "evenodd:11+5",
    "evenodd:59+5",
    "star:17+3",
    "xcode:29+2",
    "clay:6+3",
    "clay:8+3",
    "clay:10+4",
    "clay:5+5",
    "less:10+4",
    "less:20+3",
    "miser:8+8",
    "miser:15+15",
    "hadamard:4+3",
    "hadamard:3+4",
    "hadamard:1+6",
    "mbcr:n=14,k=8,d=10,t=3",
    "twin:k=4,n0=6,n1=6",
    "twin:k=4,n0=6,n1=6,base=rdp",
    "twin:k=3,n0=5,n1=5,base=xcode",
    "twin:k=3,n0=6,n1=6,base=star",
    "rack:n=12,k=7,racks=4,d=2,f=2,e=2",
    "rack:n=12,k=6,racks=4,d=2,f=2,e=4",
    "rack:n=12,k=8,racks=4,d=3,f=1,e=1",
};

START_TEST(every_loss_is_repaired_by_every_method_on_every_kernel)
{
    struct fixture *f = fixture_new(small_codes[_i], LENGTH_BYTES);
    for (unsigned k = 0; kernel_at(k); k++) {
        fixture_use_kernel(f, kernel_at(k));
        for (uint64_t lost = 1; lost <= columns_below(f->shape.columns); lost++) {
            if (columns_count(lost) > f->shape.tolerates)
                continue;
            fixture_lose(f, lost, lost);
            f->request.turn = (unsigned)random_next(&f->seed);
            fixture_check_every_method(f, k == 0);
        }
    }
    fixture_free(f);
}
END_TEST

static uint64_t random_subset(struct fixture *f, uint64_t columns)
{
    uint64_t subset = 0;
    while (!subset)
        subset = columns & random_next(&f->seed);
    return subset;
}

START_TEST(some_of_the_lost_columns_can_be_rebuilt_alone_under_any_objective)
{
    struct fixture *f = fixture_new(small_codes[_i], LENGTH_BYTES);
    for (unsigned round = 0; round < test_rounds(40); round++) {
        uint64_t lost = fixture_random_columns(f, 1 + round % f->shape.tolerates);
        fixture_lose(f, lost, random_subset(f, lost));
        f->request.preference.objective = random_below(&f->seed, MINIMISE_CROSS_RACK + 1);
        f->request.rotating = random_next(&f->seed);
        fixture_check_every_method(f, true);
    }
    fixture_free(f);
}
END_TEST

/* Neighbouring columns are what the cooperative repairs apply to, so the sample includes those. */
START_TEST(large_shapes_repair_a_sample_of_losses)
{
    struct fixture *f = fixture_new(large_codes[_i], 2 * KERNEL_UNIT);
    unsigned most = f->shape.tolerates;
    const unsigned counts[] = {1, 2, MIN(3, most), most - 1, most, most};
    for (unsigned round = 0; round < LENGTH(counts) * (test_is_long() ? 4 : 1); round++) {
        unsigned count = counts[round % LENGTH(counts)];
        bool neighbours = round % 2 && round < LENGTH(counts);
        uint64_t lost = neighbours ? columns_below(count) : fixture_random_columns(f, count);
        if (kernel_at(round))
            fixture_use_kernel(f, kernel_at(round));
        fixture_lose(f, lost, lost);
        fixture_check_every_method(f, true);
    }
    fixture_free(f);
}
END_TEST

START_TEST(symbols_of_several_strips_are_computed_to_their_last_byte)
{
    static const char *const names[] = {"rs:4+2", "rdp:4+2", "clay:4+2", "less:6+3"};
    struct fixture *f = fixture_new(names[_i], 40 * KIB + 3 * KERNEL_UNIT);
    for (unsigned k = 0; kernel_at(k); k++) {
        fixture_use_kernel(f, kernel_at(k));
        fixture_lose(f, 0x5, 0x5);
        fixture_check_every_method(f, false);
    }
    fixture_free(f);
}
END_TEST

/* The reference: a symbol is determined if its row of the generator is in the survivors' span. */
static void want_what_is_determined(struct fixture *f, const uint8_t *generator)
{
    struct arena arena = {0};
    struct span survivors;
    ck_assert(span_init(&survivors, &arena, f->shape.data, false));
    for (size_t s = 0; s < f->symbols; s++)
        if (!bitset_has(f->lost, s))
            span_add(&survivors, generator + s * f->shape.data);

    unsigned rank = survivors.rank;
    for (size_t s = 0; s < f->symbols; s++, survivors.rank = rank)
        if (bitset_has(f->lost, s) && !span_add(&survivors, generator + s * f->shape.data))
            bitset_add(f->wanted, s);
    arena_finish(&arena, 0);
}

static void expect_the_rest_to_be_refused(struct fixture *f)
{
    for (unsigned s = 0, tried = 0; s < f->symbols && tried < 4; s++) {
        if (!bitset_has(f->lost, s) || bitset_has(f->wanted, s))
            continue;
        struct plan *plan;
        bitset_add(f->wanted, s);
        EXPECT(planner_choose(f->planner, &f->request, &plan) == -EIO,
               "%s: a plan for symbol %u, which is not determined", code_name(f->code), s);
        bitset_remove(f->wanted, s);
        tried++;
    }
}

START_TEST(scattered_losses_are_recovered_exactly_where_they_are_determined)
{
    struct fixture *f = fixture_new(small_codes[_i], KERNEL_UNIT);
    const uint8_t *generator = generator_matrix(f->code, &f->arena);
    ck_assert_ptr_nonnull(generator);

    for (unsigned round = 0; round < test_rounds(24); round++) {
        unsigned whole = random_below(&f->seed, f->shape.tolerates + 1);
        unsigned spare = f->symbols - f->shape.data - whole * f->shape.alpha;
        fixture_lose(f, fixture_random_columns(f, whole), 0);
        for (unsigned bad = 1 + random_below(&f->seed, 2 * spare + 2); bad; bad--)
            bitset_add(f->lost, random_below(&f->seed, f->symbols));

        want_what_is_determined(f, generator);
        struct plan *plan = fixture_plan(f);
        EXPECT(fixture_total_reads(f, plan) <= f->shape.data, "%s: %u symbols read",
               code_name(f->code), fixture_total_reads(f, plan));
        plan_release(plan);
        expect_the_rest_to_be_refused(f);
    }
    fixture_free(f);
}
END_TEST

START_TEST(bit_rot_on_every_column_is_recovered_with_many_rows)
{
    static const char *const names[] = {"clay:10+4", "clay:12+3", "hadamard:4+4"};
    struct fixture *f = fixture_new(names[_i], KERNEL_UNIT);
    uint64_t gone = fixture_random_columns(f, f->shape.tolerates - 2);
    fixture_lose(f, gone, gone);
    for (unsigned column = 0; column < f->shape.columns; column++) {
        unsigned symbol = column * f->shape.alpha + column * 17 % f->shape.alpha;
        bitset_add(f->lost, symbol);
        bitset_add(f->wanted, symbol);
    }
    struct plan *plan = fixture_plan(f);
    ck_assert_uint_le(fixture_total_reads(f, plan), f->shape.data);
    plan_release(plan);
    fixture_free(f);
}
END_TEST

START_TEST(survival_agrees_with_the_rank_of_what_is_left)
{
    static const char *const names[] = {"rs:3+2", "xcode:3+2", "mbcr:n=6,k=3,d=4,t=2",
                                        "twin:k=3,n0=4,n1=5", "rack:n=8,k=4,racks=4,d=2,f=2,e=2"};
    struct fixture *f = fixture_new(names[_i], KERNEL_UNIT);
    const uint8_t *generator = generator_matrix(f->code, &f->arena);
    unsigned fewest_fatal = f->shape.columns;

    for (uint64_t lost = 0; lost <= columns_below(f->shape.columns); lost++) {
        fixture_lose(f, lost, 0);
        want_what_is_determined(f, generator);
        bool survives = !memcmp(f->lost, f->wanted, BITSET_WORDS(f->symbols) * sizeof(uint64_t));
        ck_assert_int_eq(code_survives(f->code, lost), survives);
        if (!survives)
            fewest_fatal = MIN(fewest_fatal, columns_count(lost));
    }
    ck_assert_uint_eq(fewest_fatal, f->shape.tolerates + 1);
    fixture_free(f);
}
END_TEST

START_TEST(a_degraded_stream_reads_no_more_than_the_data)
{
    struct fixture *f = fixture_new(small_codes[_i], KERNEL_UNIT);
    for (unsigned round = 0; round < test_rounds(20); round++) {
        fixture_lose(f, fixture_random_columns(f, 1 + round % f->shape.tolerates), 0);
        for (unsigned i = 0; i < f->shape.data; i++) {
            unsigned symbol = code_data_symbol(f->code, i);
            bitset_add(bitset_has(f->lost, symbol) ? f->wanted : f->held, symbol);
        }
        struct plan *plan = fixture_plan(f);
        EXPECT(fixture_total_reads(f, plan) == f->shape.data, "%s: %u symbols read",
               code_name(f->code), fixture_total_reads(f, plan));
        plan_release(plan);
    }
    fixture_free(f);
}
END_TEST

void add_recovery_tests(Suite *suite)
{
    int small = LENGTH(small_codes), large = LENGTH(large_codes);
    TCase *tests = add_case(suite, "recovery");
    tcase_add_loop_test(tests, every_loss_is_repaired_by_every_method_on_every_kernel, 0, small);
    tcase_add_loop_test(tests, some_of_the_lost_columns_can_be_rebuilt_alone_under_any_objective, 0,
                        small);
    tcase_add_loop_test(tests, large_shapes_repair_a_sample_of_losses, 0, large);
    tcase_add_loop_test(tests, symbols_of_several_strips_are_computed_to_their_last_byte, 0, 4);
    tcase_add_loop_test(tests, scattered_losses_are_recovered_exactly_where_they_are_determined, 0,
                        small);
    tcase_add_loop_test(tests, bit_rot_on_every_column_is_recovered_with_many_rows, 0, 3);
    tcase_add_loop_test(tests, survival_agrees_with_the_rank_of_what_is_left, 0, 5);
    tcase_add_loop_test(tests, a_degraded_stream_reads_no_more_than_the_data, 0, small);
}
