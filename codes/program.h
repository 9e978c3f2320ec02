/*
 * The form that every encoder, decoder and repair compiles to: a straight line of steps, each
 * performed by one node. Node c is the one that holds column c, or that replaces it.
 *
 * Steps work on values, and no value is ever overwritten. Value s, below `symbols`, is symbol s
 * as read from its node. Value `symbols + i` is the result of step i, and lives on that step's
 * node.
 */
#pragma once

#include "codes/arena.h"
#include "codes/plan.h"

enum step_kind {
    STEP_COMBINE, /* the sum of the terms, all of which are on this node */
    STEP_SEND,    /* brings the one term here from another node */
    STEP_STORE,   /* the one term is `symbol`, of this node's column */
};

struct step {
    uint32_t first, count; /* its terms */
    uint32_t symbol;
    uint8_t kind, node, part;
};

/*
 * The bytes of every symbol may be divided into equal parts. Each part then has steps of its own,
 * which follow those of the part before and share no value with them.
 */
struct program {
    unsigned alpha, symbols, parts;
    uint32_t step_count, term_count;
    struct step *steps;
    struct term *terms;
};

static inline const struct term *step_terms(const struct program *program, const struct step *step)
{
    return program->terms + step->first;
}

static inline unsigned value_node(const struct program *program, uint32_t value)
{
    return value < program->symbols ? value / program->alpha
                                    : program->steps[value - program->symbols].node;
}

/*
 * A copy with only the steps that the stores of `wanted` symbols depend on, or of all symbols if
 * that is NULL. Release it with free(). NULL if out of memory.
 */
struct program *program_prune(const struct program *program, const uint64_t *wanted);

size_t program_bytes(const struct program *program);

/* Adds the symbols that the program reads to `reads`. */
void program_reads(const struct program *program, uint64_t *reads);

/* A bit for each column that it stores into. */
uint64_t program_stored_columns(const struct program *program);

/* Fills in the link costs and `work`. `domains` has each node's failure domain. */
void program_traffic(const struct program *program, const uint8_t *domains, uint64_t lost_columns,
                     struct plan_cost *cost);
