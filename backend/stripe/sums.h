/*
 * A stripe's *sums*: the checksum of each block of its bytes, taken before encoding, and kept at
 * the end of those bytes. A column's table is lost with the column, but the sums are encoded like
 * any data. So a block that is computed from other columns can be checked without computing the
 * rest.
 *
 *     | the stripe's bytes | zeros to a block | sums | zeros to the end of the last data symbol |
 *
 * A stripe may have none: if its symbols are not whole blocks, or an earlier release wrote it. Each
 * block of sums vouches for itself, so nothing else has to say which stripes do. An encrypted
 * stripe has none, since its tags do that job.
 */
#pragma once

#include "backend/stripe/stripe.h"

/* A block of sums has its own checksum, and then this many. */
#define SUMS_PER_BLOCK (BLOCK_BYTES / 8 - 1)

/* The most bytes that fit into `room` together with their sums. Both are whole blocks. */
uint32_t sums_capacity(uint32_t room);

/* Where the sums of `length` bytes begin, and where they end: at `length` if there can be none. */
uint32_t sums_start(uint32_t length);
uint32_t sums_end(const struct codec *codec, uint32_t length);

/* Whether the stripe has room for sums. One from an earlier release may have it by chance. */
bool sums_fit(const struct stripe *stripe);

/* Writes the sums behind the bytes in `data`, and enters each in its column's table as well. */
void sums_write(const struct stripe *stripe, uint8_t *data);

/* Whether `block` is that block of the stripe's sums. */
bool sums_are_valid(const struct stripe *stripe, uint32_t number, const uint8_t *block);

/* What a block of sums says of the block with this number among the stripe's bytes. */
uint64_t sums_entry(const uint8_t *block, uint32_t number);
