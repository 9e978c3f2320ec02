/*
 * X-code (Xu and Bruck). The array is p by p, and has no parity columns: the last two rows of
 * every column are parity. In column j they sum the data along the two diagonals that start
 * beside it, a[i][j + i + 2] and a[i][j - i - 2].
 */
#include <errno.h>

#include "codes/array.h"

static int measure(const struct parameters *parameters, struct code_shape *shape,
                   struct error *error)
{
    unsigned p = parameters->value[DATA_COLUMNS] + 2;
    *shape = mds_shape(parameters, p);
    if (shape->tolerates != 2)
        return fail(error, -EINVAL, "X-code tolerates exactly 2 losses");
    return array_prime(p) == p ? 0 : fail(error, -EINVAL, "X-code needs K+2 to be a prime");
}

static int prepare(struct code *code, struct error *error)
{
    (void)error;
    unsigned p = code->shape.alpha;
    for (unsigned i = 0; i < code->shape.data; i++)
        code->data_symbols[i] = i / (p - 2) * p + i % (p - 2);
    return 0;
}

static void equations(const struct code *code, struct system *system)
{
    unsigned p = code->shape.alpha;
    for (unsigned parity_row = p - 2; parity_row < p; parity_row++) {
        unsigned slope = parity_row == p - 2 ? 1 : p - 1;
        for (unsigned column = 0; column < p; column++) {
            for (unsigned row = 0; row < p - 2; row++)
                system_add(system, (column + slope * (row + 2)) % p * p + row, 1);
            system_add(system, column * p + parity_row, 1);
            system_end_single(system);
        }
    }
}

static int repair(const struct code *code, const struct repair *task, struct builder *builder)
{
    return array_rebuild(code, task, 0, builder);
}

const struct family family_xcode = {
    .name = "xcode",
    .syntax = "xcode:K+2",
    .example = "xcode:5+2",
    .keys = {"K", "M"},
    .mds = true,
    .can_be_base = true,
    .measure = measure,
    .prepare = prepare,
    .equations = equations,
    .repair = repair,
};
