/* Shapes that nobody picked: each is refused in favour of another, or is a working code. */
#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "codes/program.h"
#include "tests/unit/codes/fixture.h"

/* The verifier's work grows with the symbols times the data. */
enum {
    MAX_VERIFIED_SYMBOLS = 1200
};

static const char *const families[] = {"rs",   "rdp",   "evenodd",  "star", "xcode", "clay",
                                       "less", "miser", "hadamard", "mbcr", "twin",  "rack"};

static unsigned between(uint64_t *seed, unsigned low, unsigned high)
{
    return low + random_below(seed, high - low + 1);
}

static void random_name(const char *family, uint64_t *seed, char name[CODE_MAX_NAME])
{
    static const char *const bases[] = {"rs", "rs", "rdp", "evenodd", "star", "xcode"};
    unsigned k = between(seed, 1, 10), m = between(seed, 1, 5);
    unsigned small = between(seed, 1, 3), other = between(seed, 1, 3);

    if (!strcmp(family, "less"))
        snprintf(name, CODE_MAX_NAME, "less:%u+%u,alpha=%u", k, m, small + 1);
    else if (!strcmp(family, "mbcr"))
        snprintf(name, CODE_MAX_NAME, "mbcr:n=%u,k=%u,d=%u,t=%u", k + m, k, k + other - 1, small);
    else if (!strcmp(family, "twin"))
        snprintf(name, CODE_MAX_NAME, "twin:k=%u,n0=%u,n1=%u,base=%s", m, m + small, m + other,
                 bases[random_below(seed, LENGTH(bases))]);
    else if (!strcmp(family, "rack"))
        snprintf(name, CODE_MAX_NAME, "rack:n=%u,k=%u,racks=%u,d=%u,f=%u,e=%u",
                 (small + other) * (2 + m % 2), k, small + other, other, small, small);
    else
        snprintf(name, CODE_MAX_NAME, "%s:%u+%u", family, k, m);
}

static void accept_suggestion(char name[CODE_MAX_NAME])
{
    static const char lead[] = " code that works is ";
    struct code *code;
    struct error error;
    int status = code_create(name, &code, &error);
    code_free(code);
    if (!status)
        return;

    const char *suggestion = strstr(error.text, lead);
    EXPECT(status == -EINVAL && suggestion, "%s: %s", name, error.text);
    snprintf(name, CODE_MAX_NAME, "%s", suggestion + strlen(lead));
}

START_TEST(a_random_shape_or_the_one_suggested_instead_repairs_its_losses)
{
    uint64_t seed = test_seed() + _i;
    char name[CODE_MAX_NAME];
    random_name(families[_i % LENGTH(families)], &seed, name);
    accept_suggestion(name);

    struct fixture *f = fixture_new(name, KERNEL_UNIT);
    f->seed = seed;
    for (unsigned count = 1; count <= f->shape.tolerates; count++) {
        uint64_t lost = fixture_random_columns(f, count);
        fixture_lose(f, lost, lost);
        f->request.preference.objective = random_below(&seed, MINIMISE_CROSS_RACK + 1);
        fixture_check_every_method(f, f->symbols <= MAX_VERIFIED_SYMBOLS);
    }
    fixture_free(f);
}
END_TEST

START_TEST(clay_reads_the_least_possible_for_any_losses_within_a_section)
{
    static const char *const names[] = {"clay:5+2", "clay:6+3", "clay:7+3", "clay:5+4", "clay:8+4"};
    struct fixture *f = fixture_new(names[_i], KERNEL_UNIT);
    unsigned n = f->shape.columns, q = f->shape.tolerates;

    for (uint64_t lost = 1; lost <= columns_below(n); lost++) {
        unsigned h = columns_count(lost), last = 63 - (unsigned)__builtin_clzll(lost);
        if (h >= q ||
            code_column_group(f->code, columns_first(lost)) != code_column_group(f->code, last))
            continue;
        fixture_lose(f, lost, lost);
        struct plan *plan = fixture_plan(f);
        EXPECT(plan_cost(plan)->disk * q <= h * (n - h) * f->shape.alpha,
               "%s without columns %#lx reads %g", names[_i], (unsigned long)lost,
               plan_cost(plan)->disk);
        plan_release(plan);
    }
    fixture_free(f);
}
END_TEST

START_TEST(a_huge_decode_is_not_copied_for_each_replacement)
{
    struct fixture *f = fixture_new("clay:24+8", KERNEL_UNIT);
    uint64_t lost = columns_below(8) << 4;
    fixture_lose(f, lost, lost);
    struct plan *plan;
    ck_assert_int_eq(planner_choose(f->planner, &f->request, &plan), 0);
    ck_assert_uint_le(plan_program(plan)->term_count, 4 << 20);
    fixture_run(f, plan);
    plan_release(plan);
    fixture_free(f);
}
END_TEST

void add_shape_tests(Suite *suite)
{
    TCase *tests = add_case(suite, "shapes");
    tcase_add_loop_test(tests, a_random_shape_or_the_one_suggested_instead_repairs_its_losses, 0,
                        test_rounds(3 * LENGTH(families)));
    tcase_add_loop_test(tests, clay_reads_the_least_possible_for_any_losses_within_a_section, 0, 5);
    tcase_add_test(tests, a_huge_decode_is_not_copied_for_each_replacement);
}
