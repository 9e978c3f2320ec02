#include "codes/condense.h"

#include "base/util.h"
#include "codes/builder.h"
#include "codes/field.h"
#include "codes/route.h"

/* A program whose effects would take more memory, or more work, stays as it is. */
#define MOST_EFFECT_BYTES (16 * MIB)
#define MOST_WORK GIB

/* Beyond so many multiplications, it is quicker to send the value. */
#define MOST_WEIGHTS 32

struct condenser {
    struct builder builder;
    struct route route;
    const uint8_t *groups; /* of each host, or 0 for one that has nobody to combine with */
    uint8_t *effects;      /* of each step */
    unsigned width;
    uint32_t *results; /* each step's value in the new program */
    struct span span;
    bool gained;

    /* The transfers that the span's members stand for, and what each is to have added. */
    const struct move **members;
    struct terms *additions;
};

static uint8_t *effect_of(const struct condenser *c, uint32_t step)
{
    return c->effects + (size_t)step * c->width;
}

/* Backwards from the stores. Parts share no value, so their stores may share their places. */
static void find_effects(struct condenser *c)
{
    const struct program *program = c->route.program;
    unsigned stores = 0;

    for (uint32_t i = program->step_count; i-- > 0;) {
        const struct step *step = &program->steps[i];
        if (c->route.names[program->symbols + i] != program->symbols + i)
            continue;
        if (step->kind == STEP_STORE)
            effect_of(c, i)[stores++ % c->width] = 1;
        for (uint32_t t = 0; t < step->count; t++) {
            struct term term = step_terms(program, step)[t];
            uint32_t name = c->route.names[term.value];
            if (name >= program->symbols)
                vector_add_scaled(effect_of(c, name - program->symbols), effect_of(c, i),
                                  term.factor, c->width);
        }
    }
}

static uint32_t new_value(const struct condenser *c, uint32_t value)
{
    uint32_t name = c->route.names[value], symbols = c->route.program->symbols;
    return name < symbols ? name : c->results[name - symbols];
}

static unsigned node_of(const struct condenser *c, const struct move *move)
{
    return c->route.program->steps[move->step].node;
}

static void send_plainly(struct condenser *c, const struct move *move)
{
    c->results[move->step] =
        builder_send(&c->builder, new_value(c, route_source(&c->route, move)), node_of(c, move));
}

/* Has the members carry this transfer's value too, if few of them are needed for that. */
static bool absorb(struct condenser *c, const struct move *move, const uint8_t *weights)
{
    unsigned count = 0;
    for (unsigned i = 0; i < c->span.rank; i++)
        count += weights[i] != 0;
    if (count > MOST_WEIGHTS)
        return false;

    for (unsigned i = 0; i < c->span.rank; i++)
        if (weights[i])
            terms_add(&c->builder.arena, &c->additions[i],
                      new_value(c, route_source(&c->route, move)), weights[i]);
    c->results[move->step] = VALUE_ZERO;
    return c->gained = true;
}

/* Those of the transfers before `end` that come from the same group as the first. */
static void send_group(struct condenser *c, const struct move *first, const struct move *end)
{
    unsigned relayer = value_node(c->route.program, route_source(&c->route, first));

    c->span.rank = 0;
    for (const struct move *move = first; move < end; move++) {
        if (c->groups[move->from] != c->groups[first->from])
            continue;
        const uint8_t *effect = effect_of(c, move->step), *weights = span_express(&c->span, effect);
        if (!weights && span_add(&c->span, effect)) {
            c->members[c->span.rank - 1] = move;
            c->additions[c->span.rank - 1].count = 0;
        } else if (!weights || !absorb(c, move, weights)) {
            send_plainly(c, move);
        }
    }
    for (unsigned i = 0; i < c->span.rank; i++) {
        const struct move *move = c->members[i];
        if (!c->additions[i].count) {
            send_plainly(c, move);
            continue;
        }
        builder_add(&c->builder, new_value(c, route_source(&c->route, move)), 1);
        for (uint32_t t = 0; t < c->additions[i].count; t++)
            builder_add(&c->builder, c->additions[i].at[t].value, c->additions[i].at[t].factor);
        c->results[move->step] =
            builder_send(&c->builder, builder_combine(&c->builder, relayer), node_of(c, move));
    }
}

/* All that one host receives in one round. None of it depends on any other of it. */
static void receive(struct condenser *c, const struct move *first, const struct move *end)
{
    bool sent[MAX_HOSTS + 1] = {0};

    for (const struct move *move = first; move < end; move++) {
        unsigned group = c->groups[move->from];
        if (!group || group == c->groups[move->to])
            send_plainly(c, move);
        else if (!sent[group])
            send_group(c, move, end);
        sent[group] = true;
    }
}

static void compute(struct condenser *c, const struct move *move)
{
    const struct step *step = &c->route.program->steps[move->step];
    const struct term *terms = step_terms(c->route.program, step);

    for (uint32_t t = 0; t < step->count; t++)
        builder_add(&c->builder, new_value(c, terms[t].value), terms[t].factor);
    c->results[move->step] = builder_combine(&c->builder, step->node);
    if (step->kind == STEP_STORE)
        builder_store(&c->builder, step->symbol, c->results[move->step]);
}

static void rewrite_part(struct condenser *c, unsigned part)
{
    const struct move *last = c->route.moves + c->route.count;

    builder_begin_part(&c->builder);
    for (const struct move *first = c->route.moves, *end; first < last; first = end) {
        for (end = first + 1; end < last && moves_coincide(first, end);)
            end++;
        if (first->part != part)
            continue;
        if (move_is_transfer(first))
            receive(c, first, end);
        for (const struct move *move = first; move < end && !move_is_transfer(move); move++)
            compute(c, move);
    }
}

static unsigned stores_per_part(const struct program *program)
{
    unsigned stores = 0;
    for (uint32_t i = 0; i < program->step_count; i++)
        stores += program->steps[i].kind == STEP_STORE;
    return stores / program->parts;
}

static bool is_worth_trying(const struct program *program, const uint8_t *groups, uint64_t width)
{
    bool any_group = false;
    for (unsigned host = 0; host < MAX_HOSTS; host++)
        any_group |= groups[host] != 0;
    return any_group && width && width * program->step_count <= MOST_EFFECT_BYTES &&
           width * (program->term_count + 2 * width) <= MOST_WORK;
}

static int condense(const struct program *program, const struct code_shape *shape,
                    const struct network *network, const uint8_t *groups, struct program **out)
{
    struct condenser c = {.groups = groups, .width = stores_per_part(program)};
    struct arena *arena = &c.builder.arena;

    *out = NULL;
    if (!is_worth_trying(program, groups, c.width))
        return 0;
    builder_init(&c.builder, shape);
    c.effects = arena_alloc(arena, program->step_count, c.width);
    c.results = arena_alloc(arena, program->step_count, sizeof *c.results);
    c.members = (const struct move **)arena_alloc(arena, c.width, sizeof(const struct move *));
    c.additions = arena_alloc(arena, c.width, sizeof *c.additions);
    if (!span_init(&c.span, arena, c.width, true) ||
        !route_trace(&c.route, program, network, arena) || arena->failed)
        return arena_finish(arena, 0);

    find_effects(&c);
    for (unsigned part = 0; part < program->parts && !arena->failed; part++)
        rewrite_part(&c, part);
    return c.gained ? builder_finish(&c.builder, 0, out) : arena_finish(arena, 0);
}

int condense_hosts(const struct program *program, const struct code_shape *shape,
                   const struct network *network, struct program **out)
{
    uint8_t groups[MAX_HOSTS] = {0}, nodes[MAX_HOSTS] = {0};

    for (unsigned column = 0; column < shape->columns; column++)
        if (nodes[network->hosts[column]]++)
            groups[network->hosts[column]] = network->hosts[column] + 1;
    if (nodes[MOUNTING_HOST] == shape->columns)
        groups[MOUNTING_HOST] = 0;
    return condense(program, shape, network, groups, out);
}

int condense_domains(const struct program *program, const struct code_shape *shape,
                     const struct network *network, const uint8_t *domains, struct program **out)
{
    uint8_t groups[MAX_HOSTS] = {0}, hosts[MAX_HOSTS] = {0};

    for (unsigned host = 0; host < shape->columns; host++)
        hosts[domains[host]] += network->hosts[host] == host;
    for (unsigned host = 0; host < shape->columns; host++)
        if (network->hosts[host] == host && hosts[domains[host]] > 1)
            groups[host] = domains[host];
    return condense(program, shape, network, groups, out);
}
