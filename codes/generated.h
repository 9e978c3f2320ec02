/*
 * Support for families that are defined by a generator: for each symbol, a vector that says which
 * combination of B message symbols it is.
 *
 * The message itself is never stored. The first B independent symbols of the stripe are declared
 * to be the data, which makes any such code systematic and leaves the relations between its symbols
 * as they were.
 */
#pragma once

#include "codes/family.h"
#include "codes/field.h"

/* Allocates code->generator, all zero, unless a search has done so already. */
int generated_begin(struct code *code);

static inline uint8_t *generated_vector(const struct code *code, unsigned column, unsigned row)
{
    return code->generator + ((size_t)column * code->shape.alpha + row) * code->shape.data;
}

/* Picks the data symbols, once the generator is filled in. */
int generated_finish(struct code *code, struct error *error);

/* A family's equations(): each other symbol in terms of the data. */
void generated_equations(const struct code *code, struct system *system);

/*
 * A repair, described as who sends which combination of the message to whom. The flow works out
 * how the sender gets that from what it stores and has received, and fails if it cannot.
 */
struct flow {
    const struct code *code;
    uint64_t lost;
    struct builder *builder;
    uint8_t *vector; /* room for the caller to write one */
    bool stuck;
    struct holdings {
        struct span span;
        struct numbers values; /* of the span's members */
    } nodes[CODE_MAX_COLUMNS];
};

/* Lives in the builder's arena. NULL if out of memory. */
struct flow *flow_new(const struct code *code, uint64_t lost, struct builder *builder);

void flow_send(struct flow *flow, unsigned from, unsigned to, const uint8_t *vector);

/* Sends the whole column of `from`. What the receiver does not use is neither read nor sent. */
void flow_send_column(struct flow *flow, unsigned from, unsigned to);

/* Has each wanted node compute its column. Returns `method`, or -EIO if any node was stuck. */
int flow_finish(struct flow *flow, uint64_t wanted, enum method method);
