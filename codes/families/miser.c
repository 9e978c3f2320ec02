/*
 * The MISER code, with the cooperative repair of Shum and Chen.
 *
 * The data is a K by K matrix X, one column on each data node. With Z = 2 X^T + X and a Cauchy
 * matrix P, parity node j stores Z p_j, where p_j is column j of P. The message is X, by columns,
 * and everything that is stored or sent is a sum of forms u^T X v.
 */
#include <errno.h>

#include "codes/columns.h"
#include "codes/generated.h"

enum {
    DELTA = 2
};

static int measure(const struct parameters *parameters, struct code_shape *shape,
                   struct error *error)
{
    unsigned k = parameters->value[DATA_COLUMNS];
    *shape = mds_shape(parameters, k);
    if (k < 2 || shape->tolerates != k)
        return fail(error, -EINVAL, "MISER needs as many parity as data columns, and at least 2");
    return 0;
}

/*
 * Adds scale * u^T X v to `vector`. Each of u and v is given as a node: a data node stands for
 * its unit vector, and parity node j for p_j.
 */
static void add_form(uint8_t *vector, unsigned k, unsigned u, unsigned v, uint8_t scale)
{
    for (unsigned column = 0; column < k; column++) {
        uint8_t weight = field_multiply(scale, reed_solomon_weight(k, v, column));
        for (unsigned row = 0; weight && row < k; row++)
            vector[column * k + row] ^= field_multiply(weight, reed_solomon_weight(k, u, row));
    }
}

/* Writes u^T X v, or else u^T Z v. */
static const uint8_t *write_form(uint8_t *vector, unsigned k, unsigned u, unsigned v, bool of_z)
{
    for (unsigned i = 0; i < k * k; i++)
        vector[i] = 0;
    add_form(vector, k, u, v, 1);
    if (of_z)
        add_form(vector, k, v, u, DELTA);
    return vector;
}

static int prepare(struct code *code, struct error *error)
{
    unsigned k = code->shape.alpha;
    if (generated_begin(code))
        return -ENOMEM;
    for (unsigned column = 0; column < 2 * k; column++)
        for (unsigned row = 0; row < k; row++)
            write_form(generated_vector(code, column, row), k, row, column, column >= k);
    return generated_finish(code, error);
}

/*
 * Every survivor sends replacement i its column times i's vector u. For a data node that is one
 * stored row, and the parities reveal u^T Z; for a parity node the data nodes reveal u^T X. Each
 * other replacement is sent the entry of that which belongs to it.
 */
static int repair(const struct code *code, const struct repair *task, struct builder *builder)
{
    unsigned k = code->shape.alpha;
    bool data_lost = task->lost & columns_below(k);
    if (data_lost && task->lost >> k)
        return -EIO;
    struct flow *flow = flow_new(code, task->lost, builder);
    if (!flow)
        return -ENOMEM;

    FOR_COLUMNS (i, task->lost)
        FOR_COLUMNS (helper, columns_below(2 * k) & ~task->lost)
            flow_send(flow, helper, i, write_form(flow->vector, k, i, helper, helper >= k));
    FOR_COLUMNS (i, task->lost)
        FOR_COLUMNS (j, task->lost & ~column_bit(i))
            flow_send(flow, i, j, write_form(flow->vector, k, i, j, data_lost));
    return flow_finish(flow, task->wanted, METHOD_COOPERATIVE);
}

const struct family family_miser = {
    .name = "miser",
    .syntax = "miser:K+K",
    .example = "miser:3+3",
    .keys = {"K", "M"},
    .mds = true,
    .measure = measure,
    .prepare = prepare,
    .equations = generated_equations,
    .repair = repair,
};
