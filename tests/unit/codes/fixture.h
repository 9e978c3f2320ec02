/* An encoded stripe of random data, and the checks that every test of a plan repeats. */
#pragma once

#include <check.h>
#undef fail /* Check has a macro by the name of our function */

#include "base/bitset.h"
#include "base/util.h"
#include "codes/columns.h"
#include "codes/field.h"
#include "codes/kernel.h"
#include "codes/plan.h"

/* Each test file adds its cases. */
void add_field_tests(Suite *suite);
void add_fold_tests(Suite *suite);
void add_format_tests(Suite *suite);
void add_recovery_tests(Suite *suite);
void add_shape_tests(Suite *suite);
void add_figure_tests(Suite *suite);
void add_planner_tests(Suite *suite);
void add_network_tests(Suite *suite);
void add_verifier_tests(Suite *suite);
void add_name_tests(Suite *suite);
void add_memory_tests(Suite *suite);

TCase *add_case(Suite *suite, const char *name);

/* From MENDFS_TEST_SEED, or else the clock. It is printed at the start of the run. */
uint64_t test_seed(void);

/* Whether MENDFS_LONG=1 asks for more shapes and larger samples. */
bool test_is_long(void);

/* The size of a random sample: `usual`, or many times that in a long run. */
unsigned test_rounds(unsigned usual);

/* As ck_assert_msg(), without its write to the runner on success, which hot loops cannot afford. */
#define EXPECT(condition, ...)         \
    do {                               \
        if (!(condition))              \
            ck_abort_msg(__VA_ARGS__); \
    } while (0)

struct fixture {
    struct arena arena;
    struct code *code;
    struct planner *planner;
    struct code_shape shape;
    unsigned symbols;
    size_t length; /* of each symbol */
    uint8_t **original, **repaired;
    uint64_t seed;

    /* The request points at the three sets. */
    uint64_t *lost, *wanted, *held;
    struct plan_request request;
};

struct code *must_create(const char *name);

struct fixture *fixture_new(const char *name, size_t length);
void fixture_free(struct fixture *f);

/* Plans made from now on use `kernel`. Checks that it encodes the stripe to the same bytes. */
void fixture_use_kernel(struct fixture *f, const struct kernel *kernel);

/* Sets the request to whole columns, with nothing held. */
void fixture_lose(struct fixture *f, uint64_t lost, uint64_t wanted);

uint64_t fixture_random_columns(struct fixture *f, unsigned count);

/* The planner's choice for the request, after fixture_check(). The caller releases it. */
struct plan *fixture_plan(struct fixture *f);

/* Runs the plan with pointers only for what it reads and writes, and compares the result. */
void fixture_run(struct fixture *f, const struct plan *plan);

/* Verifies the plan symbolically as well. */
void fixture_check(struct fixture *f, const struct plan *plan);

/* Runs the best plan of each method, verifies it if asked, and compares it with a decode. */
void fixture_check_every_method(struct fixture *f, bool verify);

/* The symbols that the plan reads or the request holds. */
unsigned fixture_total_reads(const struct fixture *f, const struct plan *plan);
