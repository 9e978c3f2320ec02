#include "codes/generated.h"

#include <errno.h>
#include <string.h>

#include "codes/columns.h"

int generated_begin(struct code *code)
{
    if (code->generator)
        return 0;
    code->generator = arena_alloc(&code->arena, code_symbol_count(code), code->shape.data);
    code->systematic = arena_alloc(&code->arena, code_symbol_count(code), code->shape.data);
    return code->generator && code->systematic ? 0 : -ENOMEM;
}

/* The row of code->systematic for a data symbol stays zero. */
int generated_finish(struct code *code, struct error *error)
{
    struct arena arena = {0};
    struct span data;
    size_t width = code->shape.data;
    if (!span_init(&data, &arena, width, true))
        return arena_finish(&arena, -ENOMEM);

    for (unsigned symbol = 0; symbol < code_symbol_count(code); symbol++) {
        const uint8_t *vector = code->generator + symbol * width;
        const uint8_t *weights = span_express(&data, vector);
        if (weights)
            memcpy(code->systematic + symbol * width, weights, width);
        else if (span_add(&data, vector))
            code->data_symbols[data.rank - 1] = symbol;
    }
    bool spanned = data.rank == width;
    return arena_finish(&arena, spanned ? 0 : fail(error, -EINVAL, "it cannot hold its data"));
}

static bool is_data(const struct code *code, uint32_t symbol)
{
    unsigned low = 0, high = code->shape.data - 1;
    while (low < high) {
        unsigned middle = (low + high) / 2;
        if (code->data_symbols[middle] < symbol)
            low = middle + 1;
        else
            high = middle;
    }
    return code->data_symbols[low] == symbol;
}

/* Row by row, since the symbols of a row tend to share inputs, and neighbouring steps fuse. */
void generated_equations(const struct code *code, struct system *system)
{
    const struct code_shape *shape = &code->shape;
    for (unsigned row = 0; row < shape->alpha; row++) {
        for (unsigned column = 0; column < shape->columns; column++) {
            size_t symbol = column * shape->alpha + row;
            if (is_data(code, symbol))
                continue;
            for (unsigned i = 0; i < shape->data; i++)
                system_add(system, code->data_symbols[i],
                           code->systematic[symbol * shape->data + i]);
            system_add(system, symbol, 1);
            system_end_single(system);
        }
    }
}

struct flow *flow_new(const struct code *code, uint64_t lost, struct builder *builder)
{
    struct flow *flow = arena_alloc(&builder->arena, 1, sizeof *flow);
    uint8_t *vector = arena_alloc(&builder->arena, code->shape.data, 1);
    if (!flow || !vector)
        return NULL;
    *flow = (struct flow){.code = code, .lost = lost, .builder = builder, .vector = vector};
    return flow;
}

static void hold(struct flow *flow, struct holdings *node, const uint8_t *vector, uint32_t value)
{
    if (span_add(&node->span, vector))
        numbers_add(&flow->builder->arena, &node->values, value);
}

/* A survivor starts out with its column. NULL if out of memory. */
static struct holdings *holdings_of(struct flow *flow, unsigned column)
{
    const struct code_shape *shape = &flow->code->shape;
    struct holdings *node = &flow->nodes[column];
    struct arena *arena = &flow->builder->arena;

    if (!node->span.arena && span_init(&node->span, arena, shape->data, true))
        for (unsigned row = 0; !columns_have(flow->lost, column) && row < shape->alpha; row++)
            hold(flow, node, generated_vector(flow->code, column, row),
                 column * shape->alpha + row);
    return arena->failed ? NULL : node;
}

static uint32_t compute(struct flow *flow, unsigned column, const uint8_t *vector)
{
    struct holdings *node = holdings_of(flow, column);
    const uint8_t *weights = node ? span_express(&node->span, vector) : NULL;
    if (!weights) {
        flow->stuck = true;
        return VALUE_ZERO;
    }
    builder_add_all(flow->builder, node->values.at, weights, node->values.count);
    return builder_combine(flow->builder, column);
}

void flow_send(struct flow *flow, unsigned from, unsigned to, const uint8_t *vector)
{
    uint32_t value = builder_send(flow->builder, compute(flow, from, vector), to);
    struct holdings *receiver = holdings_of(flow, to);
    if (receiver)
        hold(flow, receiver, vector, value);
}

void flow_send_column(struct flow *flow, unsigned from, unsigned to)
{
    for (unsigned row = 0; row < flow->code->shape.alpha; row++)
        flow_send(flow, from, to, generated_vector(flow->code, from, row));
}

int flow_finish(struct flow *flow, uint64_t wanted, enum method method)
{
    unsigned alpha = flow->code->shape.alpha;
    FOR_COLUMNS (column, wanted)
        for (unsigned row = 0; row < alpha; row++)
            builder_store(flow->builder, column * alpha + row,
                          compute(flow, column, generated_vector(flow->code, column, row)));
    return flow->stuck ? -EIO : (int)method;
}
