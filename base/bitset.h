/* Sets of small numbers, as arrays of 64-bit words. The caller owns the array. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define BITSET_WORDS(bits) (((size_t)(bits) + 63) / 64)

static inline bool bitset_has(const uint64_t *set, size_t bit)
{
    return set[bit / 64] >> (bit % 64) & 1;
}

static inline void bitset_add(uint64_t *set, size_t bit)
{
    set[bit / 64] |= UINT64_C(1) << (bit % 64);
}

static inline void bitset_remove(uint64_t *set, size_t bit)
{
    set[bit / 64] &= ~(UINT64_C(1) << (bit % 64));
}

static inline void bitset_add_range(uint64_t *set, size_t first, size_t count)
{
    for (size_t i = 0; i < count; i++)
        bitset_add(set, first + i);
}

static inline size_t bitset_count(const uint64_t *set, size_t bits)
{
    size_t count = 0;
    for (size_t i = 0; i < BITSET_WORDS(bits); i++)
        count += (size_t)__builtin_popcountll(set[i]);
    return count;
}
