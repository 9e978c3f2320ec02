#include "codes/kernel.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "base/util.h"
#include "codes/field.h"
#include "codes/kernel_x86.h"

/* The compiler turns this into SSE2, NEON or plain words, whichever the target always has. */
typedef uint8_t baseline_vector __attribute__((vector_size(16), may_alias, aligned(1)));

static void add_baseline(uint8_t *const *inputs, unsigned count, uint8_t *output, size_t length)
{
    for (size_t at = 0; at < length; at += KERNEL_UNIT) {
        baseline_vector a = {0}, b = {0}, c = {0}, d = {0};
        for (unsigned i = 0; i < count; i++) {
            const baseline_vector *from = (const baseline_vector *)(inputs[i] + at);
            a ^= from[0], b ^= from[1], c ^= from[2], d ^= from[3];
        }
        baseline_vector *to = (baseline_vector *)(output + at);
        to[0] = a, to[1] = b, to[2] = c, to[3] = d;
    }
}

static bool always(void)
{
    return true;
}

static void multiply_isal(const struct product *product, size_t length)
{
    ec_encode_data((int)length, (int)product->input_count, (int)product->output_count,
                   (uint8_t *)product->tables, product->inputs, product->outputs);
}

static void multiply_portable(const struct product *product, size_t length)
{
    const uint8_t *table = product->tables;
    for (unsigned o = 0; o < product->output_count; o++) {
        uint8_t *output = memset(product->outputs[o], 0, length);
        for (unsigned i = 0; i < product->input_count; i++, table += NIBBLE_TABLE_BYTES) {
            const uint8_t *input = product->inputs[i];
            for (size_t at = 0; at < length; at++)
                output[at] ^= table[input[at] & 15] ^ table[16 + (input[at] >> 4)];
        }
    }
}

static const struct kernel kernel_isal = {
    "isal", always, NIBBLE_TABLE_BYTES, gf_vect_mul_init, multiply_isal, add_baseline,
};

/* The reference that the others are tested against. */
static const struct kernel kernel_portable = {
    "portable", always, NIBBLE_TABLE_BYTES, gf_vect_mul_init, multiply_portable, add_baseline,
};

static const struct kernel *const kernels[] = {
#ifdef __x86_64__
    &kernel_gfni_avx512, &kernel_gfni_avx2, &kernel_avx512, &kernel_avx2,
#endif
    &kernel_isal,        &kernel_portable,
};

const struct kernel *kernel_at(unsigned index)
{
    for (size_t i = 0; i < LENGTH(kernels); i++)
        if (kernels[i]->available() && index-- == 0)
            return kernels[i];
    return NULL;
}

int kernel_default(const struct kernel **out, struct error *error)
{
    const char *name = getenv("MENDFS_KERNEL");
    for (unsigned i = 0; (*out = kernel_at(i)); i++)
        if (!name || !*name || !strcasecmp(name, (*out)->name))
            return 0;

    fail(error, -EINVAL, "MENDFS_KERNEL is '%.40s', but this CPU runs only:", name);
    for (unsigned i = 0; kernel_at(i); i++)
        error_append(error, "%s %s", i ? "," : "", kernel_at(i)->name);
    return -EINVAL;
}
