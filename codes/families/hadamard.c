/*
 * The Hadamard MSR code with cooperative repair from K + 1 helpers (Liu, Cai and Tang).
 *
 * Row w * 2^n + a belongs to instance w, and has one bit of a for each column. Every row is a
 * Reed-Solomon word by itself, in which that bit picks one of the column's two evaluation points.
 *
 * Add two rows that differ only in the bit of column i. The result is a word in which column i
 * appears twice and each other column once, as the sum of its two symbols. K + 1 such sums leave M
 * unknowns, so they give both symbols of column i, and the sums of the remaining columns.
 *
 * With h columns lost, the rows fall into h + 1 classes. Each lost column pairs two classes in this
 * way, and the pairings form a tree. A replacement learns its own two classes outright, gets its
 * sums along every other edge from the other replacements, and so reaches all the classes.
 */
#include <errno.h>

#include "codes/columns.h"
#include "codes/family.h"
#include "codes/field.h"

enum {
    MAX_BITS = 12
}; /* 2^MAX_BITS is CODE_MAX_ALPHA */

static unsigned odd_part(unsigned number)
{
    return number >> __builtin_ctz(number);
}

static int measure(const struct parameters *parameters, struct code_shape *shape,
                   struct error *error)
{
    unsigned m = parameters->value[PARITY_COLUMNS], n = parameters->value[DATA_COLUMNS] + m;
    if (m < 2)
        return fail(error, -EINVAL, "a Hadamard code needs at least 2 parity columns");
    if (n > MAX_BITS)
        return fail(error, -EINVAL, "a column would have 2^%u symbols or more, and the limit is %d",
                    n, CODE_MAX_ALPHA);

    unsigned instances = 1;
    for (unsigned classes = 2; classes <= m; classes++)
        for (unsigned before = instances; instances % odd_part(classes);)
            instances += before;
    if (instances << n > CODE_MAX_ALPHA)
        return fail(error, -EINVAL, "a column would have %u symbols, and the limit is %d",
                    instances << n, CODE_MAX_ALPHA);
    *shape = mds_shape(parameters, instances << n);
    shape->whole_reads = true;
    return 0;
}

static uint8_t point(unsigned column, unsigned row)
{
    return 2 * column + (row >> column & 1) + 1;
}

static void equations(const struct code *code, struct system *system)
{
    for (unsigned row = 0; row < code->shape.alpha; row++) {
        for (unsigned e = 0; e < code->shape.tolerates; e++) {
            for (unsigned column = 0; column < code->shape.columns; column++)
                system_add(system, column * code->shape.alpha + row,
                           field_power(point(column, row), e));
            system_end_equation(system);
        }
        system_end_block(system);
    }
}

/* Two rows that a lost column has paired, and what that gave for each lost column. */
struct pair {
    unsigned owner, rows[2];
    uint32_t sums[MAX_BITS];
};

struct repairer {
    const struct code *code;
    const struct repair *task;
    struct builder *builder;
    uint64_t helpers;
    struct pair *pairs;
    unsigned pair_count;
    uint32_t *values; /* of each symbol; 0 until it is known */
};

static void solve_pair(struct repairer *r, unsigned owner, unsigned first, unsigned second)
{
    unsigned n = r->code->shape.columns, m = r->code->shape.tolerates, alpha = r->code->shape.alpha;
    uint8_t points[MAX_BITS + 1] = {point(owner, first), point(owner, second)};
    uint8_t matrix[MAX_BITS * (MAX_BITS + 1)];
    uint32_t downloads[MAX_BITS];
    unsigned place[MAX_BITS], unknown = 2, known = 0;

    FOR_COLUMNS (column, columns_below(n) & ~column_bit(owner)) {
        place[column] = columns_have(r->helpers, column) ? m + known : unknown++;
        points[place[column]] = point(column, first);
        if (!columns_have(r->helpers, column))
            continue;
        builder_add(r->builder, column * alpha + first, 1);
        builder_add(r->builder, column * alpha + second, 1);
        downloads[known++] = builder_combine(r->builder, column);
    }
    for (unsigned e = 0; e < m; e++)
        for (unsigned i = 0; i <= n; i++)
            matrix[e * (n + 1) + i] = field_power(points[i], e);
    matrix_reduce(matrix, m, n + 1, m);

    struct pair *pair = &r->pairs[r->pair_count++];
    *pair = (struct pair){.owner = owner, .rows = {first, second}};
    for (unsigned i = 0; i < 2; i++) {
        builder_add_all(r->builder, downloads, matrix + i * (n + 1) + m, known);
        r->values[owner * alpha + pair->rows[i]] = builder_combine(r->builder, owner);
    }
    FOR_COLUMNS (column, r->task->wanted & ~column_bit(owner)) {
        builder_add_all(r->builder, downloads, matrix + place[column] * (n + 1) + m, known);
        pair->sums[column] = builder_combine(r->builder, owner);
    }
}

/* The Hamming syndrome of the bits that the first `length` of `columns` have in `row`. */
static unsigned syndrome(uint64_t columns, unsigned length, unsigned row)
{
    unsigned result = 0, x = 0;
    FOR_COLUMNS (column, columns)
        if (++x <= length && row >> column & 1)
            result ^= x;
    return result;
}

/*
 * With h + 1 = batch * 2^s, a class is an instance within a batch and a syndrome of the first
 * 2^s - 1 lost columns. Edge x leads to class x: from class 0 for one of those columns, since
 * flipping its bit makes the syndrome x, and otherwise from instance 0 with the same syndrome.
 */
static void solve_edges(struct repairer *r)
{
    unsigned n = r->code->shape.columns, classes = columns_count(r->task->wanted) + 1;
    unsigned batch = odd_part(classes), syndromes = classes / batch;

    for (unsigned row = 0; row < r->code->shape.alpha; row++) {
        if ((row >> n) % batch)
            continue;
        unsigned edge = 1, class = syndrome(r->task->wanted, syndromes - 1, row);
        FOR_COLUMNS (column, r->task->wanted) {
            unsigned instance = edge / syndromes;
            if (class == (instance ? edge % syndromes : 0))
                solve_pair(r, column, row, (row ^ 1U << column) + (instance << n));
            edge++;
        }
    }
}

/* Crosses every edge that has one end known. False if there was none. */
static bool walk_tree(const struct repairer *r, unsigned column)
{
    uint32_t *values = r->values + column * r->code->shape.alpha;
    bool moved = false;
    for (const struct pair *pair = r->pairs; pair < r->pairs + r->pair_count; pair++) {
        if (!values[pair->rows[0]] == !values[pair->rows[1]])
            continue;
        bool known = values[pair->rows[1]];
        builder_add(r->builder, values[pair->rows[known]], 1);
        builder_add(r->builder, pair->sums[column], 1);
        values[pair->rows[!known]] = builder_combine(r->builder, column);
        moved = true;
    }
    return moved;
}

static int repair(const struct code *code, const struct repair *task, struct builder *builder)
{
    const struct code_shape *shape = &code->shape;
    if (columns_count(task->lost) >= shape->tolerates)
        return -EIO;

    struct repairer r = {
        .code = code,
        .task = task,
        .builder = builder,
        .pairs = arena_alloc(&builder->arena, shape->alpha, sizeof *r.pairs),
        .values = arena_alloc(&builder->arena, code_symbol_count(code), sizeof *r.values),
    };
    if (!r.pairs || !r.values)
        return -ENOMEM;
    for (unsigned i = 0; i <= shape->columns - shape->tolerates; i++)
        r.helpers |= column_bit(task->helpers[i]);

    solve_edges(&r);
    FOR_COLUMNS (column, task->wanted) {
        while (walk_tree(&r, column))
            continue;
        for (unsigned s = column * shape->alpha; s < (column + 1) * shape->alpha; s++)
            builder_store(builder, s, r.values[s]);
    }
    return METHOD_COOPERATIVE;
}

const struct family family_hadamard = {
    .name = "hadamard",
    .syntax = "hadamard:K+M",
    .example = "hadamard:4+2",
    .keys = {"K", "M"},
    .mds = true,
    .picks_helpers = true,
    .measure = measure,
    .equations = equations,
    .repair = repair,
};
