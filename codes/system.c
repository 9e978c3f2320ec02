/*
 * Solving has two stages. Peeling takes any block with no more unknowns than equations, and gives
 * each of them straight from the known values: the fastest program there is, and all that most
 * losses need. Whatever is left is entangled, and goes to Gaussian elimination.
 */
#include "codes/system.h"

#include <errno.h>
#include <string.h>

#include "base/bitset.h"
#include "base/util.h"
#include "codes/eliminate.h"
#include "codes/field.h"

void system_add(struct system *system, uint32_t variable, uint8_t factor)
{
    if (factor)
        terms_add(system->arena, &system->terms, variable, factor);
}

void system_end_equation(struct system *system)
{
    numbers_add(system->arena, &system->equation_ends, system->terms.count);
}

void system_end_block(struct system *system)
{
    numbers_add(system->arena, &system->block_ends, system->equation_ends.count);
}

void system_end_single(struct system *system)
{
    system_end_equation(system);
    system_end_block(system);
}

struct peeler {
    const struct problem *problem;
    struct builder *builder;
    uint32_t *values;        /* of each variable */
    struct numbers *blocks;  /* those that each unknown variable is in */
    uint32_t *unknown_count; /* of each block */
    struct numbers ready;    /* a queue, so that chains of dependence stay short */

    /* The block in hand, as a dense matrix with the unknowns first. */
    struct numbers variables;
    uint32_t *column; /* one more than each variable's place in `variables`, or 0 */
    uint8_t *matrix;
    uint32_t matrix_capacity;
};

static struct range block_terms(const struct system *system, uint32_t block)
{
    struct range equations = range_at(&system->block_ends, block);
    return (struct range){range_at(&system->equation_ends, equations.first).first,
                          range_at(&system->equation_ends, equations.end - 1).end};
}

static uint32_t block_height(const struct system *system, uint32_t block)
{
    struct range equations = range_at(&system->block_ends, block);
    return equations.end - equations.first;
}

static void index_block(struct peeler *p, uint32_t block)
{
    const struct system *system = p->problem->system;
    struct range terms = block_terms(system, block);
    for (uint32_t t = terms.first; t < terms.end; t++) {
        uint32_t variable = system->terms.at[t].value;
        struct numbers *list = &p->blocks[variable];
        if (p->values[variable] != VALUE_UNKNOWN ||
            (list->count && list->at[list->count - 1] == block))
            continue;
        numbers_add(&p->builder->arena, list, block);
        p->unknown_count[block]++;
    }
    if (p->unknown_count[block] <= block_height(system, block))
        numbers_add(&p->builder->arena, &p->ready, block);
}

static void list_variables(struct peeler *p, struct range terms, bool unknown)
{
    for (uint32_t t = terms.first; t < terms.end; t++) {
        uint32_t variable = p->problem->system->terms.at[t].value;
        if (!p->column[variable] && (p->values[variable] == VALUE_UNKNOWN) == unknown) {
            numbers_add(&p->builder->arena, &p->variables, variable);
            p->column[variable] = p->variables.count;
        }
    }
}

static bool load_block(struct peeler *p, uint32_t block)
{
    const struct system *system = p->problem->system;
    for (uint32_t i = 0; i < p->variables.count; i++)
        p->column[p->variables.at[i]] = 0;
    p->variables.count = 0;
    list_variables(p, block_terms(system, block), true);
    list_variables(p, block_terms(system, block), false);

    uint32_t width = p->variables.count, size = block_height(system, block) * width;
    p->matrix = arena_grow(&p->builder->arena, p->matrix, size, &p->matrix_capacity, 1);
    if (!p->matrix || p->builder->arena.failed)
        return false;

    struct range equations = range_at(&system->block_ends, block);
    uint8_t *row = memset(p->matrix, 0, size);
    for (uint32_t e = equations.first; e < equations.end; e++, row += width) {
        struct range terms = range_at(&system->equation_ends, e);
        for (uint32_t t = terms.first; t < terms.end; t++)
            row[p->column[system->terms.at[t].value] - 1] = system->terms.at[t].factor;
    }
    return true;
}

static void learn(struct peeler *p, uint32_t variable, uint32_t value)
{
    p->values[variable] = value;
    const struct numbers *blocks = &p->blocks[variable];
    for (uint32_t i = 0; i < blocks->count; i++)
        if (--p->unknown_count[blocks->at[i]] == block_height(p->problem->system, blocks->at[i]))
            numbers_add(&p->builder->arena, &p->ready, blocks->at[i]);
}

static void peel_block(struct peeler *p, uint32_t block)
{
    uint32_t unknowns = p->unknown_count[block];
    if (!unknowns || !load_block(p, block))
        return;

    uint32_t width = p->variables.count;
    if (!matrix_reduce(p->matrix, block_height(p->problem->system, block), width, unknowns))
        return;
    for (uint32_t u = 0; u < unknowns; u++) {
        for (uint32_t i = unknowns; i < width; i++)
            builder_add(p->builder, p->values[p->variables.at[i]], p->matrix[u * width + i]);
        learn(p, p->variables.at[u], builder_combine_near(p->builder, p->problem->node));
    }
}

static bool has_all_wanted(const struct peeler *p)
{
    for (uint32_t s = 0; s < p->builder->program.symbols; s++)
        if (bitset_has(p->problem->wanted, s) && p->values[s] == VALUE_UNKNOWN)
            return false;
    return true;
}

static void eliminate_rest(struct peeler *p)
{
    const struct system *system = p->problem->system;
    struct numbers equations = {0};
    for (uint32_t block = 0; block < system->block_ends.count; block++) {
        struct range range = range_at(&system->block_ends, block);
        for (uint32_t e = range.first; p->unknown_count[block] && e < range.end; e++)
            numbers_add(&p->builder->arena, &equations, e);
    }
    eliminate(p->problem, &equations, p->values, p->builder);
}

int system_solve(const struct problem *problem, struct builder *builder)
{
    const struct system *system = problem->system;
    struct arena *arena = &builder->arena;
    struct peeler p = {
        .problem = problem,
        .builder = builder,
        .values = arena_alloc(arena, system->variables, sizeof *p.values),
        .blocks = arena_alloc(arena, system->variables, sizeof *p.blocks),
        .column = arena_alloc(arena, system->variables, sizeof *p.column),
        .unknown_count = arena_alloc(arena, system->block_ends.count, sizeof *p.unknown_count),
    };
    if (arena->failed)
        return -ENOMEM;

    uint32_t symbols = builder->program.symbols;
    for (uint32_t v = 0; v < system->variables; v++) {
        bool unknown = v >= symbols || bitset_has(problem->unknown, v) ||
                       (problem->avoid && bitset_has(problem->avoid, v));
        p.values[v] = unknown ? VALUE_UNKNOWN : v;
    }
    for (uint32_t block = 0; block < system->block_ends.count; block++)
        if (!problem->blocks || bitset_has(problem->blocks, block))
            index_block(&p, block);
    for (uint32_t i = 0; i < p.ready.count && !arena->failed; i++)
        peel_block(&p, p.ready.at[i]);

    if (!has_all_wanted(&p))
        eliminate_rest(&p);
    if (!has_all_wanted(&p))
        return arena->failed ? -ENOMEM : -EIO;
    for (uint32_t s = 0; s < symbols; s++)
        if (bitset_has(problem->wanted, s))
            builder_store(builder, s, p.values[s]);
    return 0;
}
