/*
 * The program that comes out mirrors the elimination: sum the known part of each equation, repeat
 * the row operations on those sums, and substitute back. It is therefore as sparse as the
 * elimination stayed, where an inverse matrix would be dense. Always taking the shortest row
 * follows the block-triangular structure of Clay and the array codes without being told of it.
 *
 * If some unknowns stay free, others may be determined all the same. The program takes the free
 * ones as zero, which is right for every unknown that does not depend on them. To see which do,
 * the free ones get random probes that go through the substitution as well: a dependence hides
 * only if all 16 bytes cancel by chance.
 */
#include "codes/eliminate.h"

#include <string.h>

#include "base/bitset.h"
#include "codes/field.h"

enum {
    PROBE_BYTES = 16
};

struct row {
    struct terms unknowns; /* in rising order of variable */
    struct terms known;    /* the values that the unknowns sum to */
    uint32_t pivot;        /* once chosen: the variable that it gives */
    uint32_t sum;          /* once chosen: the value of `known` */
};

struct unknown {
    struct numbers rows; /* those that it is in, and some that it has left */
    bool pivoted;
    uint8_t probe[PROBE_BYTES];
};

struct elimination {
    const struct problem *problem;
    struct builder *builder;
    struct row *rows;
    uint32_t row_count;
    uint32_t *lengths; /* of each row that can be chosen, and 0 for the others */
    struct unknown *unknowns;
    struct numbers chosen;
    struct terms merged;
    bool take_avoided; /* symbols to avoid become pivots only after all true unknowns have */
};

static bool is_avoided(const struct elimination *e, uint32_t variable)
{
    return e->problem->avoid && variable < e->builder->program.symbols &&
           bitset_has(e->problem->avoid, variable);
}

static bool may_pivot(const struct elimination *e, uint32_t variable)
{
    return e->take_avoided || !is_avoided(e, variable);
}

static void update_length(struct elimination *e, uint32_t index)
{
    const struct row *row = &e->rows[index];
    e->lengths[index] = 0;
    for (uint32_t t = 0; row->pivot == VALUE_UNKNOWN && t < row->unknowns.count; t++) {
        if (may_pivot(e, row->unknowns.at[t].value)) {
            e->lengths[index] = row->unknowns.count;
            return;
        }
    }
}

static void insert_sorted(struct arena *arena, struct terms *list, struct term term)
{
    terms_add(arena, list, term.value, term.factor);
    for (uint32_t i = list->count; i > 1 && list->at[i - 2].value > term.value; i--) {
        list->at[i - 1] = list->at[i - 2];
        list->at[i - 2] = term;
    }
}

static void load_row(struct elimination *e, uint32_t index, uint32_t equation,
                     const uint32_t *values)
{
    const struct system *system = e->problem->system;
    struct arena *arena = &e->builder->arena;
    struct row *row = &e->rows[index];
    struct range terms = range_at(&system->equation_ends, equation);
    for (uint32_t t = terms.first; t < terms.end; t++) {
        struct term term = system->terms.at[t];
        if (values[term.value] != VALUE_UNKNOWN) {
            builder_add(e->builder, values[term.value], term.factor);
            continue;
        }
        insert_sorted(arena, &row->unknowns, term);
        numbers_add(arena, &e->unknowns[term.value].rows, index);
    }
    terms_add(arena, &row->known, builder_combine(e->builder, e->problem->node), 1);
    row->pivot = VALUE_UNKNOWN;
}

static uint8_t factor_of(const struct row *row, uint32_t variable)
{
    uint32_t low = 0, high = row->unknowns.count;
    while (low < high) {
        uint32_t middle = (low + high) / 2;
        if (row->unknowns.at[middle].value == variable)
            return row->unknowns.at[middle].factor;
        if (row->unknowns.at[middle].value < variable)
            low = middle + 1;
        else
            high = middle;
    }
    return 0;
}

/* Row `index` += scale * source */
static void add_row(struct elimination *e, uint32_t index, const struct row *source, uint8_t scale)
{
    struct arena *arena = &e->builder->arena;
    struct row *row = &e->rows[index];
    struct terms own = row->unknowns, merged = e->merged;
    uint32_t i = 0;

    merged.count = 0;
    for (uint32_t j = 0; j < source->unknowns.count; j++) {
        struct term term = source->unknowns.at[j];
        for (; i < own.count && own.at[i].value < term.value; i++)
            terms_add(arena, &merged, own.at[i].value, own.at[i].factor);

        uint8_t factor = field_multiply(scale, term.factor);
        if (i < own.count && own.at[i].value == term.value)
            factor ^= own.at[i++].factor;
        else
            numbers_add(arena, &e->unknowns[term.value].rows, index);
        if (factor)
            terms_add(arena, &merged, term.value, factor);
    }
    for (; i < own.count; i++)
        terms_add(arena, &merged, own.at[i].value, own.at[i].factor);

    row->unknowns = merged;
    e->merged = own;
    terms_add(arena, &row->known, source->sum, scale);
    update_length(e, index);
}

/* The row's variable that disturbs the fewest other rows. */
static struct term choose_pivot(const struct elimination *e, const struct row *row)
{
    struct term best = {0};
    uint32_t fewest = UINT32_MAX;
    for (uint32_t t = 0; t < row->unknowns.count; t++) {
        struct term term = row->unknowns.at[t];
        if (may_pivot(e, term.value) && e->unknowns[term.value].rows.count < fewest) {
            fewest = e->unknowns[term.value].rows.count;
            best = term;
        }
    }
    return best;
}

static void pivot_on(struct elimination *e, uint32_t index)
{
    struct row *row = &e->rows[index];
    struct term pivot = choose_pivot(e, row);
    for (uint32_t t = 0; t < row->known.count; t++)
        builder_add(e->builder, row->known.at[t].value, row->known.at[t].factor);
    row->sum = builder_combine(e->builder, e->problem->node);
    row->pivot = pivot.value;
    e->lengths[index] = 0;
    e->unknowns[pivot.value].pivoted = true;
    numbers_add(&e->builder->arena, &e->chosen, index);

    const struct numbers *rows = &e->unknowns[pivot.value].rows;
    for (uint32_t i = 0; i < rows->count; i++) {
        const struct row *other = &e->rows[rows->at[i]];
        uint8_t factor = other->pivot == VALUE_UNKNOWN ? factor_of(other, pivot.value) : 0;
        if (factor)
            add_row(e, rows->at[i], row, field_divide(factor, pivot.factor));
    }
}

/* Scans on from the last pivot row, and settles for any row as short as that one was. */
static void triangulate(struct elimination *e)
{
    for (uint32_t index = 0; index < e->row_count; index++)
        update_length(e, index);

    uint32_t last = 0, short_enough = 1;
    while (!e->builder->arena.failed) {
        uint32_t best = 0, shortest = UINT32_MAX;
        for (uint32_t i = 0; i < e->row_count && shortest > short_enough; i++) {
            uint32_t index = last + i < e->row_count ? last + i : last + i - e->row_count;
            if (e->lengths[index] && e->lengths[index] < shortest) {
                shortest = e->lengths[index];
                best = index;
            }
        }
        if (shortest == UINT32_MAX)
            return;
        pivot_on(e, best);
        last = best;
        short_enough = shortest;
    }
}

/* An avoided symbol that no equation gives is read after all. */
static void assign_free(struct elimination *e, uint32_t *values)
{
    uint64_t seed = 0;
    for (uint32_t v = 0; v < e->problem->system->variables; v++) {
        if (values[v] != VALUE_UNKNOWN || e->unknowns[v].pivoted)
            continue;
        values[v] = is_avoided(e, v) ? v : VALUE_ZERO;
        for (unsigned i = 0; !is_avoided(e, v) && i < PROBE_BYTES; i++)
            e->unknowns[v].probe[i] = (uint8_t)random_next(&seed);
    }
}

static void substitute(struct elimination *e, const struct row *row, uint32_t *values)
{
    uint8_t scale = field_invert(factor_of(row, row->pivot));
    builder_add(e->builder, row->sum, scale);
    for (uint32_t t = 0; t < row->unknowns.count; t++) {
        struct term term = row->unknowns.at[t];
        if (term.value == row->pivot)
            continue;
        uint8_t factor = field_multiply(scale, term.factor);
        builder_add(e->builder, values[term.value], factor);
        vector_add_scaled(e->unknowns[row->pivot].probe, e->unknowns[term.value].probe, factor,
                          PROBE_BYTES);
    }
    values[row->pivot] = builder_combine(e->builder, e->problem->node);
}

void eliminate(const struct problem *problem, const struct numbers *equations, uint32_t *values,
               struct builder *builder)
{
    struct arena *arena = &builder->arena;
    struct elimination e = {
        .problem = problem,
        .builder = builder,
        .row_count = equations->count,
        .rows = arena_alloc(arena, equations->count, sizeof *e.rows),
        .lengths = arena_alloc(arena, equations->count, sizeof *e.lengths),
        .unknowns = arena_alloc(arena, problem->system->variables, sizeof *e.unknowns),
    };
    if (arena->failed)
        return;

    for (uint32_t i = 0; i < equations->count; i++)
        load_row(&e, i, equations->at[i], values);
    triangulate(&e);
    e.take_avoided = true;
    triangulate(&e);
    if (arena->failed)
        return;

    assign_free(&e, values);
    for (uint32_t i = e.chosen.count; i-- > 0;)
        substitute(&e, &e.rows[e.chosen.at[i]], values);

    static const uint8_t unaffected[PROBE_BYTES];
    for (uint32_t v = 0; v < problem->system->variables; v++)
        if (memcmp(e.unknowns[v].probe, unaffected, PROBE_BYTES) != 0)
            values[v] = VALUE_UNKNOWN;
}
