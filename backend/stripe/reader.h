/*
 * Reads ranges of stripes for files, and reports the damage that it meets. It reads nothing ahead,
 * and keeps only a few decoded frames. However many threads call it, the memory that they decode in
 * is bounded. Positions are among a stripe's plain bytes, unless it says otherwise.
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

/* The same for stored bytes, of a sealed stripe. */
int reader_read_stored(struct reader *reader, struct stripe *stripe, uint32_t start, uint32_t size,
                       uint8_t *out);

/* Some ranges of a stripe in memory, verified. It takes about as much as they are long. */
struct excerpt;

/*
 * Reads ascending ranges of a sealed stripe together. The excerpt may lack some, after damage or if
 * memory was short. It may then be NULL.
 */
struct excerpt *reader_load(struct reader *reader, struct stripe *stripe,
                            const struct stripe_range *ranges, size_t count);

/* Copies from one of its ranges. After an error, reader_read() may still do better. */
int excerpt_copy(const struct excerpt *excerpt, uint32_t position, uint32_t length, uint8_t *out);

/* Accepts NULL. */
void excerpt_free(struct excerpt *excerpt);
