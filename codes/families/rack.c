/*
 * The minimum-bandwidth rack-aware cooperative code (Gupta and Lalitha).
 *
 * A Reed-Solomon code stretches the message to a list of outer symbols. In each rack of s nodes,
 * the last s - w store outer symbols as they are. The rest of the list is the messages of w mbcr
 * codes, in which a whole rack is one node. The first w nodes of a rack store random combinations
 * of all that the rack has: its w mbcr shares and its plain symbols. A repair recovers the shares
 * with the least traffic between racks, and the rest happens within the rack.
 *
 * The paper gives each of those nodes one share. For w > 1 some sets of k nodes then fall short of
 * the data, so here each mixes all w.
 *
 * The coefficients are those combinations: for each mixed symbol in stripe order, one weight for
 * each of the rack's s * alpha ingredients, shares first. After them comes a factor for each outer
 * symbol of the mbcr messages, since the two codes' regular patterns can otherwise cancel.
 */
#include <errno.h>
#include <string.h>

#include "base/util.h"
#include "codes/columns.h"
#include "codes/families/mbcr.h"
#include "codes/generated.h"

enum {
    MAX_OUTER = 256,
    MAX_PATTERNS = 13000,
    MAX_WORK = 10000000, /* row operations that one search may spend */
};

struct rack {
    unsigned n, k, racks, size, mixed; /* size is s, and mixed is w */
    unsigned alpha, data, plain, outer, weights;
    struct mbcr mbcr;
};

static struct rack rack_of(const struct parameters *parameters)
{
    const unsigned *value = parameters->value;
    struct rack r = {.n = value[0], .k = value[1], .racks = value[2], .mixed = value[5] / value[4]};
    r.size = r.n / r.racks;
    r.mbcr = (struct mbcr){r.racks, r.k * r.racks / r.n, value[3], value[4]};
    r.alpha = mbcr_alpha(&r.mbcr);
    r.data = r.k * r.alpha - r.mixed * r.mbcr.k * (r.mbcr.k - 1);
    r.plain = r.racks * (r.size - r.mixed) * r.alpha;
    r.outer = r.plain + r.mixed * mbcr_data(&r.mbcr);
    r.weights = r.racks * r.mixed * r.alpha * r.size * r.alpha;
    return r;
}

static int measure(const struct parameters *parameters, struct code_shape *shape,
                   struct error *error)
{
    struct rack r = rack_of(parameters);
    if (r.n % r.racks)
        return fail(error, -EINVAL, "n must be a multiple of racks");
    if (parameters->value[5] % r.mbcr.t || r.mixed >= r.size)
        return fail(error, -EINVAL, "e/f must be a whole number below the n/racks nodes of a rack");
    if (r.mbcr.k < 1 || r.mbcr.k > r.mbcr.d || r.mbcr.d + r.mbcr.t > r.racks)
        return fail(error, -EINVAL, "it needs 1 <= floor(k*racks/n) <= d <= racks - f");
    /*
     * Once mu racks are whole the shares are known, and a further rack adds only its plain nodes.
     */
    if (r.k % r.size > r.size - r.mixed)
        return fail(error, -EINVAL,
                    "k nodes may overrun whole racks by at most n/racks - e/f = %u, not %u",
                    r.size - r.mixed, r.k % r.size);
    if (r.outer > MAX_OUTER)
        return fail(error, -EINVAL, "its outer code would have %u symbols, and the limit is %d",
                    r.outer, MAX_OUTER);
    if (r.weights + r.outer - r.plain > CODE_MAX_COEFFICIENTS)
        return fail(error, -EINVAL, "it would need more than %d coefficients",
                    CODE_MAX_COEFFICIENTS);
    if (columns_choices(r.n, r.k) > MAX_PATTERNS)
        return fail(error, -EINVAL,
                    "there are %.0f sets of k nodes, and at most %d can be checked for the data",
                    columns_choices(r.n, r.k), MAX_PATTERNS);
    *shape = (struct code_shape){
        .columns = r.n, .alpha = r.alpha, .data = r.data, .tolerates = r.n - r.k};
    return 0;
}

static size_t coefficient_count(const struct code *code)
{
    struct rack r = rack_of(&code->parameters);
    return r.weights + r.outer - r.plain;
}

static void write_outer(const struct rack *r, unsigned index, uint8_t *vector)
{
    for (unsigned j = 0; j < r->data; j++)
        vector[j] = reed_solomon_weight(r->data, index, j);
}

/* A value of the mbcr code number `copy`, in terms of the message. */
static void write_share(const struct code *code, const struct rack *r, unsigned copy,
                        struct mbcr_point point, uint8_t *vector)
{
    uint8_t weights[MAX_OUTER], outer[MAX_OUTER];
    unsigned count = mbcr_data(&r->mbcr);
    mbcr_evaluate(&r->mbcr, point, weights);
    memset(vector, 0, r->data);
    for (unsigned i = 0; i < count; i++) {
        write_outer(r, r->plain + copy * count + i, outer);
        uint8_t factor = code->coefficients[r->weights + copy * count + i];
        vector_add_scaled(vector, outer, field_multiply(weights[i], factor), r->data);
    }
}

/* A vector for each symbol of the stripe: its own if it is plain, and otherwise a share's. */
static void write_ingredients(const struct code *code, const struct rack *r, uint8_t *ingredients)
{
    for (unsigned symbol = 0, plain = 0; symbol < r->n * r->alpha; symbol++) {
        unsigned column = symbol / r->alpha, place = column % r->size;
        struct mbcr_point point = mbcr_stored(&r->mbcr, column / r->size, symbol % r->alpha);
        if (place < r->mixed)
            write_share(code, r, place, point, ingredients + symbol * r->data);
        else
            write_outer(r, plain++, ingredients + symbol * r->data);
    }
}

static void write_generator(const struct code *code, const struct rack *r, uint8_t *ingredients)
{
    const uint8_t *weights = code->coefficients;
    unsigned per_rack = r->size * r->alpha;
    write_ingredients(code, r, ingredients);
    memcpy(code->generator, ingredients, r->n * r->alpha * r->data);

    for (unsigned symbol = 0; symbol < r->n * r->alpha; symbol++) {
        if (symbol % per_rack >= r->mixed * r->alpha)
            continue;
        uint8_t *vector = memset(code->generator + symbol * r->data, 0, r->data);
        for (unsigned i = 0; i < per_rack; i++)
            vector_add_scaled(vector, ingredients + (round_down(symbol, per_rack) + i) * r->data,
                              *weights++, r->data);
    }
}

struct search {
    const struct code *code;
    struct rack r;
    uint8_t *ingredients;
    struct span span;
    uint64_t work;
};

static void add_vectors(struct search *s, const uint8_t *vectors, unsigned count)
{
    for (unsigned i = 0; i < count && s->span.rank < s->r.data; i++) {
        s->work += s->span.rank + 1;
        span_add(&s->span, vectors + i * s->r.data);
    }
}

/* Whether the rack gives its shares, and the shares with any s - w nodes give the rack. */
static bool rack_is_sound(struct search *s, unsigned rack)
{
    const struct rack *r = &s->r;
    unsigned first = rack * r->size;
    const uint8_t *ingredients = s->ingredients + first * r->alpha * r->data;

    s->span.rank = 0;
    add_vectors(s, generated_vector(s->code, first, 0), r->size * r->alpha);
    unsigned stored = s->span.rank;
    s->span.rank = 0;
    add_vectors(s, ingredients, r->mixed * r->alpha);
    unsigned shares = s->span.rank;
    add_vectors(s, ingredients, r->size * r->alpha);
    if (s->span.rank != stored)
        return false;

    for (uint64_t nodes = columns_below(r->size - r->mixed); nodes;
         nodes = columns_next_choice(nodes, r->size)) {
        s->span.rank = shares;
        FOR_COLUMNS (node, nodes)
            add_vectors(s, generated_vector(s->code, first + node, 0), r->alpha);
        if (s->span.rank != stored || s->work >= MAX_WORK)
            return false;
    }
    return true;
}

/* Whether the nodes in the span give the data with any `missing` more from column `next` on. */
static bool any_will_do(struct search *s, unsigned missing, unsigned next)
{
    unsigned rank = s->span.rank;
    if (rank == s->r.data)
        return true;
    if (!missing || s->work >= MAX_WORK)
        return false;

    for (unsigned column = next; column + missing <= s->r.n; column++) {
        s->span.rank = rank;
        add_vectors(s, generated_vector(s->code, column, 0), s->r.alpha);
        if (!any_will_do(s, missing - 1, column + 1))
            return false;
    }
    return true;
}

static bool is_sound(struct search *s)
{
    for (unsigned rack = 0; rack < s->r.racks; rack++)
        if (!rack_is_sound(s, rack))
            return false;
    s->span.rank = 0;
    return any_will_do(s, s->r.k, 0);
}

static int search(struct code *code, struct error *error)
{
    struct arena arena = {0};
    struct search s = {.code = code, .r = rack_of(&code->parameters)};
    s.ingredients = arena_alloc(&arena, code_symbol_count(code), s.r.data);
    if (!s.ingredients || !span_init(&s.span, &arena, s.r.data, false) || generated_begin(code))
        return arena_finish(&arena, -ENOMEM);

    for (uint64_t seed = 0; s.work < MAX_WORK && !arena.failed;) {
        for (size_t i = 0; i < code->coefficient_count; i++)
            code->coefficients[i] = 1 + random_below(&seed, 255);
        write_generator(code, &s.r, s.ingredients);
        s.work += s.r.weights + 4 * s.r.racks * s.r.alpha * (s.r.outer - s.r.plain);
        if (is_sound(&s))
            return arena_finish(&arena, 0);
    }
    fail(error, -EINVAL,
         "no coefficients were found with which all %.0f sets of k nodes give the data",
         columns_choices(s.r.n, s.r.k));
    return arena_finish(&arena, -EINVAL);
}

/* The search did this within its allowance of work, and more besides. */
static int audit(const struct code *code)
{
    struct arena arena = {0};
    struct search s = {.code = code, .r = rack_of(&code->parameters)};
    if (!span_init(&s.span, &arena, s.r.data, false))
        return arena_finish(&arena, -ENOMEM);
    return arena_finish(&arena, any_will_do(&s, s.r.k, 0) ? 0 : -EIO);
}

static int prepare(struct code *code, struct error *error)
{
    struct arena arena = {0};
    struct rack r = rack_of(&code->parameters);
    uint8_t *ingredients = arena_alloc(&arena, code_symbol_count(code), r.data);
    if (!ingredients || generated_begin(code))
        return arena_finish(&arena, -ENOMEM);
    write_generator(code, &r, ingredients);
    return arena_finish(&arena, generated_finish(code, error));
}

struct relay {
    struct rack r;
    struct flow *flow;
    unsigned relayer[CODE_MAX_COLUMNS]; /* the node that speaks for each rack */
};

static void send_shares(void *context, unsigned from, unsigned to, struct mbcr_point point)
{
    const struct relay *relay = context;
    for (unsigned copy = 0; copy < relay->r.mixed; copy++) {
        write_share(relay->flow->code, &relay->r, copy, point, relay->flow->vector);
        flow_send(relay->flow, relay->relayer[from], relay->relayer[to], relay->flow->vector);
    }
}

static int repair(const struct code *code, const struct repair *task, struct builder *builder)
{
    struct relay relay = {rack_of(&code->parameters), flow_new(code, task->lost, builder), {0}};
    const struct rack *r = &relay.r;
    uint64_t damaged_racks = 0, wanted_racks = 0;
    if (!relay.flow)
        return -ENOMEM;

    for (unsigned rack = 0; rack < r->racks; rack++) {
        uint64_t nodes = columns_below(r->size) << rack * r->size;
        uint64_t wanted = nodes & task->wanted, survivors = nodes & ~task->lost;
        damaged_racks |= survivors != nodes ? column_bit(rack) : 0;
        wanted_racks |= wanted ? column_bit(rack) : 0;
        relay.relayer[rack] = columns_first(wanted ? wanted : survivors ? survivors : nodes);
        FOR_COLUMNS (column, survivors & ~column_bit(relay.relayer[rack]))
            flow_send_column(relay.flow, column, relay.relayer[rack]);
    }
    if (r->racks - columns_count(damaged_racks) < r->mbcr.d)
        return -EIO;

    mbcr_schedule(&r->mbcr, damaged_racks, wanted_racks, send_shares, &relay);
    FOR_COLUMNS (column, task->wanted) {
        unsigned relayer = relay.relayer[column / r->size];
        for (unsigned row = 0; column != relayer && row < r->alpha; row++)
            flow_send(relay.flow, relayer, column, generated_vector(code, column, row));
    }
    return flow_finish(relay.flow, task->wanted, METHOD_COOPERATIVE);
}

static unsigned rack_of_column(const struct code *code, unsigned column)
{
    return column / rack_of(&code->parameters).size;
}

const struct family family_rack = {
    .name = "rack",
    .syntax = "rack:n=N,k=K,racks=R,d=D,f=F,e=E",
    .example = "rack:n=8,k=4,racks=4,d=2,f=2,e=2",
    .keys = {"n", "k", "racks", "d", "f", "e"},
    .slow_search = true,
    .measure = measure,
    .coefficient_count = coefficient_count,
    .search = search,
    .audit = audit,
    .prepare = prepare,
    .equations = generated_equations,
    .repair = repair,
    .group = rack_of_column,
};
