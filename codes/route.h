/*
 * A program as its hosts see it. A send becomes a *transfer* only if it brings a value to a host
 * that lacks it; any other send just gives the value another name.
 *
 * A value's *round* is the most transfers that it has waited for, one after another. In each round
 * a host first receives, and then computes. So hosts that wait for each other always wait for an
 * earlier round, and cannot deadlock.
 */
#pragma once

#include "codes/program.h"

/* A step that does something. `from` and `to` are hosts, which differ only for a transfer. */
struct move {
    uint32_t step, round;
    uint8_t from, to, part;
};

struct route {
    const struct program *program;
    uint32_t *names; /* for each value, the first that is the same thing on the same host */

    /* By round, transfers first, and then by receiver, part, sender and step. */
    struct move *moves;
    uint32_t count;
};

/* Borrows the program, and lives in the arena. False if out of memory. */
bool route_trace(struct route *route, const struct program *program, const struct network *network,
                 struct arena *arena);

static inline bool move_is_transfer(const struct move *move)
{
    return move->from != move->to;
}

/* Whether the same host does both at the same point: receives them, or computes them. */
static inline bool moves_coincide(const struct move *a, const struct move *b)
{
    return a->round == b->round && a->to == b->to && a->part == b->part &&
           move_is_transfer(a) == move_is_transfer(b);
}

/* The value that a transfer carries, or a store stores, by the name that its host has for it. */
static inline uint32_t route_source(const struct route *route, const struct move *move)
{
    return route->names[step_terms(route->program, &route->program->steps[move->step])->value];
}

/*
 * Replaces the link costs by what will really be sent, and sets `*seconds` to what the busiest link
 * needs for each byte of a symbol. `domains` count from 1. 0 or -ENOMEM.
 */
int route_price(const struct program *program, const struct network *network,
                const uint8_t *domains, const uint64_t *reads, struct plan_cost *cost,
                double *seconds);
