#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "tests/unit/codes/fixture.h"

static uint64_t seed;

uint64_t test_seed(void)
{
    return seed;
}

unsigned test_rounds(unsigned usual)
{
    return test_is_long() ? 20 * usual : usual;
}

bool test_is_long(void)
{
    const char *value = getenv("MENDFS_LONG");
    return value && *value && *value != '0';
}

TCase *add_case(Suite *suite, const char *name)
{
    TCase *tests = tcase_create(name);
    tcase_set_timeout(tests, test_is_long() ? 1200 : 120);
    suite_add_tcase(suite, tests);
    return tests;
}

int main(void)
{
    const char *given = getenv("MENDFS_TEST_SEED");
    seed = given ? strtoull(given, NULL, 0) : (uint64_t)time(NULL);
    printf("MENDFS_TEST_SEED=%" PRIu64 "\n", seed);
    fflush(stdout);

    Suite *suite = suite_create("codes");
    add_field_tests(suite);
    add_fold_tests(suite);
    add_format_tests(suite);
    add_name_tests(suite);
    add_recovery_tests(suite);
    add_shape_tests(suite);
    add_figure_tests(suite);
    add_planner_tests(suite);
    add_network_tests(suite);
    add_verifier_tests(suite);
    add_memory_tests(suite);

    SRunner *runner = srunner_create(suite);
    srunner_run_all(runner, CK_ENV);
    int failed = srunner_ntests_failed(runner);
    srunner_free(runner);
    return failed ? EXIT_FAILURE : EXIT_SUCCESS;
}
