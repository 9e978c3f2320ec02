/*
 * The inner loops, one table for each instruction set. All kernels give the same bytes.
 *
 * Lengths are multiples of KERNEL_UNIT, and no output overlaps an input.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "base/error.h"

#define KERNEL_UNIT 64
#define KERNEL_MAX_OUTPUTS 6

/* The most that any kernel's tables take for each weight. */
#define KERNEL_MAX_TABLE_BYTES 32

/* outputs[o] = the sum over i of weight (o, i) times inputs[i] */
struct product {
    const uint8_t *tables; /* what expand() made of the weights */
    uint8_t **inputs, **outputs;
    unsigned input_count, output_count;

    /*
     * The outputs sum to the sum of the inputs, as in any code with a plain parity check. A kernel
     * may then get the last output by XOR alone.
     */
    bool balanced;
};

struct kernel {
    const char *name;
    bool (*available)(void);

    /*
     * Makes the tables of one whole product from its weights, which come output by output. They
     * take `table_bytes` for each weight, and how they lie in that room is the kernel's secret.
     */
    size_t table_bytes;
    void (*expand)(const uint8_t *weights, unsigned inputs, unsigned outputs, uint8_t *tables);
    void (*multiply)(const struct product *product, size_t length);

    /* The XOR of one or more inputs. */
    void (*add)(uint8_t *const *inputs, unsigned count, uint8_t *output, size_t length);
};

/* The kernels that this CPU can run, fastest first. NULL past the last. */
const struct kernel *kernel_at(unsigned index);

/*
 * The kernel that the environment variable MENDFS_KERNEL names, or else the fastest. Each is tested
 * against the portable one before its first use, and one that fails gives way to the next.
 */
int kernel_default(const struct kernel **out, struct error *error);

/* Whether some arithmetic failed its test, and a slower way is in use. `warning` says which. */
bool kernel_fell_back(struct error *warning);

/* The `expand` of the kernels that look up nibbles: see field_nibble_table(). */
void kernel_expand_nibbles(const uint8_t *weights, unsigned inputs, unsigned outputs,
                           uint8_t *tables);
