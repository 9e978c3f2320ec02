#include "codes/verify.h"

#include <errno.h>
#include <string.h>

#include "base/bitset.h"
#include "base/util.h"
#include "codes/family.h"
#include "codes/field.h"

enum {
    SLICE = 512
}; /* data symbols followed at a time, which bounds the memory */

static int check_terms(const struct program *program, uint32_t index, const uint64_t *lost,
                       struct error *error)
{
    const struct step *step = &program->steps[index];
    const struct term *terms = step_terms(program, step);
    if (step->kind != STEP_COMBINE && (step->count != 1 || terms->factor != 1))
        return fail(error, -EINVAL, "step %u computes, but may only copy", index);

    for (uint32_t t = 0; t < step->count; t++) {
        uint32_t value = terms[t].value;
        if (value >= program->symbols + index)
            return fail(error, -EINVAL, "step %u uses a value that does not exist yet", index);
        if (value < program->symbols && bitset_has(lost, value))
            return fail(error, -EINVAL, "step %u reads the lost symbol %u", index, value);
        if (value >= program->symbols &&
            program->steps[value - program->symbols].part != step->part)
            return fail(error, -EINVAL, "step %u uses a value from another part", index);
        if (step->kind != STEP_SEND && value_node(program, value) != step->node)
            return fail(error, -EINVAL,
                        "step %u uses a value that node %u neither holds nor was sent", index,
                        step->node);
    }
    return 0;
}

/* `stored` counts, for each symbol, the parts that have stored it. */
static int check_form(const struct program *program, const uint64_t *lost, const uint64_t *wanted,
                      uint8_t *stored, struct error *error)
{
    for (uint32_t i = 0; i < program->step_count; i++) {
        const struct step *step = &program->steps[i];
        if (step->part >= program->parts || (i && step->part < step[-1].part))
            return fail(error, -EINVAL, "step %u is outside its part", i);
        int status = check_terms(program, i, lost, error);
        if (status)
            return status;
        if (step->kind != STEP_STORE)
            continue;

        if (step->symbol >= program->symbols || !bitset_has(wanted, step->symbol))
            return fail(error, -EINVAL, "step %u stores a symbol that is not wanted", i);
        if (step->symbol / program->alpha != step->node)
            return fail(error, -EINVAL, "step %u stores into another node's column", i);
        if (stored[step->symbol]++ != step->part)
            return fail(error, -EINVAL, "symbol %u is not stored once in each part", step->symbol);
    }
    for (uint32_t s = 0; s < program->symbols; s++)
        if (bitset_has(wanted, s) && stored[s] != program->parts)
            return fail(error, -EINVAL, "symbol %u is never stored", s);
    return 0;
}

/* `vectors` has `width` bytes for each value. Those of the symbols are given. */
static void evaluate(const struct program *program, uint8_t *vectors, size_t width)
{
    for (uint32_t i = 0; i < program->step_count; i++) {
        const struct step *step = &program->steps[i];
        uint8_t *result = memset(vectors + (program->symbols + i) * width, 0, width);
        for (uint32_t t = 0; t < step->count; t++) {
            struct term term = step_terms(program, step)[t];
            vector_add_scaled(result, vectors + term.value * width, term.factor, width);
        }
    }
}

/* Gives every symbol its weights for `width` data symbols from `first` on. */
static void generate(const struct code *code, unsigned first, size_t width, uint8_t *vectors)
{
    const struct program *encoder = code->encoder;
    memset(vectors, 0, encoder->symbols * width);
    for (unsigned i = 0; i < width && first + i < code->shape.data; i++)
        vectors[code_data_symbol(code, first + i) * width + i] = 1;

    evaluate(encoder, vectors, width);
    for (uint32_t i = 0; i < encoder->step_count; i++)
        if (encoder->steps[i].kind == STEP_STORE)
            memcpy(vectors + encoder->steps[i].symbol * width,
                   vectors + (encoder->symbols + i) * width, width);
}

uint8_t *generator_matrix(const struct code *code, struct arena *arena)
{
    size_t values = code->encoder->symbols + code->encoder->step_count;
    uint8_t *vectors = arena_alloc(arena, values, code->shape.data);
    if (vectors)
        generate(code, 0, code->shape.data, vectors);
    return vectors;
}

static int check_results(const struct program *program, const uint8_t *vectors, size_t width,
                         struct error *error)
{
    for (uint32_t i = 0; i < program->step_count; i++) {
        const struct step *step = &program->steps[i];
        const uint8_t *result = vectors + (program->symbols + i) * width;
        if (step->kind == STEP_STORE && memcmp(result, vectors + step->symbol * width, width) != 0)
            return fail(error, -EINVAL, "symbol %u comes out wrong", step->symbol);
    }
    return 0;
}

int program_verify(const struct program *program, const struct code *code, const uint64_t *lost,
                   const uint64_t *wanted, struct error *error)
{
    struct arena arena = {0};
    size_t width = MIN(round_up(code->shape.data, 64), SLICE);
    size_t values = program->symbols + MAX(program->step_count, code->encoder->step_count);
    uint8_t *stored = arena_alloc(&arena, program->symbols, 1);
    uint8_t *vectors = arena_alloc(&arena, values, width);
    if (!stored || !vectors)
        return arena_finish(&arena, fail(error, -ENOMEM, "out of memory"));

    int status = check_form(program, lost, wanted, stored, error);
    for (unsigned first = 0; !status && first < code->shape.data; first += width) {
        generate(code, first, width, vectors);
        evaluate(program, vectors, width);
        status = check_results(program, vectors, width, error);
    }
    return arena_finish(&arena, status);
}
