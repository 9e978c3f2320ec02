#include "codes/field.h"

#include <pthread.h>
#include <string.h>

#include "base/util.h"

enum {
    VECTOR_BYTES = 64
}; /* ISA-L's vector code takes nothing shorter */

uint8_t field_power(uint8_t base, unsigned exponent)
{
    uint8_t power = 1;
    while (exponent--)
        power = field_multiply(power, base);
    return power;
}

uint8_t reed_solomon_weight(unsigned k, unsigned i, unsigned j)
{
    return i < k ? i == j : field_invert(i ^ j);
}

/* Each half is linear in its nibble, so every bit doubles the entries that are known. */
void field_nibble_table(uint8_t weight, uint8_t table[NIBBLE_TABLE_BYTES])
{
    for (uint8_t *half = table; half < table + NIBBLE_TABLE_BYTES; half += 16) {
        half[0] = 0;
        for (unsigned known = 1; known < 16; known *= 2, weight = field_double(weight))
            for (unsigned i = 0; i < known; i++)
                half[known + i] = half[i] ^ weight;
    }
}

static void add_scaled_portably(uint8_t *sum, const uint8_t *vector, uint8_t factor, size_t length)
{
    uint8_t nibbles[NIBBLE_TABLE_BYTES];
    field_nibble_table(factor, nibbles);
    for (size_t i = 0; i < length; i++)
        sum[i] ^= nibbles[vector[i] & 15] ^ nibbles[16 + (vector[i] >> 4)];
}

static void add_scaled_by_isal(uint8_t *sum, const uint8_t *vector, uint8_t factor, size_t length)
{
    _Alignas(ISAL_TABLE_BYTES) uint8_t table[ISAL_TABLE_BYTES];
    ec_init_tables(1, 1, &factor, table);
    ec_encode_data_update((int)length, 1, 1, 0, table, (uint8_t *)vector, &sum);
}

static bool isal_is_sound;

/* Every factor, at lengths that end anywhere in a vector. */
static void test_isal(void)
{
    uint8_t vector[VECTOR_BYTES + 256], ours[sizeof vector] = {0}, theirs[sizeof vector] = {0};
    uint64_t seed = 0;

    for (size_t i = 0; i < sizeof vector; i++)
        vector[i] = (uint8_t)random_next(&seed);
    for (unsigned factor = 1; factor < 256; factor++) {
        add_scaled_portably(ours, vector, factor, VECTOR_BYTES + factor);
        add_scaled_by_isal(theirs, vector, factor, VECTOR_BYTES + factor);
        if (memcmp(ours, theirs, sizeof ours) != 0)
            return;
    }
    isal_is_sound = true;
}

bool field_trusts_isal(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, test_isal);
    return isal_is_sound;
}

void vector_add_scaled(uint8_t *sum, const uint8_t *vector, uint8_t factor, size_t length)
{
    if (!factor)
        return;
    if (length >= VECTOR_BYTES && field_trusts_isal())
        add_scaled_by_isal(sum, vector, factor, length);
    else
        add_scaled_portably(sum, vector, factor, length);
}

void vector_scale(uint8_t *vector, uint8_t factor, size_t length)
{
    if (factor == 1)
        return;

    uint8_t nibbles[NIBBLE_TABLE_BYTES];
    field_nibble_table(factor, nibbles);
    for (size_t i = 0; i < length; i++)
        vector[i] = nibbles[vector[i] & 15] ^ nibbles[16 + (vector[i] >> 4)];
}

void vector_outer_product(uint8_t *product, const uint8_t *left, const uint8_t *right,
                          size_t length)
{
    memset(product, 0, length * length);
    for (size_t i = 0; i < length; i++)
        vector_add_scaled(product + i * length, right, left[i], length);
}

bool matrix_reduce(uint8_t *matrix, unsigned rows, unsigned columns, unsigned unknowns)
{
    for (unsigned i = 0; i < unknowns; i++) {
        unsigned source = i;
        while (source < rows && !matrix[source * columns + i])
            source++;
        if (source >= rows)
            return false;

        uint8_t *pivot = matrix + i * columns + i;
        size_t rest = columns - i;
        if (source != i)
            vector_add_scaled(pivot, matrix + source * columns + i, 1, rest);
        vector_scale(pivot, field_invert(*pivot), rest);
        for (unsigned row = 0; row < rows; row++) {
            uint8_t *other = matrix + row * columns + i;
            if (row != i)
                vector_add_scaled(other, pivot, *other, rest);
        }
    }
    return true;
}

bool span_init(struct span *span, struct arena *arena, unsigned width, bool expresses)
{
    *span = (struct span){
        .arena = arena,
        .width = width,
        .stride = round_up(expresses ? 2 * width : width, VECTOR_BYTES),
        .expresses = expresses,
        .rows = arena_alloc(arena, width + 1, sizeof *span->rows),
        .pivots = arena_alloc(arena, width, sizeof *span->pivots),
    };
    return span->rows && span->pivots;
}

/* What is left of `vector` once the members are taken out of it, in the first unused row. */
static uint8_t *span_reduce(struct span *span, const uint8_t *vector, unsigned *first_nonzero)
{
    if (!span->rows[span->rank])
        span->rows[span->rank] = arena_alloc(span->arena, span->stride, 1);
    uint8_t *rest = span->rows[span->rank];
    if (!rest)
        return NULL;

    memcpy(rest, vector, span->width);
    memset(rest + span->width, 0, span->stride - span->width);
    for (unsigned i = 0; i < span->rank; i++)
        if (rest[span->pivots[i]])
            vector_add_scaled(rest, span->rows[i], rest[span->pivots[i]], span->stride);

    unsigned first = 0;
    while (first < span->width && !rest[first])
        first++;
    *first_nonzero = first;
    return rest;
}

bool span_add(struct span *span, const uint8_t *vector)
{
    unsigned pivot;
    uint8_t *rest = span_reduce(span, vector, &pivot);
    if (!rest || pivot == span->width)
        return false;

    if (span->expresses)
        rest[span->width + span->rank] = 1;
    vector_scale(rest, field_invert(rest[pivot]), span->expresses ? span->stride : span->width);
    span->pivots[span->rank++] = pivot;
    return true;
}

const uint8_t *span_express(struct span *span, const uint8_t *vector)
{
    unsigned first;
    uint8_t *rest = span_reduce(span, vector, &first);
    return rest && first == span->width ? rest + span->width : NULL;
}

uint64_t random_next(uint64_t *state)
{
    uint64_t mixed = *state += UINT64_C(0x9e3779b97f4a7c15);
    mixed = (mixed ^ mixed >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    mixed = (mixed ^ mixed >> 27) * UINT64_C(0x94d049bb133111eb);
    return mixed ^ mixed >> 31;
}
