#include "codes/executor.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/util.h"

#define NOWHERE UINT32_MAX

enum {
    CACHE_BYTES = 512 * 1024, /* what a strip of every operand should fit in: half a typical L2 */
    MIN_STRIP = 4096,         /* below a page, hardware prefetching never gets going */
    MAX_STRIP = 16384,
    MAX_SCRATCH = 4 << 20,
};

/* One call of the kernel. An operand is a symbol's number, or `symbols` plus a buffer's. */
struct pass {
    uint32_t operands; /* where its inputs start; its outputs follow them */
    uint32_t weights;
    uint32_t input_count;
    uint8_t output_count;
    bool only_xor, balanced;
};

struct executable {
    const struct kernel *kernel;
    unsigned symbols, parts, buffers, widest;
    uint32_t part_end[CODE_MAX_COLUMNS]; /* in passes */
    size_t strip, bytes;
    struct pass *passes;
    uint32_t *operands;
    uint8_t *tables;
};

/* What the compiler knows about a value. */
struct usage {
    uint32_t origin;   /* the value that it is a mere copy of, or itself */
    uint32_t operand;  /* where it is kept */
    uint32_t last_use; /* the last step that needs it */
    uint32_t input;    /* one more than its place among the open pass's inputs, or 0 */
};

struct compiler {
    struct arena arena;
    const struct program *program;
    struct usage *values;
    struct executable result;

    struct pass *passes;
    uint32_t pass_count;
    struct numbers operands, free_buffers;
    uint8_t *weights;
    uint32_t weight_count, weight_capacity;

    /* The open pass. */
    uint32_t steps[KERNEL_MAX_OUTPUTS], step_count, term_count;
    struct numbers inputs;
    bool only_xor;
};

static struct usage *origin_of(const struct compiler *c, struct term term)
{
    return &c->values[c->values[term.value].origin];
}

/*
 * Sends become aliases. So does a store, if its value can be computed straight into the symbol.
 * The steps left, which are their own origin, need the kernel.
 */
static void trace_values(struct compiler *c)
{
    const struct program *program = c->program;
    for (uint32_t s = 0; s < program->symbols; s++)
        c->values[s] = (struct usage){.origin = s, .operand = s};

    for (uint32_t i = 0; i < program->step_count; i++) {
        const struct step *step = &program->steps[i];
        const struct term *terms = step_terms(program, step);
        struct usage *result = &c->values[program->symbols + i];
        *result = (struct usage){.origin = program->symbols + i, .operand = NOWHERE};

        if (step->kind == STEP_SEND) {
            result->origin = origin_of(c, *terms)->origin;
        } else if (step->kind == STEP_STORE && origin_of(c, *terms)->operand == NOWHERE) {
            origin_of(c, *terms)->operand = step->symbol;
            result->origin = origin_of(c, *terms)->origin;
        } else {
            if (step->kind == STEP_STORE)
                result->operand = step->symbol;
            for (uint32_t t = 0; t < step->count; t++)
                origin_of(c, terms[t])->last_use = i;
        }
    }
}

static bool is_xor(const struct program *program, const struct step *step)
{
    for (uint32_t t = 0; t < step->count; t++)
        if (step_terms(program, step)[t].factor != 1)
            return false;
    return true;
}

/* Fusing saves loading the shared inputs again, and wastes a product on each zero weight. */
static bool worth_fusing(const struct compiler *c, const struct step *step)
{
    const struct program *program = c->program;
    if (c->step_count == KERNEL_MAX_OUTPUTS || program->steps[c->steps[0]].part != step->part ||
        (c->only_xor && is_xor(program, step)))
        return false;

    uint32_t shared = 0;
    for (uint32_t t = 0; t < step->count; t++) {
        const struct usage *input = origin_of(c, step_terms(program, step)[t]);
        if (input->origin >= program->symbols + c->steps[0])
            return false; /* it needs a result of this very pass */
        shared += input->input != 0;
    }
    uint32_t products = (c->step_count + 1) * (c->inputs.count + step->count - shared);
    return shared && 2 * products <= 3 * (c->term_count + step->count);
}

static void join_pass(struct compiler *c, uint32_t index)
{
    const struct step *step = &c->program->steps[index];
    c->only_xor = !c->step_count && is_xor(c->program, step);
    c->steps[c->step_count++] = index;
    c->term_count += step->count;
    for (uint32_t t = 0; t < step->count; t++) {
        struct usage *input = origin_of(c, step_terms(c->program, step)[t]);
        if (input->input) {
            c->only_xor = false; /* a repeated term cancels, which only weights can express */
            continue;
        }
        numbers_add(&c->arena, &c->inputs, input->origin);
        input->input = c->inputs.count;
    }
}

static void append_weights(struct compiler *c, const struct step *step)
{
    uint8_t *weights = arena_grow(&c->arena, c->weights, c->weight_count + c->inputs.count,
                                  &c->weight_capacity, 1);
    if (!weights)
        return;

    c->weights = weights;
    for (uint32_t t = 0; t < step->count; t++) {
        struct term term = step_terms(c->program, step)[t];
        weights[c->weight_count + origin_of(c, term)->input - 1] ^= term.factor;
    }
    c->weight_count += c->inputs.count;
}

static bool is_balanced(const struct compiler *c, const struct pass *pass)
{
    for (uint32_t i = 0; i < pass->input_count; i++) {
        uint8_t sum = 0;
        for (uint32_t o = 0; o < pass->output_count; o++)
            sum ^= c->weights[pass->weights + o * pass->input_count + i];
        if (sum != 1)
            return false;
    }
    return true;
}

static uint32_t take_buffer(struct compiler *c)
{
    if (c->free_buffers.count)
        return c->free_buffers.at[--c->free_buffers.count];
    return c->program->symbols + c->result.buffers++;
}

static void close_pass(struct compiler *c)
{
    const struct program *program = c->program;
    if (!c->step_count || c->arena.failed)
        return;

    struct pass *pass = &c->passes[c->pass_count++];
    *pass = (struct pass){.operands = c->operands.count,
                          .weights = c->weight_count,
                          .input_count = c->inputs.count,
                          .output_count = c->step_count,
                          .only_xor = c->only_xor};
    for (uint32_t i = 0; i < c->inputs.count; i++)
        numbers_add(&c->arena, &c->operands, c->values[c->inputs.at[i]].operand);
    for (uint32_t o = 0; o < c->step_count; o++) {
        struct usage *output = &c->values[program->symbols + c->steps[o]];
        if (output->operand == NOWHERE)
            output->operand = take_buffer(c);
        numbers_add(&c->arena, &c->operands, output->operand);
        if (!c->only_xor)
            append_weights(c, &program->steps[c->steps[o]]);
    }
    pass->balanced = !c->only_xor && !c->arena.failed && is_balanced(c, pass);

    uint32_t last = c->steps[c->step_count - 1];
    for (uint32_t i = 0; i < c->inputs.count; i++) {
        struct usage *input = &c->values[c->inputs.at[i]];
        input->input = 0;
        if (input->operand >= program->symbols && input->last_use <= last)
            numbers_add(&c->arena, &c->free_buffers, input->operand);
    }
    for (unsigned part = program->steps[last].part; part < program->parts; part++)
        c->result.part_end[part] = c->pass_count;
    c->result.widest = MAX(c->result.widest, c->inputs.count + c->step_count);
    c->inputs.count = c->step_count = c->term_count = 0;
}

static void form_passes(struct compiler *c)
{
    const struct program *program = c->program;
    for (uint32_t i = 0; i < program->step_count && !c->arena.failed; i++) {
        if (c->values[program->symbols + i].origin != program->symbols + i)
            continue;
        if (c->step_count && !worth_fusing(c, &program->steps[i]))
            close_pass(c);
        if (!c->arena.failed)
            join_pass(c, i);
    }
    close_pass(c);
}

static size_t choose_strip(const struct compiler *c)
{
    size_t buffers = c->result.buffers;
    if (c->pass_count <= c->program->parts)
        return MIB; /* a lone pass has nothing to keep in cache */

    size_t operands = MIN(c->program->symbols + buffers, c->operands.count);
    size_t strip = clamp(round_down(CACHE_BYTES / operands, MIN_STRIP), MIN_STRIP, MAX_STRIP);
    while (strip > KERNEL_UNIT && strip * buffers > MAX_SCRATCH)
        strip /= 2;
    return round_up(strip, KERNEL_UNIT);
}

/* Moves the result into one allocation, expanding the weights for the kernel. */
static struct executable *pack(const struct compiler *c)
{
    const struct kernel *kernel = c->result.kernel;
    size_t head = round_up(sizeof(struct executable), KERNEL_UNIT);
    size_t tables = c->weight_count * kernel->table_bytes;
    size_t passes = c->pass_count * sizeof(struct pass);
    size_t operands = c->operands.count * sizeof(uint32_t);
    size_t bytes = round_up(head + tables + passes + operands, KERNEL_UNIT);
    struct executable *packed = aligned_alloc(KERNEL_UNIT, bytes);
    if (!packed)
        return NULL;

    *packed = c->result;
    packed->strip = choose_strip(c);
    packed->bytes = bytes;
    packed->tables = (uint8_t *)packed + head;
    packed->passes = memcpy(packed->tables + tables, c->passes, passes);
    packed->operands = (uint32_t *)(packed->passes + c->pass_count);
    if (operands)
        memcpy(packed->operands, c->operands.at, operands);

    for (const struct pass *pass = c->passes; pass < c->passes + c->pass_count; pass++)
        if (!pass->only_xor && pass->input_count)
            kernel->expand(c->weights + pass->weights, pass->input_count, pass->output_count,
                           packed->tables + pass->weights * kernel->table_bytes);
    return packed;
}

struct executable *executable_compile(const struct program *program, const struct kernel *kernel)
{
    struct compiler c = {
        .program = program,
        .result = {.kernel = kernel, .symbols = program->symbols, .parts = program->parts},
    };
    struct executable *executable = NULL;

    c.values = arena_alloc(&c.arena, program->symbols + program->step_count, sizeof *c.values);
    c.passes = arena_alloc(&c.arena, program->step_count, sizeof *c.passes);
    if (c.values && c.passes) {
        trace_values(&c);
        form_passes(&c);
        if (!c.arena.failed)
            executable = pack(&c);
    }
    arena_finish(&c.arena, 0);
    return executable;
}

void executable_free(struct executable *executable)
{
    free(executable);
}

size_t executable_bytes(const struct executable *executable)
{
    return executable->bytes;
}

struct run {
    uint8_t *const *symbols;
    uint8_t *scratch;
    size_t stride; /* between buffers */
    uint8_t **pointers;
};

static void run_pass(const struct executable *executable, const struct pass *pass,
                     const struct run *run, size_t offset, size_t length)
{
    const struct kernel *kernel = executable->kernel;
    const uint32_t *operands = executable->operands + pass->operands;
    for (uint32_t i = 0; i < pass->input_count + pass->output_count; i++)
        run->pointers[i] = operands[i] < executable->symbols
                               ? run->symbols[operands[i]] + offset
                               : run->scratch + (operands[i] - executable->symbols) * run->stride;

    struct product product = {
        .tables = executable->tables + pass->weights * kernel->table_bytes,
        .inputs = run->pointers,
        .outputs = run->pointers + pass->input_count,
        .input_count = pass->input_count,
        .output_count = pass->output_count,
        .balanced = pass->balanced,
    };
    if (!pass->only_xor)
        kernel->multiply(&product, length);
    else if (pass->input_count)
        kernel->add(product.inputs, pass->input_count, product.outputs[0], length);
    else
        memset(product.outputs[0], 0, length);
}

int executable_run(const struct executable *executable, uint8_t *const *symbols, size_t length)
{
    /* The odd unit keeps the buffers from all starting in the same cache set. */
    struct run run = {.symbols = symbols, .stride = MIN(length, executable->strip) + KERNEL_UNIT};
    size_t scratch = executable->buffers * run.stride;
    size_t pointers = round_up((executable->widest + 1) * sizeof(uint8_t *), KERNEL_UNIT);
    run.scratch = aligned_alloc(KERNEL_UNIT, scratch + pointers);
    if (!run.scratch)
        return -ENOMEM;
    run.pointers = (uint8_t **)(run.scratch + scratch);

    size_t units = length / KERNEL_UNIT, at = 0;
    for (unsigned part = 0; part < executable->parts; part++) {
        size_t end = units * (part + 1) / executable->parts * KERNEL_UNIT;
        uint32_t first = part ? executable->part_end[part - 1] : 0;
        while (at < end) {
            size_t strip = MIN(executable->strip, end - at);
            for (uint32_t i = first; i < executable->part_end[part]; i++)
                run_pass(executable, &executable->passes[i], &run, at, strip);
            at += strip;
        }
    }
    free(run.scratch);
    return 0;
}
