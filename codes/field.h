/*
 * GF(2^8) with the polynomial 0x11d, and the linear algebra that building a program needs.
 * Addition is XOR. Bulk data goes through a kernel instead.
 */
#pragma once

#include <isa-l/erasure_code.h>

#include "codes/arena.h"

static inline uint8_t field_multiply(uint8_t a, uint8_t b)
{
    return gf_mul(a, b);
}

static inline uint8_t field_invert(uint8_t a)
{
    return gf_inv(a);
}

static inline uint8_t field_divide(uint8_t a, uint8_t b)
{
    return gf_mul(a, gf_inv(b));
}

static inline uint8_t field_double(uint8_t a)
{
    return (uint8_t)(a << 1 ^ (a & 0x80 ? 0x1d : 0));
}

/* Our own table for a weight: its product with each low nibble, then with each high nibble. */
#define NIBBLE_TABLE_BYTES 32
void field_nibble_table(uint8_t weight, uint8_t table[NIBBLE_TABLE_BYTES]);

/* The room that ec_init_tables() asks for each weight. What it puts there is private to ISA-L. */
#define ISAL_TABLE_BYTES 32

/* Whether ISA-L's vector arithmetic passed its test. If not, the functions below do without it. */
bool field_trusts_isal(void);

uint8_t field_power(uint8_t base, unsigned exponent);

/*
 * The weight of data symbol `j` in symbol `i` of the systematic Reed-Solomon code of dimension
 * `k`: the identity, then the Cauchy matrix 1 / (i + j). Any k of its up to 256 rows are
 * independent.
 */
uint8_t reed_solomon_weight(unsigned k, unsigned i, unsigned j);

/* sum += factor * vector */
void vector_add_scaled(uint8_t *sum, const uint8_t *vector, uint8_t factor, size_t length);
void vector_scale(uint8_t *vector, uint8_t factor, size_t length);

/* product[i * length + j] = left[i] * right[j] */
void vector_outer_product(uint8_t *product, const uint8_t *left, const uint8_t *right,
                          size_t length);

/*
 * Row-reduces equations whose first `unknowns` columns are the unknowns, so that row i gives
 * unknown i from the other columns alone. False if the equations do not determine them all.
 */
bool matrix_reduce(uint8_t *matrix, unsigned rows, unsigned columns, unsigned unknowns);

/*
 * The space that some vectors span. Its members are the independent ones, in the order added.
 * Lowering `rank` forgets the newest members.
 */
struct span {
    struct arena *arena;
    unsigned width, rank;
    size_t stride;
    bool expresses;
    uint8_t **rows; /* in echelon form, each followed by its weights over the members */
    unsigned *pivots;
};

/* False if out of memory. span_express() needs `expresses`, which doubles the work. */
bool span_init(struct span *span, struct arena *arena, unsigned width, bool expresses);

/* Makes `vector` a member unless it lies in the span already. */
bool span_add(struct span *span, const uint8_t *vector);

/* The weight of each member in `vector`, valid until the next call. NULL if it lies outside. */
const uint8_t *span_express(struct span *span, const uint8_t *vector);

/* SplitMix64. Searches use fixed seeds, so that a name always leads to the same code. */
uint64_t random_next(uint64_t *state);

static inline unsigned random_below(uint64_t *state, unsigned bound)
{
    return (unsigned)((random_next(state) >> 32) * bound >> 32);
}
