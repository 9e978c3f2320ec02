/* The verifier rejects each way in which a correct program can be spoiled. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "codes/verify.h"
#include "tests/unit/codes/fixture.h"

/* A cooperative repair of columns 0 and 1, to be spoiled. */
static struct fixture *f;
static struct program *program;

static void prepare(const char *code)
{
    f = fixture_new(code, KERNEL_UNIT);
    fixture_lose(f, 0x3, 0x3);
    struct plan *plan = fixture_plan(f);
    ck_assert_int_eq(plan_method(plan), METHOD_COOPERATIVE);
    program = program_prune(plan_program(plan), NULL);
    plan_release(plan);
    ck_assert_int_eq(program_verify(program, f->code, f->lost, f->wanted, NULL), 0);
}

static void expect_rejection(const char *reason)
{
    struct error error;
    ck_assert_int_eq(program_verify(program, f->code, f->lost, f->wanted, &error), -EINVAL);
    EXPECT(strstr(error.text, reason), "rejected because %s", error.text);
    free(program);
    fixture_free(f);
}

static struct step *last_step(enum step_kind kind)
{
    struct step *step = program->steps + program->step_count - 1;
    while (step->kind != kind)
        step--;
    return step;
}

static struct term *first_term(const struct step *step)
{
    return &program->terms[step->first];
}

/* The result would still be right, which is why the numbers alone cannot catch it. */
START_TEST(a_replacement_may_not_use_what_it_was_not_sent)
{
    prepare("clay:6+3");
    const struct step *exchange = last_step(STEP_SEND);
    ck_assert_uint_lt(value_node(program, first_term(exchange)->value), 2);
    for (uint32_t t = 0; t < program->term_count; t++)
        if (program->terms[t].value == program->symbols + (exchange - program->steps))
            program->terms[t].value = first_term(exchange)->value;
    expect_rejection("neither holds nor was sent");
}
END_TEST

START_TEST(a_node_may_not_read_the_disk_of_another)
{
    prepare("miser:3+3");
    first_term(last_step(STEP_COMBINE))->value = program->symbols - 1;
    expect_rejection("neither holds nor was sent");
}
END_TEST

START_TEST(a_wrong_coefficient_is_found)
{
    prepare("clay:6+3");
    first_term(last_step(STEP_COMBINE))->factor ^= 1 + random_below(&f->seed, 255);
    expect_rejection("comes out wrong");
}
END_TEST

START_TEST(a_lost_symbol_may_not_be_read)
{
    prepare("clay:6+3");
    first_term(last_step(STEP_SEND))->value = 0;
    expect_rejection("reads the lost symbol");
}
END_TEST

START_TEST(a_value_may_not_be_used_before_its_step)
{
    prepare("clay:6+3");
    first_term(program->steps)->value = program->symbols;
    expect_rejection("does not exist yet");
}
END_TEST

START_TEST(a_send_may_not_compute)
{
    prepare("clay:6+3");
    first_term(last_step(STEP_SEND))->factor = 2;
    expect_rejection("may only copy");
}
END_TEST

START_TEST(every_wanted_symbol_must_be_stored_in_every_part)
{
    prepare(_i ? "rs:4+2" : "clay:6+3");
    program->step_count = last_step(STEP_STORE) - program->steps;
    expect_rejection("never stored");
}
END_TEST

START_TEST(only_wanted_symbols_may_be_stored)
{
    prepare("clay:6+3");
    bitset_remove(f->wanted, 0);
    expect_rejection("not wanted");
}
END_TEST

START_TEST(a_node_stores_only_its_own_column)
{
    prepare("rs:4+2");
    last_step(STEP_STORE)->symbol ^= 1;
    expect_rejection("another node's column");
}
END_TEST

START_TEST(parts_share_no_values)
{
    prepare("rs:4+2");
    first_term(last_step(STEP_SEND))->value = program->symbols;
    expect_rejection("another part");
}
END_TEST

void add_verifier_tests(Suite *suite)
{
    TCase *tests = add_case(suite, "verifier");
    tcase_add_test(tests, a_replacement_may_not_use_what_it_was_not_sent);
    tcase_add_test(tests, a_node_may_not_read_the_disk_of_another);
    tcase_add_test(tests, a_wrong_coefficient_is_found);
    tcase_add_test(tests, a_lost_symbol_may_not_be_read);
    tcase_add_test(tests, a_value_may_not_be_used_before_its_step);
    tcase_add_test(tests, a_send_may_not_compute);
    tcase_add_loop_test(tests, every_wanted_symbol_must_be_stored_in_every_part, 0, 2);
    tcase_add_test(tests, only_wanted_symbols_may_be_stored);
    tcase_add_test(tests, a_node_stores_only_its_own_column);
    tcase_add_test(tests, parts_share_no_values);
}
