/* Which plan wins, and how plans are pruned, spread and cached. */
#include <errno.h>
#include <pthread.h>

#include "codes/cache.h"
#include "tests/unit/codes/fixture.h"

static const struct {
    const char *code;
    uint64_t lost;
    struct plan_preference preference;
    bool rotating;
    enum method winner;
    double disk, link;
} contests[] = {
    {"clay:4+2", 0x1, {0}, false, METHOD_ARRAY, 20, 20},
    {"clay:4+2", 0x1, {0}, true, METHOD_DECODE, 32, 32},
    {"clay:4+2", 0x1, {.objective = MINIMISE_DISK}, true, METHOD_ARRAY, 20, 20},
    {"clay:4+2", 0x1, {MINIMISE_TIME, true, METHOD_DECODE}, false, METHOD_DECODE, 32, 32},
    {"clay:4+2", 0x1, {MINIMISE_TIME, true, METHOD_TWIN}, false, METHOD_ARRAY, 20, 20},
    {"clay:6+3", 0x3, {0}, false, METHOD_COOPERATIVE, 126, 144},
    {"clay:6+3", 0x9, {0}, false, METHOD_COOPERATIVE, 162, 189},
    {"rs:4+2", 0x3, {0}, false, METHOD_COOPERATIVE, 4, 5},
    {"hadamard:4+2", 0x1, {0}, false, METHOD_DECODE, 256, 256},
    {"hadamard:4+2", 0x1, {.objective = MINIMISE_LINK}, false, METHOD_COOPERATIVE, 320, 160},
    {"miser:3+3", 0x1, {0}, false, METHOD_COOPERATIVE, 5, 5},
    {"miser:3+3", 0x8, {0}, false, METHOD_DECODE, 9, 9},
    {"miser:3+3", 0x9, {.objective = MINIMISE_LINK}, false, METHOD_COOPERATIVE, 9, 12},
    {"twin:k=3,n0=4,n1=5", 0x1, {0}, false, METHOD_TWIN, 3, 3},
};

START_TEST(the_cheapest_plan_for_the_objective_wins)
{
    struct fixture *f = fixture_new(contests[_i].code, 2 * KERNEL_UNIT);
    fixture_lose(f, contests[_i].lost, contests[_i].lost);
    f->request.preference = contests[_i].preference;
    f->request.rotating = contests[_i].rotating ? UINT64_MAX : 0;

    struct plan *plan = fixture_plan(f);
    ck_assert_int_eq(plan_method(plan), contests[_i].winner);
    ck_assert_double_eq(plan_cost(plan)->disk, contests[_i].disk);
    ck_assert_double_eq(plan_cost(plan)->link, contests[_i].link);

    f->request.preference = (struct plan_preference){MINIMISE_DISK, true, METHOD_DECODE};
    struct plan *decode = fixture_plan(f);
    ck_assert_double_eq(plan_decode_reads(plan), plan_cost(decode)->disk);
    plan_release(decode);
    plan_release(plan);
    fixture_free(f);
}
END_TEST

START_TEST(a_shared_decode_relieves_the_busiest_node)
{
    struct fixture *f = fixture_new("rs:6+3", KERNEL_UNIT);
    struct plan *plans[METHOD_COUNT];
    enum method chosen;
    fixture_lose(f, 0x7, 0x7);
    ck_assert_int_eq(planner_compare(f->planner, &f->request, plans, &chosen), 0);
    ck_assert_double_eq(plan_cost(plans[METHOD_DECODE])->busiest, 8);
    ck_assert_double_eq_tol(plan_cost(plans[METHOD_COOPERATIVE])->busiest, 10.0 / 3, 1e-9);
    ck_assert_double_eq(plan_cost(plans[METHOD_COOPERATIVE])->exchange, 2);

    /* Even with fewer units of bytes than there are parts. */
    fixture_check(f, plans[METHOD_COOPERATIVE]);
    for (enum method method = 0; method < METHOD_COUNT; method++)
        plan_release(plans[method]);
    fixture_free(f);
}
END_TEST

START_TEST(minimising_cross_rack_traffic_uses_the_own_rack)
{
    static const uint8_t domains[] = {7, 1, 1, 2, 2, 7};
    struct fixture *f = fixture_new("rs:3+3", KERNEL_UNIT);
    fixture_lose(f, 0x1, 0x1);
    f->request.domains = domains;
    f->request.preference.objective = MINIMISE_CROSS_RACK;
    struct plan *plan = fixture_plan(f);
    ck_assert_double_eq(plan_cost(plan)->cross_rack, 2);
    plan_release(plan);
    fixture_free(f);
}
END_TEST

START_TEST(equal_plans_take_turns_among_the_helpers)
{
    static const char *const names[] = {"rs:4+3", "hadamard:2+3"};
    struct fixture *f = fixture_new(names[_i], KERNEL_UNIT);
    unsigned survivors = f->shape.columns - 1, uses[CODE_MAX_COLUMNS] = {0};
    fixture_lose(f, 0x2, 0x2);
    f->request.preference.objective = MINIMISE_LINK;

    for (f->request.turn = 0; f->request.turn < survivors; f->request.turn++) {
        struct plan *plan = fixture_plan(f);
        for (unsigned column = 0; column < f->shape.columns; column++)
            uses[column] += bitset_has(plan_reads(plan), column * f->shape.alpha);
        plan_release(plan);
    }
    ck_assert_uint_lt(uses[0], survivors);
    for (unsigned column = 2; column < f->shape.columns; column++)
        ck_assert_uint_eq(uses[column], uses[0]);
    fixture_free(f);
}
END_TEST

START_TEST(less_reads_one_run_from_each_helper)
{
    struct fixture *f = fixture_new("less:10+4", KERNEL_UNIT);
    for (unsigned column = 0; column < 14; column++) {
        fixture_lose(f, column_bit(column), column_bit(column));
        struct plan *plan = fixture_plan(f);
        ck_assert_uint_eq(plan_cost(plan)->seeks, 13);
        plan_release(plan);
    }
    fixture_free(f);
}
END_TEST

START_TEST(a_small_degraded_read_needs_few_symbols)
{
    static const struct {
        const char *code;
        double most;
    } limits[] = {{"clay:4+2", 9},   {"clay:8+3", 18}, {"clay:10+4", 24},
                  {"less:10+4", 19}, {"rdp:6+2", 6},   {"hadamard:4+2", 4}};
    struct fixture *f = fixture_new(limits[_i].code, KERNEL_UNIT);
    f->request.symbol_bytes = 4 * KIB;

    for (unsigned round = 0; round < 2 * f->shape.data; round++) {
        unsigned symbol = code_data_symbol(f->code, round / 2);
        f->request.rotating = round % 2 ? UINT64_MAX : 0;
        struct plan *plan;
        fixture_lose(f, column_bit(symbol / f->shape.alpha), 0);
        bitset_add(f->wanted, symbol);
        ck_assert_int_eq(planner_choose(f->planner, &f->request, &plan), 0);
        ck_assert_double_le(plan_cost(plan)->disk, limits[_i].most);
        fixture_run(f, plan);
        plan_release(plan);
    }
    fixture_free(f);
}
END_TEST

START_TEST(a_failed_helper_symbol_leads_to_a_plan_without_it)
{
    struct fixture *f = fixture_new("clay:6+3", KERNEL_UNIT);
    fixture_lose(f, 0x1, 0x1);
    for (unsigned failures = 0; failures < 12; failures++) {
        struct plan *plan = fixture_plan(f);
        unsigned symbol;
        do
            symbol = random_below(&f->seed, f->symbols);
        while (!bitset_has(plan_reads(plan), symbol));
        ck_assert_double_le(plan_cost(plan)->disk, f->shape.data);
        bitset_add(f->lost, symbol);
        plan_release(plan);
    }
    fixture_free(f);
}
END_TEST

START_TEST(too_many_losses_are_an_io_error)
{
    struct fixture *f = fixture_new("clay:4+2", KERNEL_UNIT);
    struct plan *plan;
    fixture_lose(f, 0x7, 0x1);
    ck_assert_int_eq(planner_choose(f->planner, &f->request, &plan), -EIO);
    fixture_lose(f, 0x3f, 0x3f);
    ck_assert_int_eq(planner_choose(f->planner, &f->request, &plan), -EIO);
    fixture_free(f);
}
END_TEST

START_TEST(the_same_request_gets_the_same_plan)
{
    struct fixture *f = fixture_new("clay:4+2", KERNEL_UNIT);
    fixture_lose(f, 0x1, 0x1);
    struct plan *first = fixture_plan(f);
    f->request.turn = 3;
    struct plan *second = fixture_plan(f);
    ck_assert_ptr_eq(first, second);
    plan_release(first);
    plan_release(second);
    fixture_free(f);
}
END_TEST

struct tracked {
    struct cached cached;
    bool destroyed;
};

static void note_destruction(struct cached *object)
{
    ((struct tracked *)object)->destroyed = true;
}

START_TEST(the_cache_drops_what_was_used_longest_ago_once_nobody_holds_it)
{
    struct cache cache;
    struct tracked objects[4] = {0};
    const uint64_t keys[] = {10, 11, 12, 13};
    struct cached *held = NULL;
    cache_init(&cache, 250);

    for (unsigned i = 0; i < 4; i++) {
        cached_init(&objects[i].cached, note_destruction);
        cache_insert(&cache, (struct cache_key){&keys[i], 1}, &objects[i].cached, 100);
        cached_release(&objects[i].cached);
        if (i == 1)
            held = cache_find(&cache, (struct cache_key){&keys[0], 1});
        if (i == 2)
            ck_assert(objects[1].destroyed && !objects[0].destroyed);
    }
    ck_assert_ptr_eq(held, &objects[0].cached);
    ck_assert_ptr_null(cache_find(&cache, (struct cache_key){&keys[0], 1}));
    ck_assert(!objects[0].destroyed);
    cached_release(held);
    ck_assert(objects[0].destroyed);
    cache_destroy(&cache);
    ck_assert(objects[2].destroyed && objects[3].destroyed);
}
END_TEST

static void *read_degraded(void *argument)
{
    struct fixture *f = argument;
    for (unsigned symbol = 0; symbol < f->symbols; symbol++) {
        struct plan *plan;
        fixture_lose(f, column_bit(symbol / f->shape.alpha), 0);
        bitset_add(f->wanted, symbol);
        EXPECT(!planner_choose(f->planner, &f->request, &plan), "no plan for symbol %u", symbol);
        fixture_run(f, plan);
        plan_release(plan);
    }
    return NULL;
}

START_TEST(threads_share_a_planner)
{
    struct fixture *fixtures[4];
    pthread_t threads[LENGTH(fixtures)];
    for (size_t i = 0; i < LENGTH(fixtures); i++) {
        fixtures[i] = fixture_new("clay:8+3", KERNEL_UNIT);
        if (i) {
            planner_free(fixtures[i]->planner);
            fixtures[i]->planner = fixtures[0]->planner;
        }
    }
    for (size_t i = 0; i < LENGTH(fixtures); i++)
        ck_assert_int_eq(pthread_create(&threads[i], NULL, read_degraded, fixtures[i]), 0);
    for (size_t i = 0; i < LENGTH(fixtures); i++)
        ck_assert_int_eq(pthread_join(threads[i], NULL), 0);
    for (size_t i = 0; i < LENGTH(fixtures); i++) {
        if (i)
            fixtures[i]->planner = NULL;
        fixture_free(fixtures[i]);
    }
}
END_TEST

START_TEST(methods_and_objectives_are_parsed_in_any_case)
{
    enum method method;
    enum objective objective;
    ck_assert_int_eq(method_parse("Cooperative", &method, NULL), 0);
    ck_assert_int_eq(method, METHOD_COOPERATIVE);
    ck_assert_int_eq(objective_parse("CROSS-RACK", &objective, NULL), 0);
    ck_assert_int_eq(objective, MINIMISE_CROSS_RACK);
    ck_assert_int_eq(method_parse("disk", &method, NULL), -EINVAL);
    ck_assert_int_eq(objective_parse("array", &objective, NULL), -EINVAL);
}
END_TEST

void add_planner_tests(Suite *suite)
{
    TCase *tests = add_case(suite, "planner");
    tcase_add_loop_test(tests, the_cheapest_plan_for_the_objective_wins, 0, LENGTH(contests));
    tcase_add_test(tests, a_shared_decode_relieves_the_busiest_node);
    tcase_add_test(tests, minimising_cross_rack_traffic_uses_the_own_rack);
    tcase_add_loop_test(tests, equal_plans_take_turns_among_the_helpers, 0, 2);
    tcase_add_test(tests, less_reads_one_run_from_each_helper);
    tcase_add_loop_test(tests, a_small_degraded_read_needs_few_symbols, 0, 6);
    tcase_add_test(tests, a_failed_helper_symbol_leads_to_a_plan_without_it);
    tcase_add_test(tests, too_many_losses_are_an_io_error);
    tcase_add_test(tests, the_same_request_gets_the_same_plan);
    tcase_add_test(tests, the_cache_drops_what_was_used_longest_ago_once_nobody_holds_it);
    tcase_add_test(tests, threads_share_a_planner);
    tcase_add_test(tests, methods_and_objectives_are_parsed_in_any_case);
}
