/*
 * Reads ranges of stripes for files, and reports the damage that it meets. It reads nothing ahead
 * and keeps nothing. However many threads call it, the memory that they decode in is bounded.
 */
#pragma once

#include "backend/stripe/image.h"
#include "backend/stripe/stripes.h"

struct reader;

struct reader *reader_new(struct stripes *stripes);
void reader_free(struct reader *reader);

/* The right bytes, or an error. */
int reader_read(struct reader *reader, struct stripe *stripe, uint32_t position, uint32_t length,
                uint8_t *out);

/*
 * Reads ascending ranges of a sealed stripe together. Returns a trimmed image with whatever could
 * be had and verified, or NULL if memory is short.
 */
struct image *reader_load(struct reader *reader, struct stripe *stripe,
                          const struct stripe_range *ranges, size_t count);
