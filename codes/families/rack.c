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
 * each of the rack's s * alpha ingredients, shares first.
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
    MAX_WORK = 12000000, /* row operations that one search may spend */
};

struct rack {
    unsigned n, k, racks, size, mixed; /* size is s, and mixed is w */
    unsigned alpha, data, plain, outer;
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
    if (r.outer > MAX_OUTER)
        return fail(error, -EINVAL, "its outer code would have %u symbols, and the limit is %d",
                    r.outer, MAX_OUTER);
    if (r.racks * r.mixed * r.alpha * r.size * r.alpha > CODE_MAX_COEFFICIENTS)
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
    return (size_t)r.racks * r.mixed * r.alpha * r.size * r.alpha;
}

static void write_outer(const struct rack *r, unsigned index, uint8_t *vector)
{
    for (unsigned j = 0; j < r->data; j++)
        vector[j] = reed_solomon_weight(r->data, index, j);
}

/* A value of the mbcr code number `copy`, in terms of the message. */
static void write_share(const struct rack *r, unsigned copy, struct mbcr_point point,
                        uint8_t *vector)
{
    uint8_t weights[MAX_OUTER], outer[MAX_OUTER];
    unsigned count = mbcr_data(&r->mbcr);
    mbcr_evaluate(&r->mbcr, point, weights);
    memset(vector, 0, r->data);
    for (unsigned i = 0; i < count; i++) {
        write_outer(r, r->plain + copy * count + i, outer);
        vector_add_scaled(vector, outer, weights[i], r->data);
    }
}

/* A vector for each symbol of the stripe: its own if it is plain, and otherwise a share's. */
static uint8_t *list_ingredients(const struct rack *r, struct arena *arena)
{
    uint8_t *ingredients = arena_alloc(arena, r->n * r->alpha, r->data);
    for (unsigned symbol = 0, plain = 0; ingredients && symbol < r->n * r->alpha; symbol++) {
        unsigned column = symbol / r->alpha, place = column % r->size;
        struct mbcr_point point = mbcr_stored(&r->mbcr, column / r->size, symbol % r->alpha);
        if (place < r->mixed)
            write_share(r, place, point, ingredients + symbol * r->data);
        else
            write_outer(r, plain++, ingredients + symbol * r->data);
    }
    return ingredients;
}

static uint8_t *weights_of(const struct code *code, const struct rack *r, unsigned column)
{
    unsigned index = column / r->size * r->mixed + column % r->size;
    return code->coefficients + index * r->alpha * r->size * r->alpha;
}

static void write_column(const struct code *code, const struct rack *r, const uint8_t *ingredients,
                         unsigned column)
{
    size_t column_bytes = r->alpha * r->data;
    if (column % r->size >= r->mixed) {
        memcpy(generated_vector(code, column, 0), ingredients + column * column_bytes, column_bytes);
        return;
    }

    const uint8_t *weights = weights_of(code, r, column);
    const uint8_t *own = ingredients + round_down(column, r->size) * column_bytes;
    memset(generated_vector(code, column, 0), 0, column_bytes);
    for (unsigned row = 0; row < r->alpha; row++)
        for (unsigned i = 0; i < r->size * r->alpha; i++)
            vector_add_scaled(generated_vector(code, column, row), own + i * r->data, *weights++,
                              r->data);
}

struct search {
    struct code *code;
    struct rack r;
    const uint8_t *ingredients;
    struct span span;
    uint64_t seed;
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

    for (uint64_t nodes = columns_below(r->size - r->mixed); nodes && s->work < MAX_WORK;
         nodes = columns_next_choice(nodes, r->size)) {
        s->span.rank = shares;
        FOR_COLUMNS(node, nodes)
            add_vectors(s, generated_vector(s->code, first + node, 0), r->alpha);
        if (s->span.rank != stored)
            return false;
    }
    return true;
}

/* Extends `nodes`, already in the span, from column `next` on. A set of k that falls short, or 0. */
static uint64_t find_short_set(struct search *s, uint64_t nodes, unsigned next)
{
    unsigned rank = s->span.rank, missing = s->r.k - columns_count(nodes);
    if (rank == s->r.data || s->work >= MAX_WORK)
        return 0;
    if (!missing)
        return nodes;

    for (unsigned column = next; column + missing <= s->r.n; column++) {
        s->span.rank = rank;
        add_vectors(s, generated_vector(s->code, column, 0), s->r.alpha);
        uint64_t found = find_short_set(s, nodes | column_bit(column), column + 1);
        if (found)
            return found;
    }
    return 0;
}

/* The columns to draw again, or 0 if every check passes. */
static uint64_t find_flaw(struct search *s)
{
    for (unsigned rack = 0; rack < s->r.racks; rack++)
        if (!rack_is_sound(s, rack))
            return columns_below(s->r.size) << rack * s->r.size;
    s->span.rank = 0;
    return find_short_set(s, 0, 0);
}

static void draw_column(struct search *s, unsigned column)
{
    const struct rack *r = &s->r;
    for (unsigned i = 0; column % r->size < r->mixed && i < r->alpha * r->size * r->alpha; i++)
        weights_of(s->code, r, column)[i] = 1 + random_below(&s->seed, 255);
    write_column(s->code, r, s->ingredients, column);
    s->work += r->alpha * r->size * r->alpha;
}

static int search(struct code *code, struct error *error)
{
    struct arena arena = {0};
    struct search s = {.code = code, .r = rack_of(&code->parameters)};
    s.ingredients = list_ingredients(&s.r, &arena);
    if (!s.ingredients || !span_init(&s.span, &arena, s.r.data, false) || generated_begin(code))
        return arena_finish(&arena, -ENOMEM);

    uint64_t flawed = columns_below(s.r.n);
    while (flawed && s.work < MAX_WORK && !arena.failed) {
        FOR_COLUMNS(column, flawed)
            draw_column(&s, column);
        flawed = find_flaw(&s);
    }
    if (s.work < MAX_WORK)
        return arena_finish(&arena, 0);
    return arena_finish(&arena, fail(error, -EINVAL,
                                     "no coefficients were found with which any k nodes give the "
                                     "data: there are too many such sets for a field of 256"));
}

static int prepare(struct code *code, struct error *error)
{
    struct arena arena = {0};
    struct rack r = rack_of(&code->parameters);
    const uint8_t *ingredients = list_ingredients(&r, &arena);
    if (!ingredients || generated_begin(code))
        return arena_finish(&arena, -ENOMEM);

    for (unsigned column = 0; column < r.n; column++)
        write_column(code, &r, ingredients, column);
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
        write_share(&relay->r, copy, point, relay->flow->vector);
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
        FOR_COLUMNS(column, survivors & ~column_bit(relay.relayer[rack]))
            flow_send_column(relay.flow, column, relay.relayer[rack]);
    }
    if (r->racks - columns_count(damaged_racks) < r->mbcr.d)
        return -EIO;

    mbcr_schedule(&r->mbcr, damaged_racks, wanted_racks, send_shares, &relay);
    FOR_COLUMNS(column, task->wanted) {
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
    .prepare = prepare,
    .equations = generated_equations,
    .repair = repair,
    .group = rack_of_column,
};
