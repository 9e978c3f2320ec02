#include "codes/kernel.h"

#include <errno.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "base/util.h"
#include "codes/field.h"
#include "codes/kernel_check.h"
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

/* The format of ISA-L's tables depends on its release and on the CPU, so only it makes them. */
static void expand_isal(const uint8_t *weights, unsigned inputs, unsigned outputs, uint8_t *tables)
{
    ec_init_tables((int)inputs, (int)outputs, (uint8_t *)weights, tables);
}

static void multiply_isal(const struct product *product, size_t length)
{
    ec_encode_data((int)length, (int)product->input_count, (int)product->output_count,
                   (uint8_t *)product->tables, product->inputs, product->outputs);
}

void kernel_expand_nibbles(const uint8_t *weights, unsigned inputs, unsigned outputs,
                           uint8_t *tables)
{
    for (size_t i = 0; i < (size_t)inputs * outputs; i++)
        field_nibble_table(weights[i], tables + i * NIBBLE_TABLE_BYTES);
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
    "isal", always, ISAL_TABLE_BYTES, expand_isal, multiply_isal, add_baseline,
};

/* The reference that the others are tested against. It uses no library. */
static const struct kernel kernel_portable = {
    "portable", always, NIBBLE_TABLE_BYTES, kernel_expand_nibbles, multiply_portable, add_baseline,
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

/* Threads that ask at the same moment each run the test, and agree. */
static bool is_sound(size_t index)
{
    enum {
        UNTESTED,
        SOUND,
        FAULTY
    };
    static atomic_int verdicts[LENGTH(kernels)];

    if (verdicts[index] == UNTESTED)
        verdicts[index] = kernels_agree(kernels[index], &kernel_portable) ? SOUND : FAULTY;
    return verdicts[index] == SOUND;
}

/* The index of the kernel that is asked for, or -EINVAL. */
static int find_wanted(struct error *error)
{
    const char *name = getenv("MENDFS_KERNEL");
    for (size_t i = 0; i < LENGTH(kernels); i++)
        if (kernels[i]->available() && (!name || !*name || !strcasecmp(name, kernels[i]->name)))
            return (int)i;

    fail(error, -EINVAL, "MENDFS_KERNEL is '%.40s', but this CPU runs only:", name);
    for (unsigned i = 0; kernel_at(i); i++)
        error_append(error, "%s %s", i ? "," : "", kernel_at(i)->name);
    return -EINVAL;
}

static const struct kernel *first_sound_from(size_t index)
{
    while (kernels[index] != &kernel_portable && !(kernels[index]->available() && is_sound(index)))
        index++;
    return kernels[index];
}

int kernel_default(const struct kernel **out, struct error *error)
{
    int wanted = find_wanted(error);
    *out = wanted < 0 ? NULL : first_sound_from(wanted);
    return MIN(wanted, 0);
}

bool kernel_fell_back(struct error *warning)
{
    int wanted = find_wanted(NULL);
    if (wanted >= 0 && first_sound_from(wanted) != kernels[wanted]) {
        fail(warning, 0, "the %s arithmetic gives wrong results on this machine; using %s instead",
             kernels[wanted]->name, first_sound_from(wanted)->name);
        return true;
    }
    if (field_trusts_isal())
        return false;
    fail(warning, 0, "the ISA-L library gives wrong results on this machine; doing without it");
    return true;
}
