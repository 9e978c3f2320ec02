/*
 * Row-diagonal parity (Corbett and others). The array has p - 1 rows and p positions: the data
 * columns, zeros where K < p - 1, and the row parity at position p - 1. The cell in row r at
 * position x is on diagonal (r + x) mod p, and the last column stores diagonals 0 to p - 2.
 *
 * Every row sums to zero, so all p diagonals do too: the one that is not stored equals the sum of
 * the stored ones. That gives its cells a second parity group.
 */
#include <errno.h>

#include "codes/array.h"

static int measure(const struct parameters *parameters, struct code_shape *shape,
                   struct error *error)
{
    *shape = mds_shape(parameters, array_prime(parameters->value[DATA_COLUMNS] + 1) - 1);
    return shape->tolerates == 2 ? 0 : fail(error, -EINVAL, "RDP has exactly 2 parity columns");
}

static void equations(const struct code *code, struct system *system)
{
    unsigned k = code->parameters.value[DATA_COLUMNS], alpha = code->shape.alpha, p = alpha + 1;

    for (unsigned row = 0; row < alpha; row++) {
        for (unsigned column = 0; column <= k; column++)
            system_add(system, column * alpha + row, 1);
        system_end_single(system);
    }
    for (unsigned diagonal = 0; diagonal < p; diagonal++) {
        for (unsigned column = 0; column <= k; column++) {
            unsigned row = (diagonal + p - (column < k ? column : p - 1)) % p;
            if (row < alpha)
                system_add(system, column * alpha + row, 1);
        }
        for (unsigned row = 0; row < alpha; row++)
            if (row == diagonal || diagonal == p - 1)
                system_add(system, (k + 1) * alpha + row, 1);
        system_end_single(system);
    }
}

static int repair(const struct code *code, const struct repair *task, struct builder *builder)
{
    return array_rebuild(code, task, 0, builder);
}

const struct family family_rdp = {
    .name = "rdp",
    .syntax = "rdp:K+2",
    .example = "rdp:4+2",
    .keys = {"K", "M"},
    .mds = true,
    .can_be_base = true,
    .measure = measure,
    .equations = equations,
    .repair = repair,
};
