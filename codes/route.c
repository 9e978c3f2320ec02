#include "codes/route.h"

#include <stdlib.h>

#include "base/bitset.h"
#include "base/util.h"
#include "codes/columns.h"

/* What tracing keeps for each value. */
struct trail {
    uint32_t origin; /* the value that it is a copy of, or itself */
    uint32_t next;   /* in the chain of the origin's transfers; 0 ends it */
    uint32_t round;
};

/* The name that the step's host already has for what it is sent, or else `value`, its result. */
static uint32_t name_copy(const struct program *program, const struct network *network,
                          struct trail *trails, uint32_t value)
{
    const struct step *step = &program->steps[value - program->symbols];
    uint32_t origin = trails[value].origin = trails[step_terms(program, step)->value].origin;

    for (uint32_t copy = origin;; copy = trails[copy].next) {
        bool same_part =
            copy < program->symbols || program->steps[copy - program->symbols].part == step->part;
        if (same_part && network->hosts[value_node(program, copy)] == network->hosts[step->node])
            return copy;
        if (!trails[copy].next)
            return trails[copy].next = value;
    }
}

static int compare_moves(const void *left, const void *right)
{
    const struct move *a = left, *b = right;
    const int orders[] = {
        ORDER(a->round, b->round), ORDER(move_is_transfer(b), move_is_transfer(a)),
        ORDER(a->to, b->to),       ORDER(a->part, b->part),
        ORDER(a->from, b->from),
    };
    for (size_t i = 0; i < LENGTH(orders); i++)
        if (orders[i])
            return orders[i];
    return ORDER(a->step, b->step);
}

bool route_trace(struct route *route, const struct program *program, const struct network *network,
                 struct arena *arena)
{
    uint32_t values = program->symbols + program->step_count;
    struct trail *trails = arena_alloc(arena, values, sizeof *trails);
    *route = (struct route){.program = program,
                            .names = arena_alloc(arena, values, sizeof *route->names),
                            .moves = arena_alloc(arena, program->step_count, sizeof *route->moves)};
    if (!trails || !route->names || !route->moves)
        return false;

    for (uint32_t value = 0; value < values; value++)
        route->names[value] = trails[value].origin = value;
    for (uint32_t i = 0, value = program->symbols; i < program->step_count; i++, value++) {
        const struct step *step = &program->steps[i];
        const struct term *terms = step_terms(program, step);
        uint8_t host = network->hosts[step->node];
        struct move move = {.step = i, .from = host, .to = host, .part = step->part};

        if (step->kind == STEP_SEND) {
            if ((route->names[value] = name_copy(program, network, trails, value)) != value)
                continue;
            move.from = network->hosts[value_node(program, terms->value)];
        }
        for (uint32_t t = 0; t < step->count; t++)
            move.round = MAX(move.round, trails[route->names[terms[t].value]].round);
        trails[value].round = move.round += move_is_transfer(&move);
        route->moves[route->count++] = move;
    }
    qsort(route->moves, route->count, sizeof *route->moves, compare_moves);
    return true;
}

/* Symbols that enter and leave hosts or domains. The mounting host is alone in domain 0. */
struct loads {
    unsigned in[MAX_HOSTS], out[MAX_HOSTS];
};

struct traffic {
    const uint8_t *domains;
    struct loads hosts, racks;
    unsigned link, crossing;
};

static void carry(struct traffic *traffic, unsigned from, unsigned to, unsigned symbols)
{
    unsigned source = from == MOUNTING_HOST ? 0 : traffic->domains[from];
    unsigned target = to == MOUNTING_HOST ? 0 : traffic->domains[to];

    traffic->link += symbols;
    traffic->hosts.out[from] += symbols;
    traffic->hosts.in[to] += symbols;
    if (source == target)
        return;
    traffic->crossing += symbols;
    traffic->racks.out[source] += symbols;
    traffic->racks.in[target] += symbols;
}

static double heaviest(const struct loads *loads)
{
    unsigned most = 0;
    for (unsigned i = 0; i < MAX_HOSTS; i++)
        most = MAX(most, MAX(loads->in[i], loads->out[i]));
    return most;
}

/* A server that cannot compute counts as a host of its own, which only sends or receives. */
static void carry_relayed(struct traffic *traffic, const struct program *program, uint64_t relayed,
                          const uint64_t *reads)
{
    for (unsigned symbol = 0; symbol < program->symbols; symbol++)
        if (columns_have(relayed, symbol / program->alpha) && bitset_has(reads, symbol))
            carry(traffic, symbol / program->alpha, MOUNTING_HOST, program->parts);
    for (uint32_t i = 0; i < program->step_count; i++)
        if (program->steps[i].kind == STEP_STORE && columns_have(relayed, program->steps[i].node))
            carry(traffic, MOUNTING_HOST, program->steps[i].node, 1);
}

int route_price(const struct program *program, const struct network *network,
                const uint8_t *domains, const uint64_t *reads, struct plan_cost *cost,
                double *seconds)
{
    struct traffic traffic = {.domains = domains};
    struct arena arena = {0};
    struct route route;
    unsigned gather = 0, exchange = 0, busiest = 0;
    bool replaces[MAX_HOSTS] = {0};

    if (!route_trace(&route, program, network, &arena))
        return arena_finish(&arena, 0);
    uint64_t stored = program_stored_columns(program);
    FOR_COLUMNS (column, stored)
        replaces[network->hosts[column]] = true;
    for (const struct move *move = route.moves; move < route.moves + route.count; move++) {
        if (!move_is_transfer(move))
            continue;
        carry(&traffic, move->from, move->to, 1);
        gather += !replaces[move->to];
        exchange += replaces[move->to] && replaces[move->from];
    }
    carry_relayed(&traffic, program, network->relayed, reads);
    for (unsigned host = 0; host < MAX_HOSTS; host++)
        busiest = MAX(busiest, traffic.hosts.in[host] + traffic.hosts.out[host]);

    double parts = program->parts;
    cost->link = traffic.link / parts;
    cost->cross_rack = traffic.crossing / parts;
    cost->gather = gather / parts;
    cost->exchange = exchange / parts;
    cost->busiest = busiest / parts;
    cost->here = (traffic.hosts.in[MOUNTING_HOST] + traffic.hosts.out[MOUNTING_HOST]) / parts;

    double link = network->rates.link ? (double)network->rates.link : USUAL_LINK_RATE;
    double rack = network->rates.rack ? (double)network->rates.rack : link;
    *seconds = MAX(heaviest(&traffic.hosts) / link, heaviest(&traffic.racks) / rack) / parts;
    return arena_finish(&arena, 0);
}
