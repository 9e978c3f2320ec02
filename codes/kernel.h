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

/* What gf_vect_mul_init() writes: a weight times each low nibble, then times each high nibble. */
#define NIBBLE_TABLE_BYTES 32

/* outputs[o] = the sum over i of weight (o, i) times inputs[i] */
struct product {
    const uint8_t *tables; /* the weights, output by output, as expand() made them */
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
    size_t table_bytes; /* for each weight */
    void (*expand)(uint8_t weight, uint8_t *table);
    void (*multiply)(const struct product *product, size_t length);

    /* The XOR of one or more inputs. */
    void (*add)(uint8_t *const *inputs, unsigned count, uint8_t *output, size_t length);
};

/* The kernels that this CPU can run, fastest first. NULL past the last. */
const struct kernel *kernel_at(unsigned index);

/* The kernel that the environment variable MENDFS_KERNEL names, or else the fastest. */
int kernel_default(const struct kernel **out, struct error *error);
