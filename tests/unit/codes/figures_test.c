/* The costs of the programs that really run, against the literature. */
#include <stdio.h>

#include "codes/bounds.h"
#include "codes/survey.h"
#include "tests/unit/codes/fixture.h"
#include "tests/unit/codes/repair_figures.h"

static struct plan *plan_with(struct fixture *f, uint64_t lost, uint64_t wanted, enum method method)
{
    struct plan *plan;
    fixture_lose(f, lost, wanted);
    f->request.preference.force_method = true;
    f->request.preference.method = method;
    ck_assert_int_eq(planner_choose(f->planner, &f->request, &plan), 0);
    ck_assert_int_eq(plan_method(plan), method);
    fixture_run(f, plan);
    return plan;
}

static struct plan_cost cost_with(struct fixture *f, uint64_t lost, uint64_t wanted,
                                  enum method method)
{
    struct plan *plan = plan_with(f, lost, wanted, method);
    struct plan_cost cost = *plan_cost(plan);
    plan_release(plan);
    return cost;
}

static void expect_figure(struct fixture *f, const struct figure *figure, uint64_t lost)
{
    uint64_t wanted = figure->scope == FIRST_ONLY ? column_bit(columns_first(lost)) : lost;
    struct plan *plan = plan_with(f, lost, wanted, figure->method);
    const struct plan_cost *cost = plan_cost(plan);
    double link = figure->scope == ACROSS_RACKS ? cost->cross_rack : cost->link;
    EXPECT(cost->disk <= figure->disk && link <= figure->link,
           "%s without columns %#lx: disk %g and link %g, above %u and %u", figure->code,
           (unsigned long)lost, cost->disk, link, figure->disk, figure->link);
    if (lost == figure->lost)
        fixture_check(f, plan);
    plan_release(plan);
}

START_TEST(each_repair_stays_within_its_figure)
{
    const struct figure *figure = &figures[_i];
    struct fixture *f = fixture_new(figure->code, KERNEL_UNIT);
    ck_assert_uint_eq(f->shape.alpha, figure->alpha);
    ck_assert_uint_eq(f->shape.data, figure->data);

    expect_figure(f, figure, figure->lost);
    for (uint64_t lost = columns_next_choice(figure->lost, f->shape.columns);
         figure->scope == ANY && lost; lost = columns_next_choice(lost, f->shape.columns))
        expect_figure(f, figure, lost);
    fixture_free(f);
}
END_TEST

static const unsigned primes[] = {5, 7, 11, 13, 17, 23, 31, 47, 61};

enum {
    SMALL_PRIMES = 4
};

static struct fixture *array_fixture(const char *family, unsigned k, unsigned m)
{
    char name[CODE_MAX_NAME];
    snprintf(name, sizeof name, "%s:%u+%u", family, k, m);
    return fixture_new(name, KERNEL_UNIT);
}

/* The dearest rebuild among the first `columns` columns. */
static double worst_rebuild(const char *family, unsigned k, unsigned m, unsigned columns,
                            enum objective objective)
{
    struct fixture *f = array_fixture(family, k, m);
    double worst = 0;
    f->request.preference.objective = objective;
    for (unsigned column = 0; column < columns; column++) {
        struct plan_cost cost = cost_with(f, column_bit(column), column_bit(column), METHOD_ARRAY);
        worst = MAX(worst, objective == MINIMISE_LINK ? cost.link : cost.disk);
    }
    fixture_free(f);
    return worst;
}

START_TEST(array_codes_reach_their_published_figures)
{
    unsigned p = primes[_i];
    ck_assert_double_le(worst_rebuild("rdp", p - 1, 2, p - 1, MINIMISE_DISK),
                        3.0 * (p - 1) * (p - 1) / 4);
    ck_assert_double_le(worst_rebuild("evenodd", p, 2, p, MINIMISE_DISK),
                        (p - 1) * (3.0 * p + 1) / 4);
    ck_assert_double_le(worst_rebuild("evenodd", p, 2, p, MINIMISE_LINK),
                        (3.0 * p * p - 4 * p + 9) / 4);
    ck_assert_double_le(worst_rebuild("xcode", p - 2, 2, p, MINIMISE_DISK),
                        (3.0 * p * p - 2 * p + 5) / 4);
    ck_assert_double_lt(worst_rebuild("evenodd", p, 3, p, MINIMISE_DISK),
                        (13.0 * p * p + 34 * p - 47) / 18);
}
END_TEST

/*
 * Seven eighths of the surviving data, and half of each parity column's p groups, rounded up. That
 * is the limit for large p, and is published as approximate: these primes come within 2% of it.
 */
START_TEST(star_rebuilds_the_first_of_two_lost_columns_from_part_of_the_rest)
{
    unsigned p = primes[_i];
    struct fixture *f = array_fixture("star", p, 3);
    double disk = cost_with(f, 0x3, 0x1, METHOD_ARRAY).disk;
    ck_assert_double_le(disk, 1.02 * (7.0 / 8 * (p - 2) * (p - 1) + 3.0 * (p + 1) / 2));
    ck_assert_double_lt(disk, f->shape.data);
    fixture_free(f);
}
END_TEST

START_TEST(a_whole_node_is_rebuilt_within_the_promised_reads)
{
    static const struct {
        const char *code;
        double reads;
    } promises[] = {
        {"rdp:4+2", 3.17},   {"clay:4+2", 2.5},   {"clay:8+3", 3.34},
        {"clay:10+4", 3.25}, {"less:10+4", 4.65},
    };
    struct code *code = must_create(promises[_i].code);
    struct repair_means means;
    ck_assert_int_eq(survey_losses(code, &(struct scenario){.column_bytes = MIB}, 1, &means), 0);
    ck_assert_double_le(means.disk, promises[_i].reads);
    ck_assert_double_gt(means.disk, promises[_i].reads - 0.01);
    code_free(code);
}
END_TEST

START_TEST(hadamard_meets_the_cooperative_bound_for_up_to_five_losses)
{
    struct fixture *f = fixture_new("hadamard:1+6", KERNEL_UNIT);
    f->request.preference.objective = MINIMISE_LINK;
    for (unsigned h = 1; h <= 5; h++) {
        uint64_t lost = fixture_random_columns(f, h);
        struct bound bound = {.data = f->shape.data, .k = 1, .d = 2, .together = h};
        ck_assert_double_le(cost_with(f, lost, lost, METHOD_COOPERATIVE).link,
                            h * bound_minimum_storage(&bound).traffic);
    }
    fixture_free(f);
}
END_TEST

START_TEST(mbcr_prefers_helpers_that_store_the_wanted_values)
{
    struct fixture *f = fixture_new("mbcr:n=6,k=4,d=5,t=1", KERNEL_UNIT);
    for (unsigned column = 0; column < 6; column++)
        ck_assert_double_eq(
            cost_with(f, column_bit(column), column_bit(column), METHOD_COOPERATIVE).disk, 14);
    fixture_free(f);
}
END_TEST

static void expect_point(const struct bound *bound, struct bound_point point, double storage,
                         double traffic)
{
    ck_assert_double_eq_tol(point.storage, storage, 1e-6);
    ck_assert_double_eq_tol(point.traffic, traffic, 1e-6);
    ck_assert_double_eq_tol(bound_traffic(bound, storage), traffic, traffic * 1e-5);
}

START_TEST(the_cuts_agree_with_the_formulas_at_both_ends)
{
    struct bound single = {.data = 27000, .k = 10, .d = 18, .together = 1};
    expect_point(&single, bound_minimum_storage(&single), 2700, 5400);
    expect_point(&single, bound_minimum_traffic(&single), 3600, 3600);
    ck_assert_double_lt(bound_traffic(&single, 3000), 5400);
    ck_assert_double_gt(bound_traffic(&single, 3000), 3600);

    struct bound joint = {.data = 24, .k = 3, .d = 4, .together = 3};
    expect_point(&joint, bound_minimum_storage(&joint), 8, 12);
    expect_point(&joint, bound_minimum_traffic(&joint), 10, 10);

    struct bound racks = {
        .data = 26, .k = 6, .d = 2, .together = 2, .full_racks = 2, .per_rack = 2};
    expect_point(&racks, bound_minimum_storage(&racks), 26.0 / 6, 13);
    expect_point(&racks, bound_minimum_traffic(&racks), 5, 10);
}
END_TEST

/* It escapes the bound because its helpers are not just any d nodes. */
START_TEST(twin_has_minimum_storage_and_sends_one_column)
{
    struct fixture *f = fixture_new("twin:k=10,n0=12,n1=12", KERNEL_UNIT);
    double scale = 27000.0 / f->shape.data;
    ck_assert_double_eq(f->shape.alpha * scale, 2700);
    ck_assert_double_eq(cost_with(f, 0x800, 0x800, METHOD_TWIN).link * scale, 2700);
    fixture_free(f);
}
END_TEST

void add_figure_tests(Suite *suite)
{
    TCase *tests = add_case(suite, "figures");
    tcase_add_loop_test(tests, each_repair_stays_within_its_figure, 0, LENGTH(figures));
    tcase_add_loop_test(tests, array_codes_reach_their_published_figures, 0,
                        test_is_long() ? LENGTH(primes) : SMALL_PRIMES);
    tcase_add_loop_test(tests, star_rebuilds_the_first_of_two_lost_columns_from_part_of_the_rest, 0,
                        SMALL_PRIMES);
    tcase_add_loop_test(tests, a_whole_node_is_rebuilt_within_the_promised_reads, 0, 5);
    tcase_add_test(tests, hadamard_meets_the_cooperative_bound_for_up_to_five_losses);
    tcase_add_test(tests, mbcr_prefers_helpers_that_store_the_wanted_values);
    tcase_add_test(tests, the_cuts_agree_with_the_formulas_at_both_ends);
    tcase_add_test(tests, twin_has_minimum_storage_and_sends_one_column);
}
