#include "codes/families/mbcr.h"

#include <errno.h>

#include "codes/columns.h"
#include "codes/generated.h"

/* Each redundant symbol is a sum over the data, so this bounds the work for each byte written. */
enum {
    MAX_REDUNDANT = 600
};

struct mbcr_point mbcr_stored(const struct mbcr *mbcr, unsigned node, unsigned row)
{
    unsigned along_y = mbcr->d + mbcr->t;
    if (row < along_y)
        return (struct mbcr_point){node, (node + row) % mbcr->n};
    return (struct mbcr_point){(node + row - along_y + 1) % mbcr->n, node};
}

void mbcr_evaluate(const struct mbcr *mbcr, struct mbcr_point point, uint8_t *weights)
{
    for (unsigned a = 0; a < mbcr->d; a++) {
        uint8_t weight = field_power(point.x + 1, a);
        for (unsigned b = 0; b < (a < mbcr->k ? mbcr->d + mbcr->t : mbcr->k); b++) {
            *weights++ = weight;
            weight = field_multiply(weight, point.y + 1);
        }
    }
}

/* Up to `count` of `nodes`, going back from `node`: the nearest store its values as they are. */
static uint64_t nearest_before(const struct mbcr *mbcr, unsigned node, uint64_t nodes,
                               unsigned count)
{
    uint64_t taken = 0;
    for (unsigned back = 1; back < mbcr->n && columns_count(taken) < count; back++)
        taken |= nodes & column_bit((node + mbcr->n - back) % mbcr->n);
    return taken;
}

/*
 * Each of d helpers sends replacement i both values that they share, which gives it F(., i). For
 * F(i, .) it needs t - 1 more. They come from other replacements, which know them by then, and
 * from further survivors; only as a last resort from a lost node that nobody is replacing.
 */
void mbcr_schedule(const struct mbcr *mbcr, uint64_t lost, uint64_t wanted, mbcr_send *send,
                   void *context)
{
    FOR_COLUMNS (i, lost) {
        FOR_COLUMNS (j, nearest_before(mbcr, i, ~lost, mbcr->d)) {
            send(context, j, i, (struct mbcr_point){j, i});
            if (columns_have(wanted, i))
                send(context, j, i, (struct mbcr_point){i, j});
        }
    }
    FOR_COLUMNS (i, wanted) {
        uint64_t spare = ~lost & ~nearest_before(mbcr, i, ~lost, mbcr->d);
        uint64_t senders = nearest_before(mbcr, i, wanted, mbcr->t - 1);
        senders |= nearest_before(mbcr, i, spare, mbcr->t - 1 - columns_count(senders));
        senders |= nearest_before(mbcr, i, lost & ~wanted, mbcr->t - 1 - columns_count(senders));
        FOR_COLUMNS (j, senders)
            send(context, j, i, (struct mbcr_point){i, j});
    }
}

static struct mbcr mbcr_of(const struct parameters *parameters)
{
    const unsigned *value = parameters->value;
    return (struct mbcr){value[0], value[1], value[2], value[3]};
}

static int measure(const struct parameters *parameters, struct code_shape *shape,
                   struct error *error)
{
    struct mbcr mbcr = mbcr_of(parameters);
    if (mbcr.k > mbcr.d || mbcr.d + mbcr.t > mbcr.n)
        return fail(error, -EINVAL, "mbcr needs k <= d <= n - t");
    unsigned redundant = mbcr.n * mbcr_alpha(&mbcr) - mbcr_data(&mbcr);
    if (redundant > MAX_REDUNDANT)
        return fail(error, -EINVAL, "a stripe would have %u redundant symbols, and the limit is %d",
                    redundant, MAX_REDUNDANT);
    *shape = (struct code_shape){.columns = mbcr.n,
                                 .alpha = mbcr_alpha(&mbcr),
                                 .data = mbcr_data(&mbcr),
                                 .tolerates = mbcr.n - mbcr.k};
    return 0;
}

static int prepare(struct code *code, struct error *error)
{
    struct mbcr mbcr = mbcr_of(&code->parameters);
    if (generated_begin(code))
        return -ENOMEM;
    for (unsigned node = 0; node < mbcr.n; node++)
        for (unsigned row = 0; row < code->shape.alpha; row++)
            mbcr_evaluate(&mbcr, mbcr_stored(&mbcr, node, row), generated_vector(code, node, row));
    return generated_finish(code, error);
}

static void send_value(void *context, unsigned from, unsigned to, struct mbcr_point point)
{
    struct flow *flow = context;
    struct mbcr mbcr = mbcr_of(&flow->code->parameters);
    mbcr_evaluate(&mbcr, point, flow->vector);
    flow_send(flow, from, to, flow->vector);
}

static int repair(const struct code *code, const struct repair *task, struct builder *builder)
{
    struct mbcr mbcr = mbcr_of(&code->parameters);
    if (mbcr.n - columns_count(task->lost) < mbcr.d)
        return -EIO;
    struct flow *flow = flow_new(code, task->lost, builder);
    if (!flow)
        return -ENOMEM;
    mbcr_schedule(&mbcr, task->lost, task->wanted, send_value, flow);
    return flow_finish(flow, task->wanted, METHOD_COOPERATIVE);
}

const struct family family_mbcr = {
    .name = "mbcr",
    .syntax = "mbcr:n=N,k=K,d=D,t=T",
    .example = "mbcr:n=6,k=3,d=4,t=2",
    .keys = {"n", "k", "d", "t"},
    .measure = measure,
    .prepare = prepare,
    .equations = generated_equations,
    .repair = repair,
};
