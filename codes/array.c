#include "codes/array.h"

#include <errno.h>
#include <string.h>

#include "base/bitset.h"
#include "codes/columns.h"
#include "codes/field.h"

#define NO_EQUATION UINT32_MAX

enum {
    MAX_ROWS = 64,
    MAX_GROUPS = 6,          /* that one symbol lies in */
    EXHAUSTIVE_LIMIT = 100000, /* combinations */
    LOCAL_SEARCH_MOVES = 30000,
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

/* A way to get one lost symbol: an equation, and another for its adjuster if it has one. */
struct option {
    uint32_t equation, prerequisite;
};

struct search {
    const struct system *system;
    const struct repair *repair;
    unsigned alpha, symbols, first_sum;

    struct option options[MAX_ROWS][MAX_GROUPS];
    uint8_t option_count[MAX_ROWS];

    uint16_t *uses; /* of each variable, by the options taken */
    int cost, best_cost;
    uint8_t taken[MAX_ROWS], best[MAX_ROWS];
};

/* What an equation involves, apart from symbols that can be read. */
struct survey {
    unsigned lost_count, sum_count, length;
    uint32_t lost, adjuster; /* the last of each, or VALUE_UNKNOWN */
};

static bool is_adjuster(const struct search *s, uint32_t variable)
{
    return variable >= s->symbols && variable < s->first_sum;
}

static struct survey survey(const struct search *s, uint32_t equation)
{
    struct range terms = range_at(&s->system->equation_ends, equation);
    struct survey found = {.length = terms.end - terms.first, .adjuster = VALUE_UNKNOWN};
    for (uint32_t t = terms.first; t < terms.end; t++) {
        uint32_t variable = s->system->terms.at[t].value;
        if (is_adjuster(s, variable)) {
            found.adjuster = variable;
        } else if (variable >= s->first_sum) {
            found.sum_count++;
        } else if (columns_have(s->repair->lost, variable / s->alpha)) {
            found.lost = variable;
            found.lost_count++;
        }
    }
    return found;
}

/* The shortest equation that gives `adjuster` from what can be read or, to save link, summed. */
static uint32_t find_prerequisite(const struct search *s, uint32_t adjuster)
{
    uint32_t best = NO_EQUATION, shortest = UINT32_MAX;
    for (uint32_t equation = 0; equation < s->system->equation_ends.count; equation++) {
        struct survey found = survey(s, equation);
        if (found.adjuster == adjuster && !found.lost_count && found.length < shortest &&
            (!found.sum_count || s->repair->save_link)) {
            best = equation;
            shortest = found.length;
        }
    }
    return best;
}

/* Returns the number of combinations. */
static double list_options(struct search *s)
{
    uint32_t prerequisites[MAX_GROUPS];
    for (uint32_t adjuster = s->symbols; adjuster < s->first_sum; adjuster++)
        prerequisites[adjuster - s->symbols] = find_prerequisite(s, adjuster);

    for (uint32_t equation = 0; equation < s->system->equation_ends.count; equation++) {
        struct survey found = survey(s, equation);
        if (found.lost_count != 1 || found.sum_count ||
            !columns_have(s->repair->wanted, found.lost / s->alpha))
            continue;

        struct option option = {equation, NO_EQUATION};
        if (found.adjuster != VALUE_UNKNOWN) {
            option.prerequisite = prerequisites[found.adjuster - s->symbols];
            if (option.prerequisite == NO_EQUATION)
                continue;
        }
        unsigned row = found.lost % s->alpha;
        s->options[row][s->option_count[row]++] = option;
    }

    double combinations = 1;
    for (unsigned row = 0; row < s->alpha; row++)
        combinations *= s->option_count[row];
    return combinations;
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
static void use_equation(struct search *s, uint32_t equation, int change)
{
    if (equation == NO_EQUATION)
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

static void use_option(struct search *s, unsigned row, int change)
{
    use_equation(s, s->options[row][s->taken[row]].equation, change);
    use_equation(s, s->options[row][s->taken[row]].prerequisite, change);
}

static void keep_if_best(struct search *s)
{
    if (s->cost < s->best_cost) {
        s->best_cost = s->cost;
        memcpy(s->best, s->taken, sizeof s->best);
    }
}

static void search_exhaustively(struct search *s, unsigned row)
{
    if (row == s->alpha) {
        keep_if_best(s);
        return;
    }
    for (unsigned option = 0; option < s->option_count[row] && s->cost < s->best_cost; option++) {
        s->taken[row] = option;
        use_option(s, row, +1);
        search_exhaustively(s, row + 1);
        use_option(s, row, -1);
    }
}

static void retake(struct search *s, unsigned row, unsigned option)
{
    use_option(s, row, -1);
    s->taken[row] = option;
    use_option(s, row, +1);
}

/*
 * Starts with an equal share of each slope, and changes two rows at a time, which can keep that
 * balance. Early on it accepts small steps back, to get out of the nearest local minimum.
 */
static void search_locally(struct search *s)
{
    for (unsigned row = 0; row < s->alpha; row++) {
        s->taken[row] = row * s->option_count[row] / s->alpha;
        use_option(s, row, +1);
    }
    keep_if_best(s);

    uint64_t seed = 0;
    for (int left = LOCAL_SEARCH_MOVES; left > 0; left--) {
        unsigned a = random_below(&seed, s->alpha), b = random_below(&seed, s->alpha);
        unsigned old_a = s->taken[a], old_b = s->taken[b];
        int limit = s->cost + 2 * READ_WEIGHT * left / LOCAL_SEARCH_MOVES;
        retake(s, a, random_below(&seed, s->option_count[a]));
        retake(s, b, random_below(&seed, s->option_count[b]));
        keep_if_best(s);
        if (s->cost > limit) {
            retake(s, b, old_b);
            retake(s, a, old_a);
        }
    }
}

static void mark_best(const struct search *s, uint64_t *chosen)
{
    for (unsigned row = 0; row < s->alpha; row++) {
        struct option option = s->options[row][s->best[row]];
        bitset_add(chosen, option.equation);
        if (option.prerequisite != NO_EQUATION)
            bitset_add(chosen, option.prerequisite);
    }
    for (uint32_t equation = 0; equation < s->system->equation_ends.count; equation++) {
        struct survey found = survey(s, equation);
        if (found.sum_count && found.adjuster == VALUE_UNKNOWN)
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
    mark_best(&s, chosen);
    return array_solve(code, &system, chosen, repair, builder);
}
