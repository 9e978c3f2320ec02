/*
 * EVENODD (Blaum, Brady, Bruck and Menon), its extension to five parities (Blaum, Bruck and
 * Vardy), and STAR (Huang and Xu), which differs only in its third slope.
 *
 * The array has p - 1 rows, and an imaginary last row of zeros. For a parity column of slope v,
 * group i is its own symbol i and the data cells a[i - v j][j]. All p groups of a slope have the
 * same sum, the adjuster S_v, which is 0 for the rows. Adding them up shows that S_v is also the
 * sum of the whole row parity column and the whole column of slope v.
 *
 * The variables after the symbols are the M - 1 adjusters, then the sums of the M parity columns.
 */
#include <assert.h>
#include <errno.h>

#include "base/bitset.h"
#include "codes/array.h"
#include "codes/columns.h"
#include "codes/field.h"

enum {
    MAX_PARITIES = 5,
    MAX_PRIME = 61,
    TRADES = 30000
};

struct array {
    unsigned k, m, p;
    unsigned slopes[MAX_PARITIES];
};

static struct array array_of(const struct code *code)
{
    assert(code->shape.alpha >= 2 && code->shape.alpha < MAX_PRIME);
    struct array array = {code->parameters.value[DATA_COLUMNS],
                          code->shape.tolerates,
                          code->shape.alpha + 1,
                          {0, 1, 2, 3, 4}};
    if (code->family == &family_star)
        array.slopes[2] = array.p - 1;
    return array;
}

static int measure_evenodd(const struct parameters *parameters, struct code_shape *shape,
                           struct error *error)
{
    *shape = mds_shape(parameters, array_prime(parameters->value[DATA_COLUMNS]) - 1);
    if (shape->tolerates < 2 || shape->tolerates > MAX_PARITIES)
        return fail(error, -EINVAL, "EVENODD has 2 to %d parity columns", MAX_PARITIES);
    if (shape->alpha >= MAX_PRIME)
        return fail(error, -EINVAL, "K is at most %d", MAX_PRIME);
    return 0;
}

static int measure_star(const struct parameters *parameters, struct code_shape *shape,
                        struct error *error)
{
    if (parameters->value[PARITY_COLUMNS] != 3)
        return fail(error, -EINVAL, "STAR has exactly 3 parity columns");
    return measure_evenodd(parameters, shape, error);
}

/*
 * Read a column as a polynomial modulo 1 + x + ... + x^(p-1). Parity v is then the sum of
 * x^(v j) times column j, and a loss is recoverable when the minor of that matrix for the lost
 * data and the surviving parities is coprime to the modulus. Polynomials are bit masks here.
 */
static uint64_t determinant(unsigned p, uint64_t slopes, uint64_t columns, unsigned exponent)
{
    if (!slopes)
        return column_bit(exponent % p);

    uint64_t sum = 0;
    FOR_COLUMNS (j, columns)
        sum ^= determinant(p, slopes & (slopes - 1), columns & ~column_bit(j),
                           exponent + columns_first(slopes) * j);
    return sum;
}

static bool coprime(uint64_t a, uint64_t b)
{
    while (b) {
        while (a && __builtin_clzll(a) <= __builtin_clzll(b))
            a ^= b << (__builtin_clzll(b) - __builtin_clzll(a));
        uint64_t remainder = a;
        a = b;
        b = remainder;
    }
    return a == 1;
}

/*
 * Shifting the slopes or the columns only multiplies a minor by a power of x, so both may start at
 * 0. Consecutive slopes make a Vandermonde matrix, which is always invertible.
 */
static int prove_mds(struct code *code, struct error *error)
{
    struct array array = array_of(code);
    for (uint64_t slopes = 5; slopes < column_bit(array.m); slopes += 2) {
        unsigned size = columns_count(slopes);
        if (slopes == columns_below(size) || size > array.k)
            continue;
        for (uint64_t others = columns_below(size - 1); others;
             others = columns_next_choice(others, array.k - 1))
            if (!coprime(columns_below(array.p), determinant(array.p, slopes, 2 * others + 1, 0)))
                return fail(error, -EINVAL,
                            "with the prime %u, some losses of %u columns are not recoverable",
                            array.p, array.m);
    }
    return 0;
}

/* The row in which a column meets group `i` of parity `v`; p - 1 if it has no symbol there. */
static unsigned row_in_group(const struct array *array, unsigned v, unsigned i, unsigned column)
{
    unsigned p = array->p;
    if (column >= array->k)
        return column == array->k + v ? i : p - 1;
    return (i + p - array->slopes[v] * column % p) % p;
}

/* Equation v p + i is group i of parity v. The imaginary row's own group is empty. */
static void equations(const struct code *code, struct system *system)
{
    struct array array = array_of(code);
    unsigned alpha = code->shape.alpha;
    uint32_t adjusters = code_symbol_count(code) - 1, sums = adjusters + array.m;
    system->variables = sums + array.m;

    for (unsigned v = 0; v < array.m; v++) {
        for (unsigned i = 0; i < array.p; i++) {
            for (unsigned column = 0; column < code->shape.columns; column++) {
                unsigned row = row_in_group(&array, v, i, column);
                system_add(system, column * alpha + row, row < alpha);
            }
            system_add(system, adjusters + v, v > 0);
            system_end_single(system);
        }
    }
    for (unsigned v = 0; v < array.m; v++) {
        for (unsigned row = 0; row < alpha; row++)
            system_add(system, (array.k + v) * alpha + row, 1);
        system_add(system, sums + v, 1);
        system_end_single(system);
        if (v) {
            system_add(system, adjusters + v, 1);
            system_add(system, sums, 1);
            system_add(system, sums + v, 1);
            system_end_single(system);
        }
    }
}

/*
 * Two data columns are lost and one is wanted. Take just over half the cells of the other column,
 * and the three groups through each. That makes as many equations as there are unknowns in them:
 * the wanted column, those cells, and two adjusters. The search starts from the best such half
 * whose cells form an arithmetic progression, and then trades groups for others.
 */
struct selection {
    uint64_t groups[3]; /* for each of the first three parities, a bit for each group */
    unsigned reads;
};

struct double_loss {
    struct array array;
    unsigned wanted, other;
    struct selection best;
};

static unsigned count_reads(const struct double_loss *loss, const uint64_t *groups)
{
    const struct array *array = &loss->array;
    uint64_t real = columns_below(array->p - 1);
    unsigned reads = 0;
    for (unsigned v = 0; v < 3; v++)
        reads += columns_count(groups[v] & real);

    for (unsigned column = 0; column < array->k; column++) {
        uint64_t rows = 0;
        for (unsigned v = 0; v < 3 && column != loss->wanted && column != loss->other; v++) {
            unsigned shift = row_in_group(array, v, 0, column);
            rows |= groups[v] << shift | groups[v] >> (array->p - shift);
        }
        reads += columns_count(rows & real);
    }
    return reads;
}

/*
 * Elimination over bit masks: the wanted column's rows, then from bit 64 the other's and the
 * adjusters. With the highest bit as pivot, the pivots below 64 involve wanted symbols only.
 */
static bool determines_wanted(const struct double_loss *loss, const uint64_t *groups)
{
    const struct array *array = &loss->array;
    uint64_t pivots[128][2] = {{0}}, real = columns_below(array->p - 1);
    unsigned found = 0;

    for (unsigned v = 0; v < 3; v++) {
        FOR_COLUMNS (i, groups[v]) {
            uint64_t low = column_bit(row_in_group(array, v, i, loss->wanted)) & real;
            uint64_t high = (column_bit(row_in_group(array, v, i, loss->other)) & real) |
                            (v ? column_bit(MAX_PRIME + v) : 0);
            while (low | high) {
                uint64_t *pivot =
                    pivots[high ? 127 - __builtin_clzll(high) : 63 - __builtin_clzll(low)];
                if (!(pivot[0] | pivot[1])) {
                    pivot[0] = low, pivot[1] = high;
                    found += !high;
                }
                low ^= pivot[0], high ^= pivot[1];
            }
        }
    }
    return found == array->p - 1;
}

/* Whether the selection works and reads at most `limit`. Keeps it if it is the best so far. */
static bool consider(struct double_loss *loss, struct selection *selection, unsigned limit)
{
    selection->reads = count_reads(loss, selection->groups);
    if (selection->reads > limit || !determines_wanted(loss, selection->groups))
        return false;
    if (selection->reads < loss->best.reads)
        loss->best = *selection;
    return true;
}

static void try_halves(struct double_loss *loss)
{
    unsigned p = loss->array.p;
    for (unsigned stride = 1; stride <= p / 2; stride++) {
        for (unsigned start = 0; start < p; start++) {
            struct selection half = {0};
            for (unsigned v = 0; v < 3; v++)
                for (unsigned cell = 0; cell <= p / 2; cell++)
                    half.groups[v] |= column_bit(
                        (start + cell * stride + loss->array.slopes[v] * loss->other) % p);
            consider(loss, &half, loss->best.reads - 1);
        }
    }
}

static void trade_groups(struct double_loss *loss)
{
    struct selection current = loss->best;
    uint64_t seed = 0;
    for (unsigned move = 0; move < TRADES; move++) {
        struct selection next = current;
        for (unsigned flips = 1 + random_below(&seed, 3); flips; flips--)
            next.groups[random_below(&seed, 3)] ^= column_bit(random_below(&seed, loss->array.p));
        if (consider(loss, &next, current.reads + (move % 32 == 0)))
            current = next;
    }
}

static int rebuild_one_of_two(const struct code *code, const struct repair *task,
                              struct builder *builder)
{
    struct double_loss loss = {
        .array = array_of(code),
        .wanted = columns_first(task->wanted),
        .other = columns_first(task->lost & ~task->wanted),
        .best = {{0}, UINT32_MAX},
    };
    uint64_t all = columns_below(loss.array.p);
    consider(&loss, &(struct selection){{all, all, all}, 0}, UINT32_MAX);
    try_halves(&loss);
    trade_groups(&loss);

    struct system system;
    uint64_t chosen[BITSET_WORDS(MAX_PARITIES * (MAX_PRIME + 2))] = {0};
    if (!code_equations(code, &builder->arena, &system))
        return -ENOMEM;
    for (unsigned v = 0; v < 3; v++)
        FOR_COLUMNS (i, loss.best.groups[v])
            bitset_add(chosen, v * loss.array.p + i);
    return array_solve(code, &system, chosen, task, builder);
}

static int repair(const struct code *code, const struct repair *task, struct builder *builder)
{
    struct array array = array_of(code);
    bool only_data = !(task->lost >> array.k);
    if (array.m >= 3 && only_data && columns_count(task->lost) == 2 && task->wanted != task->lost)
        return rebuild_one_of_two(code, task, builder);
    return array_rebuild(code, task, array.m, builder);
}

const struct family family_evenodd = {
    .name = "evenodd",
    .syntax = "evenodd:K+M",
    .example = "evenodd:5+2",
    .keys = {"K", "M"},
    .mds = true,
    .can_be_base = true,
    .measure = measure_evenodd,
    .search = prove_mds,
    .equations = equations,
    .repair = repair,
};

const struct family family_star = {
    .name = "star",
    .syntax = "star:K+3",
    .example = "star:5+3",
    .keys = {"K", "M"},
    .mds = true,
    .can_be_base = true,
    .measure = measure_star,
    .equations = equations,
    .repair = repair,
};
