/* The kernels against multiplication done by hand, and how one is chosen. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "tests/unit/codes/fixture.h"

enum {
    MAX_INPUTS = 43,
    MAX_BYTES = 11 * KERNEL_UNIT,
    GUARD = 0x5a
};

static uint8_t shift_and_add(uint8_t a, uint8_t b)
{
    unsigned product = 0;
    for (unsigned shifted = a; b; b >>= 1) {
        product ^= b & 1 ? shifted : 0;
        shifted = shifted << 1 ^ (shifted & 0x80 ? 0x11d : 0);
    }
    return product;
}

struct operands {
    _Alignas(KERNEL_UNIT) uint8_t in[MAX_INPUTS][MAX_BYTES];
    uint8_t out[KERNEL_MAX_OUTPUTS][MAX_BYTES + KERNEL_UNIT];
    uint8_t tables[KERNEL_MAX_OUTPUTS * MAX_INPUTS * KERNEL_MAX_TABLE_BYTES];
    uint8_t weights[KERNEL_MAX_OUTPUTS * MAX_INPUTS];
    uint8_t *inputs[MAX_INPUTS], *outputs[KERNEL_MAX_OUTPUTS];
};

static void fill(struct operands *o, uint64_t *seed)
{
    memset(o->out, GUARD, sizeof o->out);
    for (unsigned i = 0; i < MAX_INPUTS; i++) {
        o->inputs[i] = o->in[i];
        for (unsigned at = 0; at < MAX_BYTES; at++)
            o->in[i][at] = (uint8_t)random_next(seed);
    }
    for (unsigned i = 0; i < KERNEL_MAX_OUTPUTS; i++)
        o->outputs[i] = o->out[i];
}

static void expect_products(const struct operands *o, unsigned inputs, unsigned outputs,
                            size_t length, const char *kernel)
{
    for (unsigned row = 0; row < outputs; row++) {
        for (size_t at = 0; at < length; at++) {
            uint8_t sum = 0;
            for (unsigned i = 0; i < inputs; i++)
                sum ^= shift_and_add(o->in[i][at], o->weights[row * inputs + i]);
            EXPECT(o->out[row][at] == sum, "%s is wrong for %u by %u", kernel, outputs, inputs);
        }
        EXPECT(o->out[row][length] == GUARD, "%s writes past the end", kernel);
    }
}

static void multiply_and_compare(const struct kernel *kernel, struct operands *o,
                                 const struct product *product, size_t length)
{
    memset(o->out, GUARD, sizeof o->out);
    kernel->expand(o->weights, product->input_count, product->output_count, o->tables);
    kernel->multiply(product, length);
    expect_products(o, product->input_count, product->output_count, length, kernel->name);
}

/* Changes the first output's weights so that those of each input sum to 1. */
static void balance(struct operands *o, struct product *product)
{
    for (unsigned i = 0; i < product->input_count; i++) {
        o->weights[i] = 1;
        for (unsigned row = 1; row < product->output_count; row++)
            o->weights[i] ^= o->weights[row * product->input_count + i];
    }
    product->balanced = true;
}

static const unsigned input_counts[] = {1, 2, 3, 4, 5, 6, 7, 12, MAX_INPUTS};

/* The weights count upwards, so the largest product uses all 256. */
START_TEST(every_kernel_multiplies_in_the_field)
{
    struct operands o;
    uint64_t seed = test_seed();
    unsigned inputs = input_counts[_i];
    const struct kernel *kernel;

    for (unsigned k = 0; (kernel = kernel_at(k)); k++) {
        for (unsigned outputs = 1; outputs <= KERNEL_MAX_OUTPUTS; outputs++) {
            size_t length = KERNEL_UNIT * (1 + random_below(&seed, MAX_BYTES / KERNEL_UNIT));
            uint8_t weight = (uint8_t)random_next(&seed);
            fill(&o, &seed);
            for (unsigned i = 0; i < inputs * outputs; i++)
                o.weights[i] = weight++;
            struct product product = {o.tables, o.inputs, o.outputs, inputs, outputs, false};
            multiply_and_compare(kernel, &o, &product, length);
            balance(&o, &product);
            multiply_and_compare(kernel, &o, &product, length);
        }

        fill(&o, &seed);
        memset(o.weights, 1, sizeof o.weights);
        kernel->add(o.inputs, inputs, o.out[0], MAX_BYTES);
        expect_products(&o, inputs, 1, MAX_BYTES, kernel->name);
    }
}
END_TEST

START_TEST(the_environment_forces_a_kernel)
{
    const struct kernel *kernel;
    struct code *code;
    struct error error;

    for (unsigned k = 0; kernel_at(k); k++) {
        setenv("MENDFS_KERNEL", kernel_at(k)->name, 1);
        ck_assert_int_eq(kernel_default(&kernel, NULL), 0);
        ck_assert_ptr_eq(kernel, kernel_at(k));
    }
    setenv("MENDFS_KERNEL", "abacus", 1);
    ck_assert_int_eq(code_create("rs:4+2", &code, &error), -EINVAL);
    ck_assert_ptr_nonnull(strstr(error.text, "isal, portable"));

    unsetenv("MENDFS_KERNEL");
    ck_assert_int_eq(kernel_default(&kernel, NULL), 0);
    ck_assert_ptr_eq(kernel, kernel_at(0));
}
END_TEST

void add_field_tests(Suite *suite)
{
    TCase *tests = add_case(suite, "field");
    tcase_add_loop_test(tests, every_kernel_multiplies_in_the_field, 0, LENGTH(input_counts));
    tcase_add_test(tests, the_environment_forces_a_kernel);
}
