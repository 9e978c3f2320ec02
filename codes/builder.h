/*
 * Writes a program. It inserts a send wherever a node uses a value from elsewhere, once for each
 * value and node, so a family says only who computes what. Steps that turn out to be unused cost
 * nothing: the finished program is pruned.
 *
 * Once memory has run out every call does nothing, and builder_finish() reports it.
 */
#pragma once

#include "codes/program.h"

#define VALUE_ZERO UINT32_MAX /* a symbol that is all zero: free, and on every node */
#define VALUE_UNKNOWN (UINT32_MAX - 1)

struct builder {
    struct arena arena; /* also for whatever the program's author needs meanwhile */
    struct program program;
    uint8_t host[CODE_MAX_COLUMNS]; /* who does each node's work; at first, itself */

    uint32_t step_capacity;
    struct terms terms, pending;
    struct numbers copies; /* for each value, the next in a chain of its sends; 0 ends it */
};

void builder_init(struct builder *builder, const struct code_shape *shape);

/* Frees the builder. Unless `status` is negative, `*out` is the program, to be free()d. */
int builder_finish(struct builder *builder, int status, struct program **out);

/* Adds a term to the sum that the next builder_combine() computes. */
void builder_add(struct builder *builder, uint32_t value, uint8_t factor);
void builder_add_all(struct builder *builder, const uint32_t *values, const uint8_t *factors,
                     unsigned count);

/* Has `node` compute the sum, and returns its value. */
uint32_t builder_combine(struct builder *builder, unsigned node);

/* The same, except that terms which are all on one node are combined there, to send less. */
uint32_t builder_combine_near(struct builder *builder, unsigned node);

/* The value as `node` has it. */
uint32_t builder_send(struct builder *builder, uint32_t value, unsigned node);

void builder_store(struct builder *builder, uint32_t symbol, uint32_t value);

/* What is written from here on is for the next part of the bytes. */
void builder_begin_part(struct builder *builder);

/* Appends `program` as a part of its own, with all of the computing moved to `node`. */
void builder_add_part(struct builder *builder, const struct program *program, unsigned node);
