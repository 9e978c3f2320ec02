#include "codes/kernel_check.h"

#include <string.h>

#include "codes/field.h"

enum {
    /* The widest product has all 256 weights, and the length takes a wide tile and a narrow one. */
    MOST_INPUTS = 43,
    BYTES = 5 * KERNEL_UNIT,
};

struct sample {
    _Alignas(KERNEL_UNIT) uint8_t inputs[MOST_INPUTS][BYTES];
    uint8_t weights[KERNEL_MAX_OUTPUTS * MOST_INPUTS];
    unsigned input_count, output_count;
    bool balanced;
};

/* The product's outputs, and then the sum of its inputs. */
struct results {
    _Alignas(KERNEL_UNIT) uint8_t outputs[KERNEL_MAX_OUTPUTS + 1][BYTES];
};

static void compute(const struct kernel *kernel, struct sample *sample, struct results *out)
{
    _Alignas(KERNEL_UNIT) uint8_t tables[sizeof sample->weights * KERNEL_MAX_TABLE_BYTES];
    uint8_t *inputs[MOST_INPUTS], *outputs[KERNEL_MAX_OUTPUTS];
    struct product product = {
        tables, inputs, outputs, sample->input_count, sample->output_count, sample->balanced};

    memset(out, 0, sizeof *out);
    for (unsigned i = 0; i < MOST_INPUTS; i++)
        inputs[i] = sample->inputs[i];
    for (unsigned o = 0; o < KERNEL_MAX_OUTPUTS; o++)
        outputs[o] = out->outputs[o];

    kernel->expand(sample->weights, sample->input_count, sample->output_count, tables);
    kernel->multiply(&product, BYTES);
    kernel->add(inputs, sample->input_count, out->outputs[KERNEL_MAX_OUTPUTS], BYTES);
}

static void choose_weights(struct sample *sample)
{
    unsigned inputs = sample->input_count;

    for (unsigned i = 0; i < inputs * sample->output_count; i++)
        sample->weights[i] = (uint8_t)(151 * i + inputs);
    for (unsigned i = 0; sample->balanced && i < inputs; i++) {
        sample->weights[i] = 1;
        for (unsigned o = 1; o < sample->output_count; o++)
            sample->weights[i] ^= sample->weights[o * inputs + i];
    }
}

static bool agree_on(const struct kernel *a, const struct kernel *b, struct sample *sample,
                     unsigned inputs, unsigned outputs, bool balanced)
{
    struct results of_a, of_b;

    sample->input_count = inputs;
    sample->output_count = outputs;
    sample->balanced = balanced;
    choose_weights(sample);
    compute(a, sample, &of_a);
    compute(b, sample, &of_b);
    return memcmp(of_a.outputs, of_b.outputs, sizeof of_a.outputs) == 0;
}

bool kernels_agree(const struct kernel *a, const struct kernel *b)
{
    struct sample sample;
    uint64_t seed = 0;

    for (unsigned i = 0; i < MOST_INPUTS; i++)
        for (unsigned at = 0; at < BYTES; at++)
            sample.inputs[i][at] = (uint8_t)random_next(&seed);

    for (unsigned outputs = 1; outputs <= KERNEL_MAX_OUTPUTS; outputs++)
        if (!agree_on(a, b, &sample, 2, outputs, false) ||
            !agree_on(a, b, &sample, 7, outputs, false) ||
            !agree_on(a, b, &sample, 7, outputs, true))
            return false;
    return agree_on(a, b, &sample, MOST_INPUTS, KERNEL_MAX_OUTPUTS, false);
}
