/*
 * Proves a program right for all data, without the executor or any kernel.
 *
 * Every value is a linear combination of the data symbols. The verifier works out those
 * combinations step by step, and compares each stored one with what the encoder stores there.
 */
#pragma once

#include "codes/program.h"

/*
 * Also checks that the program reads nothing in `lost`, stores exactly `wanted`, and has no node
 * use a value that it neither holds nor was sent. Fails with -EINVAL, or -ENOMEM.
 */
int program_verify(const struct program *program, const struct code *code, const uint64_t *lost,
                   const uint64_t *wanted, struct error *error);

/* For each symbol, a row with the weight of each data symbol. NULL if out of memory. */
uint8_t *generator_matrix(const struct code *code, struct arena *arena);
