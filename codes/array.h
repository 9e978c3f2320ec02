/*
 * What the XOR array codes share: their prime, and the rebuild of Wang, Dimakis and Bruck.
 *
 * Each lost symbol lies in several parity groups, and any one of them gives it. Groups of
 * different slopes cross, and a symbol where they cross is read once and used twice. The rebuild
 * picks a group for each lost symbol so that their union is smallest.
 */
#pragma once

#include "codes/family.h"

/* The smallest odd prime that is at least `least`. */
unsigned array_prime(unsigned least);

/*
 * A family's repair(), for one wanted column. Each equation must be a block by itself, with at most
 * one adjuster: an auxiliary variable that a whole slope shares. The last `sums` variables are not
 * adjusters but sums of one parity column, which its node can send as one symbol to save link.
 */
int array_rebuild(const struct code *code, const struct repair *repair, unsigned sums,
                  struct builder *builder);

/* Stores the wanted column from only the equations in the set `chosen`. */
int array_solve(const struct code *code, const struct system *system, const uint64_t *chosen,
                const struct repair *repair, struct builder *builder);
