/*
 * A *fold* is a few bytes that stand for a symbol: random linear combinations of its bytes, the
 * same for every symbol. A code's equations hold byte by byte, so they hold for the folds of a
 * stripe too. Parity can therefore be checked without bringing the columns together.
 *
 * A symbol that is wrong has the right fold under fewer than one key in 5,000, whatever the error.
 * Hosts of different releases compare folds, so the function never changes.
 */
#pragma once

#include "codes/code.h"

#define FOLD_BYTES 4

/*
 * Writes the fold of each of `count` symbols that lie one after another. `symbol_bytes` is a
 * multiple of 64, up to 64 MiB, and the bytes are aligned to 64. -ENOMEM, or -EINVAL if there is no
 * kernel.
 */
int fold_symbols(uint64_t key, const uint8_t *bytes, size_t symbol_bytes, unsigned count,
                 uint8_t *folds);

/* 1 if the folds of all symbols of a stripe satisfy the code, 0 if not, or -ENOMEM. */
int folds_agree(const struct code *code, const uint8_t *folds);
