#include "codes/builder.h"

#include <errno.h>
#include <string.h>

void builder_init(struct builder *builder, const struct code_shape *shape)
{
    unsigned symbols = shape->columns * shape->alpha;
    *builder = (struct builder){.program = {.alpha = shape->alpha, .symbols = symbols, .parts = 1}};
    for (unsigned node = 0; node < CODE_MAX_COLUMNS; node++)
        builder->host[node] = node;

    uint32_t *copies = arena_alloc(&builder->arena, symbols, sizeof *copies);
    if (copies)
        builder->copies = (struct numbers){copies, symbols, symbols};
}

int builder_finish(struct builder *builder, int status, struct program **out)
{
    *out = NULL;
    if (status >= 0 && !builder->arena.failed) {
        builder->program.terms = builder->terms.at;
        builder->program.term_count = builder->terms.count;
        *out = program_prune(&builder->program, NULL);
        if (!*out)
            status = -ENOMEM;
    }
    return arena_finish(&builder->arena, status);
}

static uint32_t append(struct builder *builder, struct step step, const struct term *terms)
{
    struct program *program = &builder->program;
    step.first = builder->terms.count;
    step.part = program->parts - 1;
    for (uint32_t t = 0; t < step.count; t++)
        terms_add(&builder->arena, &builder->terms, terms[t].value, terms[t].factor);
    numbers_add(&builder->arena, &builder->copies, 0);

    struct step *steps = arena_grow(&builder->arena, program->steps, program->step_count,
                                    &builder->step_capacity, sizeof *steps);
    if (!steps || builder->arena.failed)
        return VALUE_ZERO;
    program->steps = steps;
    steps[program->step_count] = step;
    return program->symbols + program->step_count++;
}

uint32_t builder_send(struct builder *builder, uint32_t value, unsigned node)
{
    if (value == VALUE_ZERO || builder->arena.failed)
        return VALUE_ZERO;

    node = builder->host[node];
    uint32_t last = value;
    while (value_node(&builder->program, last) != node) {
        if (builder->copies.at[last]) {
            last = builder->copies.at[last];
            continue;
        }
        struct step send = {.kind = STEP_SEND, .node = node, .count = 1};
        uint32_t copy = append(builder, send, &(struct term){value, 1});
        if (copy != VALUE_ZERO)
            builder->copies.at[last] = copy;
        return copy;
    }
    return last;
}

void builder_add(struct builder *builder, uint32_t value, uint8_t factor)
{
    if (factor && value != VALUE_ZERO)
        terms_add(&builder->arena, &builder->pending, value, factor);
}

void builder_add_all(struct builder *builder, const uint32_t *values, const uint8_t *factors,
                     unsigned count)
{
    for (unsigned i = 0; i < count; i++)
        builder_add(builder, values[i], factors[i]);
}

uint32_t builder_combine(struct builder *builder, unsigned node)
{
    struct term *terms = builder->pending.at;
    uint32_t count = builder->pending.count;
    builder->pending.count = 0;
    if (!count)
        return VALUE_ZERO;

    for (uint32_t t = 0; t < count; t++)
        terms[t].value = builder_send(builder, terms[t].value, node);
    if (count == 1 && terms->factor == 1)
        return terms->value;

    struct step step = {.kind = STEP_COMBINE, .node = builder->host[node], .count = count};
    return append(builder, step, terms);
}

uint32_t builder_combine_near(struct builder *builder, unsigned node)
{
    const struct terms *sum = &builder->pending;
    if (sum->count < 2)
        return builder_combine(builder, node);

    unsigned near = value_node(&builder->program, sum->at[0].value);
    for (uint32_t t = 1; t < sum->count; t++)
        if (value_node(&builder->program, sum->at[t].value) != near)
            return builder_combine(builder, node);
    return builder_combine(builder, near);
}

void builder_store(struct builder *builder, uint32_t symbol, uint32_t value)
{
    unsigned node = symbol / builder->program.alpha;
    if (value == VALUE_ZERO)
        value = append(builder, (struct step){.kind = STEP_COMBINE, .node = node}, NULL);

    struct step step = {.kind = STEP_STORE, .node = node, .count = 1, .symbol = symbol};
    append(builder, step, &(struct term){builder_send(builder, value, node), 1});
}

void builder_begin_part(struct builder *builder)
{
    if (builder->arena.failed)
        return;

    /* What was sent so far was the bytes of another part. */
    memset(builder->copies.at, 0, builder->program.symbols * sizeof *builder->copies.at);
    builder->program.parts += builder->program.step_count > 0;
}

void builder_add_part(struct builder *builder, const struct program *program, unsigned node)
{
    uint32_t *results = arena_alloc(&builder->arena, program->step_count, sizeof *results);
    if (!results)
        return;

    builder_begin_part(builder);
    for (uint32_t i = 0; i < program->step_count; i++) {
        const struct step *step = &program->steps[i];
        for (uint32_t t = 0; t < step->count; t++) {
            struct term term = step_terms(program, step)[t];
            bool read = term.value < program->symbols;
            builder_add(builder, read ? term.value : results[term.value - program->symbols],
                        term.factor);
        }
        results[i] = builder_combine(builder, node);
        if (step->kind == STEP_STORE)
            builder_store(builder, step->symbol, results[i]);
    }
}
