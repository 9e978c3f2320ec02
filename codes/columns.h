/* Sets of columns, as a bit for each. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Runs the next statement with `column` set to each member, in rising order. */
/* NOLINTBEGIN(bugprone-macro-parentheses): `column` is being declared */
#define FOR_COLUMNS(column, set)                                \
    for (unsigned column = columns_next(set, 0); (column) < 64; \
         (column) = columns_next(set, (column) + 1))
/* NOLINTEND(bugprone-macro-parentheses) */

static inline uint64_t column_bit(unsigned column)
{
    return UINT64_C(1) << (column % 64);
}

/* The columns below `count`. */
static inline uint64_t columns_below(unsigned count)
{
    return count < 64 ? column_bit(count) - 1 : UINT64_MAX;
}

static inline bool columns_have(uint64_t set, unsigned column)
{
    return set & column_bit(column);
}

static inline unsigned columns_count(uint64_t set)
{
    return (unsigned)__builtin_popcountll(set);
}

/* The lowest member from `column` on, or 64. */
static inline unsigned columns_next(uint64_t set, unsigned column)
{
    set &= ~columns_below(column);
    return set ? (unsigned)__builtin_ctzll(set) : 64;
}

static inline unsigned columns_first(uint64_t set)
{
    return columns_next(set, 0);
}

/*
 * The next set of the same size among the columns below `count`, or 0 after the last. The first
 * is columns_below(size).
 */
static inline uint64_t columns_next_choice(uint64_t set, unsigned count)
{
    uint64_t carried = set + (set & -set);
    if (!carried)
        return 0;
    uint64_t next = carried | (set ^ carried) >> 2 >> columns_first(set);
    return next & ~columns_below(count) ? 0 : next;
}

/* How many such sets there are. */
static inline double columns_choices(unsigned count, unsigned size)
{
    double choices = 1;
    for (unsigned i = 1; i <= size; i++)
        choices = choices * (count - size + i) / i;
    return choices;
}
