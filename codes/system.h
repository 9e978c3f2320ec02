/*
 * A code as sparse linear equations, and the general decoder that solves them.
 *
 * Each equation says that its terms sum to zero. The variables are the symbols of a stripe, then
 * any auxiliary quantities that keep the equations short. Equations may be redundant. They come in
 * blocks over much the same variables, such as the checks of one Reed-Solomon word.
 */
#pragma once

#include "codes/builder.h"

struct system {
    struct arena *arena;
    unsigned variables;
    struct terms terms;           /* no variable twice in one equation */
    struct numbers equation_ends; /* in terms */
    struct numbers block_ends;    /* in equations */
};

void system_add(struct system *system, uint32_t variable, uint8_t factor);
void system_end_equation(struct system *system);
void system_end_block(struct system *system);

/* Ends an equation that is a block by itself. */
void system_end_single(struct system *system);

struct range {
    uint32_t first, end;
};

static inline struct range range_at(const struct numbers *ends, uint32_t index)
{
    return (struct range){index ? ends->at[index - 1] : 0, ends->at[index]};
}

struct problem {
    const struct system *system;
    const uint64_t *blocks;  /* the blocks to use; NULL for all */
    const uint64_t *unknown; /* symbols that must not be read */
    const uint64_t *avoid;   /* symbols to read only where the rest do not suffice; may be NULL */
    const uint64_t *wanted;
    unsigned node; /* who computes */
};

/* Writes steps that store the wanted symbols. -EIO if the equations do not determine them. */
int system_solve(const struct problem *problem, struct builder *builder);
