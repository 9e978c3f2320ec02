/* Sparse Gaussian elimination: the second stage of system_solve(). */
#pragma once

#include "codes/system.h"

/*
 * Solves `equations` for the variables whose entry in `values` is VALUE_UNKNOWN, and fills in
 * those that they determine. Running out of memory shows in the builder.
 */
void eliminate(const struct problem *problem, const struct numbers *equations, uint32_t *values,
               struct builder *builder);
