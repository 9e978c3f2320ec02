/*
 * Learning what a store holds from checksums that its host takes, at 1/256 of the traffic of a
 * read.
 *
 * Any trouble makes these fail, soon and with no node blamed. The caller then reads the store.
 * Offsets and lengths are whole blocks.
 */
#pragma once

#include "backend/node/signature.h"

/* The checksum() of each block, with its own seed. -ENOTSUP unless the store's host computes. */
int digest_blocks(struct store *store, uint64_t offset, uint32_t blocks, const uint64_t *seeds,
                  uint64_t *sums);

/* For each block, whether the host says that it is all zeros. NULL, or the caller's to free. */
bool *digest_find_blank(struct store *store, struct byte_range range);

/* Whether it says so of all of them. */
bool digest_is_blank(struct store *store, struct byte_range range);
