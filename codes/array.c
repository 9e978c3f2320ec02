#include "codes/array.h"

#include <errno.h>
#include <string.h>

#include "base/bitset.h"
#include "base/util.h"
#include "codes/columns.h"
#include "codes/field.h"

#define NONE UINT32_MAX

enum {
    MAX_UNKNOWNS = 68,         /* the rows of a column, and the adjusters */
    MAX_OPTIONS = 64,          /* an adjuster is in p groups, and may also be summed or left out */
    EXHAUSTIVE_LIMIT = 100000, /* combinations */
    LOCAL_SEARCH_MOVES = 30000,
    THOROUGH_COLUMNS = 16, /* wider codes get fewer moves */
    READ_WEIGHT = 1 << 12, /* a read outweighs any number of seeks, which only break ties */
};

static bool is_prime(unsigned odd)
{
    for (unsigned divisor = 3; divisor * divisor <= odd; divisor += 2)
        if (odd % divisor == 0)
            return false;
    return true;
}

unsigned array_prime(unsigned least)
{
    unsigned p = least < 3 ? 3 : least | 1;
    while (!is_prime(p))
        p += 2;
    return p;
}

/*
 * A way to get one unknown: a symbol of the wanted column or, numbered after those, an adjuster.
 * The equation may hold one other unknown, which is then needed first.
 */
struct option {
    uint32_t equation, needs;
};

struct search {
    const struct system *system;
    const struct repair *repair;
    unsigned alpha, symbols, first_sum, unknowns;
    bool use_sums;

    struct option options[MAX_UNKNOWNS][MAX_OPTIONS];
    uint8_t option_count[MAX_UNKNOWNS];

    uint16_t *uses; /* of each variable, by the options taken */
    int cost, best_cost;
    uint8_t taken[MAX_UNKNOWNS], best[MAX_UNKNOWNS];
};

/* What an equation involves, apart from symbols that can be read. */
struct contents {
    uint32_t row, adjuster; /* as unknowns, or NONE */
    bool has_sum;
    bool useless; /* it has a second lost symbol, or one that is not wanted */
};

static bool is_adjuster(const struct search *s, uint32_t variable)
{
    return variable >= s->symbols && variable < s->first_sum;
}

static struct contents contents_of(const struct search *s, uint32_t equation)
{
    struct range terms = range_at(&s->system->equation_ends, equation);
    struct contents found = {.row = NONE, .adjuster = NONE};
    for (uint32_t t = terms.first; t < terms.end; t++) {
        uint32_t variable = s->system->terms.at[t].value, column = variable / s->alpha;
        if (is_adjuster(s, variable)) {
            found.adjuster = s->alpha + variable - s->symbols;
        } else if (variable >= s->first_sum) {
            found.has_sum = true;
        } else if (columns_have(s->repair->lost, column)) {
            found.useless |= found.row != NONE || !columns_have(s->repair->wanted, column);
            found.row = variable % s->alpha;
        }
    }
    return found;
}

static void add_option(struct search *s, uint32_t unknown, uint32_t equation, uint32_t needs)
{
    if (unknown != NONE)
        s->options[unknown][s->option_count[unknown]++] = (struct option){equation, needs};
}

/* Returns the number of combinations. */
static double list_options(struct search *s)
{
    /* An adjuster may be left out, which is written as needing itself. */
    for (uint32_t adjuster = s->alpha; adjuster < s->unknowns; adjuster++)
        add_option(s, adjuster, NONE, adjuster);

    for (uint32_t equation = 0; equation < s->system->equation_ends.count; equation++) {
        struct contents found = contents_of(s, equation);
        if (found.useless || (found.has_sum && !s->use_sums))
            continue;
        add_option(s, found.row, equation, found.adjuster);
        add_option(s, found.adjuster, equation, found.row);
    }

    double combinations = 1;
    for (unsigned unknown = 0; unknown < s->unknowns; unknown++)
        combinations *= s->option_count[unknown];
    return combinations;
}

static struct option taken_option(const struct search *s, unsigned unknown)
{
    return s->options[unknown][s->taken[unknown]];
}

/* Whether the options taken give every row, with no chain of needs that runs in a circle. */
static bool is_solvable(const struct search *s)
{
    for (unsigned row = 0; row < s->alpha; row++) {
        uint32_t unknown = row;
        for (unsigned hops = 0; unknown != NONE && hops <= 2 * (s->unknowns - s->alpha); hops++)
            unknown = taken_option(s, unknown).needs;
        if (unknown != NONE)
            return false;
    }
    return true;
}

/* What reading one more variable adds: itself, and a seek unless it adjoins others. */
static int marginal_cost(const struct search *s, uint32_t variable)
{
    if (variable >= s->symbols)
        return is_adjuster(s, variable) ? 0 : READ_WEIGHT;
    unsigned row = variable % s->alpha;
    return READ_WEIGHT + 1 - (row && s->uses[variable - 1]) -
           (row + 1 < s->alpha && s->uses[variable + 1]);
}

/* The lost symbols are counted too, which adds the same to every combination. */
static void use_option(struct search *s, unsigned unknown, int change)
{
    uint32_t equation = taken_option(s, unknown).equation;
    if (equation == NONE)
        return;

    struct range terms = range_at(&s->system->equation_ends, equation);
    for (uint32_t t = terms.first; t < terms.end; t++) {
        uint32_t variable = s->system->terms.at[t].value;
        bool was_read = s->uses[variable];
        s->uses[variable] += change;
        if (!was_read || !s->uses[variable])
            s->cost += change * marginal_cost(s, variable);
    }
}

static void keep_if_best(struct search *s)
{
    if (s->cost < s->best_cost && is_solvable(s)) {
        s->best_cost = s->cost;
        memcpy(s->best, s->taken, sizeof s->best);
    }
}

static void search_exhaustively(struct search *s, unsigned unknown)
{
    if (unknown == s->unknowns) {
        keep_if_best(s);
        return;
    }
    for (unsigned i = 0; i < s->option_count[unknown] && s->cost < s->best_cost; i++) {
        s->taken[unknown] = i;
        use_option(s, unknown, +1);
        search_exhaustively(s, unknown + 1);
        use_option(s, unknown, -1);
    }
}

/* An equal share of rows for each slope, and each adjuster from known values alone. */
static void start_balanced(struct search *s)
{
    for (unsigned unknown = 0; unknown < s->unknowns; unknown++) {
        if (unknown < s->alpha)
            s->taken[unknown] = unknown * s->option_count[unknown] / s->alpha;
        for (unsigned i = 0; unknown >= s->alpha && i < s->option_count[unknown]; i++)
            if (s->options[unknown][i].needs == NONE)
                s->taken[unknown] = i;
        use_option(s, unknown, +1);
    }
    keep_if_best(s);
}

static void retake(struct search *s, unsigned unknown, unsigned option)
{
    use_option(s, unknown, -1);
    s->taken[unknown] = option;
    use_option(s, unknown, +1);
}

/*
 * Changes two choices at a time, which can keep the balance between slopes. Early on it accepts
 * small steps back, to get out of the nearest local minimum.
 *
 * A move takes time in proportion to the columns, and each column has a search of its own. So the
 * moves shrink with the square of the width, and surveying a whole code takes a bounded time.
 */
static void search_locally(struct search *s)
{
    uint64_t seed = 0;
    int width = MAX((int)(s->symbols / s->alpha), THOROUGH_COLUMNS);
    int moves = LOCAL_SEARCH_MOVES * THOROUGH_COLUMNS * THOROUGH_COLUMNS / (width * width);
    start_balanced(s);
    for (int left = moves; left > 0; left--) {
        unsigned a = random_below(&seed, s->unknowns), b = random_below(&seed, s->unknowns);
        unsigned old_a = s->taken[a], old_b = s->taken[b];
        int limit = s->cost + 2 * READ_WEIGHT * left / moves;
        retake(s, a, random_below(&seed, s->option_count[a]));
        retake(s, b, random_below(&seed, s->option_count[b]));
        keep_if_best(s);
        if (s->cost > limit || !is_solvable(s)) {
            retake(s, b, old_b);
            retake(s, a, old_a);
        }
    }
}

static void mark_best(const struct search *s, uint64_t *chosen)
{
    for (unsigned unknown = 0; unknown < s->unknowns; unknown++)
        if (s->options[unknown][s->best[unknown]].equation != NONE)
            bitset_add(chosen, s->options[unknown][s->best[unknown]].equation);

    for (uint32_t equation = 0; s->use_sums && equation < s->system->equation_ends.count;
         equation++) {
        struct contents found = contents_of(s, equation);
        if (found.has_sum && found.adjuster == NONE)
            bitset_add(chosen, equation); /* a helper's sum; dropped again if nothing uses it */
    }
}

int array_solve(const struct code *code, const struct system *system, const uint64_t *chosen,
                const struct repair *repair, struct builder *builder)
{
    struct problem problem = {
        .system = system,
        .blocks = chosen,
        .unknown = code_symbols_of(code, repair->lost, &builder->arena),
        .wanted = code_symbols_of(code, repair->wanted, &builder->arena),
        .node = columns_first(repair->wanted),
    };
    int status = system_solve(&problem, builder);
    return status ? status : METHOD_ARRAY;
}

int array_rebuild(const struct code *code, const struct repair *repair, unsigned sums,
                  struct builder *builder)
{
    struct system system;
    if (columns_count(repair->wanted) != 1)
        return -EIO;
    if (!code_equations(code, &builder->arena, &system))
        return -ENOMEM;

    struct search s = {
        .system = &system,
        .repair = repair,
        .alpha = code->shape.alpha,
        .symbols = code_symbol_count(code),
        .first_sum = system.variables - sums,
        .unknowns = code->shape.alpha + system.variables - sums - code_symbol_count(code),
        .use_sums = repair->save_link && !(repair->lost >> code->parameters.value[DATA_COLUMNS]),
        .uses = arena_alloc(&builder->arena, system.variables, sizeof *s.uses),
        .best_cost = INT32_MAX,
    };
    uint64_t *chosen =
        arena_alloc(&builder->arena, BITSET_WORDS(system.equation_ends.count), sizeof *chosen);
    if (!s.uses || !chosen)
        return -ENOMEM;

    double combinations = list_options(&s);
    if (combinations == 0)
        return -EIO;
    if (combinations <= EXHAUSTIVE_LIMIT)
        search_exhaustively(&s, 0);
    else
        search_locally(&s);
    if (s.best_cost == INT32_MAX)
        return -EIO;
    mark_best(&s, chosen);
    return array_solve(code, &system, chosen, repair, builder);
}
