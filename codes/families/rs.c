/*
 * Systematic Cauchy Reed-Solomon: parity column i is the sum over data columns j of
 * data[j] / (i + j). Every square part of a Cauchy matrix is invertible, so the code is MDS.
 */
#include "codes/family.h"
#include "codes/field.h"

static int measure(const struct parameters *parameters, struct code_shape *shape,
                   struct error *error)
{
    (void)error;
    *shape = mds_shape(parameters, 1);
    return 0;
}

static void equations(const struct code *code, struct system *system)
{
    unsigned k = code->shape.data;
    for (unsigned parity = k; parity < code->shape.columns; parity++) {
        for (unsigned j = 0; j < k; j++)
            system_add(system, j, reed_solomon_weight(k, parity, j));
        system_add(system, parity, 1);
        system_end_equation(system);
    }
    system_end_block(system);
}

const struct family family_rs = {
    .name = "rs",
    .syntax = "rs:K+M",
    .example = "rs:4+2",
    .keys = {"K", "M"},
    .mds = true,
    .can_be_base = true,
    .measure = measure,
    .equations = equations,
};
