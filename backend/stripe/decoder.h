/*
 * The reader's part for framed stripes: gets the stored bytes of frames, and decodes them. The last
 * frames that were wanted only in part are kept, for the reads that want the rest.
 */
#pragma once

#include "backend/stripe/stripe.h"

/* Where the stored bytes of a stripe come from. */
struct source {
    const struct stripe *stripe;
    int (*read)(void *context, uint32_t start, uint32_t size, uint8_t *out);
    void *context;
};

struct decoder;

/* NULL if memory is short. */
struct decoder *decoder_new(void);
void decoder_free(struct decoder *decoder);

/* A range of plain bytes, or an error. Any thread may call it. */
int decoder_read(struct decoder *decoder, const struct source *source, uint32_t position,
                 uint32_t length, uint8_t *out);
