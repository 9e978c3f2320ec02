/*
 * LESS (Cheng, Li, Li, Hu and Lee).
 *
 * The columns fall into alpha + 1 groups, and every cell has a field element v of its own. For
 * z < alpha, set z is all of group z and row z of every other column. It is a Reed-Solomon word:
 * the sum of v^e * cell over it is zero for each e < M.
 *
 * A cell outside the last group is in two of those sets, unless its row is its group's number. So
 * their sum is one more word, set alpha: all of the last group, and that one row of every other
 * column. Each column thus lies wholly in one set, which rebuilds it with one read from each
 * helper.
 *
 * The coefficients are the v, in symbol order.
 */
#include <errno.h>

#include "base/bitset.h"
#include "base/util.h"
#include "codes/columns.h"
#include "codes/family.h"
#include "codes/field.h"

enum {
    ALPHA = 2
}; /* the third parameter */

/*
 * Each way to lose M columns fails for about one choice of elements in 255, so the search succeeds
 * only while there are not too many. It does for every shape within these limits.
 */
enum {
    ELEMENTS = 255,
    MAX_PARITIES = 8,
    MAX_UNKNOWNS = 25,        /* M * alpha: the size of the matrix that checks one loss */
    MAX_PATTERNS = 5000,      /* for M up to 4 */
    MAX_WIDE_PATTERNS = 2002, /* above that, a swap disturbs a larger share of them */
    MAX_CHECKS = 150000,
};

static void set_defaults(struct parameters *parameters)
{
    if (parameters->value[ALPHA] == PARAMETER_UNSET)
        parameters->value[ALPHA] = parameters->value[PARITY_COLUMNS];
}

static int measure(const struct parameters *parameters, struct code_shape *shape,
                   struct error *error)
{
    *shape = mds_shape(parameters, parameters->value[ALPHA]);
    unsigned n = shape->columns, m = shape->tolerates;
    if (parameters->value[DATA_COLUMNS] < 2 || shape->alpha < 2 || shape->alpha > m)
        return fail(error, -EINVAL, "LESS needs K >= 2 and 2 <= alpha <= M");
    if (m > MAX_PARITIES || m * shape->alpha > MAX_UNKNOWNS)
        return fail(error, -EINVAL, "M is at most %d, and M * alpha at most %d", MAX_PARITIES,
                    MAX_UNKNOWNS);

    int limit = m <= 4 ? MAX_PATTERNS : MAX_WIDE_PATTERNS;
    if (columns_choices(n, m) > limit)
        return fail(error, -EINVAL,
                    "there are %.0f ways to lose M columns, and LESS coefficients can be found "
                    "for at most %d",
                    columns_choices(n, m), limit);
    return 0;
}

static size_t coefficient_count(const struct code *code)
{
    return code_symbol_count(code);
}

static unsigned group_of(const struct code *code, unsigned column)
{
    return column * (code->shape.alpha + 1) / code->shape.columns;
}

static bool in_set(const struct code *code, unsigned set, unsigned symbol)
{
    unsigned alpha = code->shape.alpha, group = group_of(code, symbol / alpha);
    return group == set || symbol % alpha == (set < alpha ? set : group);
}

static bool recoverable(const struct code *code, uint64_t lost)
{
    unsigned alpha = code->shape.alpha, m = code->shape.tolerates, size = m * alpha, unknown = 0;
    uint8_t matrix[MAX_UNKNOWNS * MAX_UNKNOWNS] = {0};

    FOR_COLUMNS (column, lost) {
        for (unsigned symbol = column * alpha; symbol < (column + 1) * alpha; symbol++, unknown++) {
            for (unsigned set = 0; set < alpha; set++) {
                uint8_t power = in_set(code, set, symbol);
                for (unsigned e = 0; power && e < m; e++) {
                    matrix[(set * m + e) * size + unknown] = power;
                    power = field_multiply(power, code->coefficients[symbol]);
                }
            }
        }
    }
    return matrix_reduce(matrix, size, size, size);
}

struct search {
    struct code *code;
    uint8_t elements[ELEMENTS]; /* those in use, in symbol order, then the spare ones */
    uint64_t failing[MAX_PATTERNS];
    unsigned failing_count, checks;
    uint64_t seed;
};

static void swap_elements(struct search *s, unsigned a, unsigned b)
{
    uint8_t element = s->elements[a];
    s->elements[a] = s->elements[b];
    s->elements[b] = element;
    if (a < s->code->coefficient_count)
        s->code->coefficients[a] = s->elements[a];
}

/* Lists the unrecoverable losses that touch `columns`, giving up once there are over `limit`. */
static unsigned find_failures(struct search *s, uint64_t columns, unsigned limit, uint64_t *found)
{
    const struct code_shape *shape = &s->code->shape;
    unsigned count = 0;
    for (uint64_t lost = columns_below(shape->tolerates); lost && count <= limit;
         lost = columns_next_choice(lost, shape->columns)) {
        s->checks += (lost & columns) != 0;
        if (lost & columns && !recoverable(s->code, lost))
            found[count++] = lost;
    }
    return count;
}

/* Gives one cell of a failing loss a spare element, and keeps that unless more losses fail. */
static void try_swap(struct search *s)
{
    const struct code *code = s->code;
    uint64_t columns = s->failing[random_below(&s->seed, s->failing_count)];
    for (unsigned skip = random_below(&s->seed, code->shape.tolerates); skip; skip--)
        columns &= columns - 1;
    unsigned column = columns_first(columns), symbols = code_symbol_count(code);
    unsigned symbol = column * code->shape.alpha + random_below(&s->seed, code->shape.alpha);
    unsigned spare = symbols + random_below(&s->seed, ELEMENTS - symbols);

    uint64_t failing[MAX_PATTERNS + 1];
    unsigned others = 0;
    for (unsigned i = 0; i < s->failing_count; i++)
        if (!columns_have(s->failing[i], column))
            failing[others++] = s->failing[i];

    swap_elements(s, symbol, spare);
    unsigned before = s->failing_count - others;
    unsigned after = find_failures(s, column_bit(column), before, failing + others);
    if (after > before) {
        swap_elements(s, symbol, spare);
        return;
    }
    s->failing_count = others + after;
    for (unsigned i = 0; i < s->failing_count; i++)
        s->failing[i] = failing[i];
}

static int search(struct code *code, struct error *error)
{
    struct search s = {.code = code};
    for (unsigned i = 0; i < ELEMENTS; i++)
        s.elements[i] = i + 1;
    for (unsigned i = 0; i < code_symbol_count(code); i++)
        swap_elements(&s, i, i + random_below(&s.seed, ELEMENTS - i));

    s.failing_count = find_failures(&s, UINT64_MAX, MAX_PATTERNS, s.failing);
    while (s.failing_count && s.checks < MAX_CHECKS)
        try_swap(&s);
    return s.failing_count ? fail(error, -EINVAL, "no coefficients that make it MDS were found")
                           : 0;
}

static int audit(const struct code *code)
{
    for (uint64_t lost = columns_below(code->shape.tolerates); lost;
         lost = columns_next_choice(lost, code->shape.columns))
        if (!recoverable(code, lost))
            return -EIO;
    return 0;
}

static int prepare(struct code *code, struct error *error)
{
    uint64_t seen[BITSET_WORDS(256)] = {1};
    for (size_t i = 0; i < code->coefficient_count; i++) {
        if (bitset_has(seen, code->coefficients[i]))
            return fail(error, -EINVAL, "its coefficients are not distinct and nonzero");
        bitset_add(seen, code->coefficients[i]);
    }
    return 0;
}

/* Block z is set z. */
static void equations(const struct code *code, struct system *system)
{
    for (unsigned set = 0; set <= code->shape.alpha; set++) {
        for (unsigned e = 0; e < code->shape.tolerates; e++) {
            for (unsigned symbol = 0; symbol < code_symbol_count(code); symbol++)
                if (in_set(code, set, symbol))
                    system_add(system, symbol, field_power(code->coefficients[symbol], e));
            system_end_equation(system);
        }
        system_end_block(system);
    }
}

/* A set can spare M cells. Those that are not lost are spent on leaving out the worst helpers. */
static int repair_group(const struct code *code, const struct repair *task,
                        const struct system *system, unsigned set, uint64_t wanted,
                        struct builder *builder)
{
    unsigned alpha = code->shape.alpha, missing = 0;
    uint64_t unread = task->lost, blocks = column_bit(set);
    FOR_COLUMNS (column, task->lost)
        missing += group_of(code, column) == set ? alpha : 1;
    for (unsigned i = code->shape.columns - columns_count(task->lost); i-- > 0;) {
        if (missing < code->shape.tolerates && group_of(code, task->helpers[i]) != set) {
            unread |= column_bit(task->helpers[i]);
            missing++;
        }
    }
    if (missing > code->shape.tolerates)
        return -EIO;

    struct problem problem = {
        .system = system,
        .blocks = &blocks,
        .unknown = code_symbols_of(code, unread, &builder->arena),
        .wanted = code_symbols_of(code, wanted, &builder->arena),
        .node = columns_first(wanted),
    };
    return system_solve(&problem, builder);
}

static int repair(const struct code *code, const struct repair *task, struct builder *builder)
{
    struct system system;
    int status = code_equations(code, &builder->arena, &system) ? 0 : -ENOMEM;
    for (unsigned set = 0; !status && set <= code->shape.alpha; set++) {
        uint64_t wanted = 0;
        FOR_COLUMNS (column, task->wanted)
            wanted |= group_of(code, column) == set ? column_bit(column) : 0;
        if (wanted)
            status = repair_group(code, task, &system, set, wanted, builder);
    }
    return status ? status : METHOD_ARRAY;
}

const struct family family_less = {
    .name = "less",
    .syntax = "less:K+M[,alpha=A]",
    .example = "less:10+4,alpha=4",
    .keys = {"K", "M", "alpha"},
    .mds = true,
    .picks_helpers = true,
    .slow_search = true,
    .set_defaults = set_defaults,
    .measure = measure,
    .coefficient_count = coefficient_count,
    .search = search,
    .audit = audit,
    .prepare = prepare,
    .equations = equations,
    .repair = repair,
};
