/*
 * The data symbols of an image, as one row of bytes. Positions here are in that row, which is not
 * where the stored bytes have them if the pool is encrypted.
 */
#pragma once

#include "backend/stripe/fetch.h"

/* As much of the range as lies in its first symbol. The window must cover it. */
struct span data_locate(const struct image *image, uint32_t position, uint32_t length);

/* How far from `position` on, within `length`, the data is all good or all not. */
uint32_t data_run(const struct image *image, uint32_t position, uint32_t length, bool *good);

bool data_is_good(const struct image *image, uint32_t position, uint32_t length);

/* Both need a range that is good. The second copies it only if it lies in several symbols. */
void data_copy(const struct image *image, uint32_t position, uint32_t length, uint8_t *out);
const uint8_t *data_find(const struct image *image, uint32_t position, uint32_t length,
                         uint8_t *spare);
