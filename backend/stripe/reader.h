/*
 * Reads ranges of stripes, and reads ahead.
 *
 * Data lies in stripes in the order in which it was written, and is usually read back in that
 * order, whether it is one large file or many small ones. So streams are recognised by their place
 * in the stripes. A fast stream is read a whole stripe at a time, which keeps every data node busy,
 * and lets a degraded read use each byte that it fetches both as data and to decode.
 */
#pragma once

#include "backend/stripe/stripes.h"

/* What the caller knows of the read beyond this range. */
struct read_hint {
    uint64_t file, offset;
    uint64_t more; /* the most that is worth reading ahead */
};

struct reader;

struct reader *reader_new(struct stripes *stripes);
void reader_free(struct reader *reader);

/* The right bytes, or an error. Without a hint, nothing is read ahead. */
int reader_read(struct reader *reader, struct stripe *stripe, uint32_t position, uint32_t length,
                uint8_t *out, const struct read_hint *hint);

/* Frees what was read ahead and has not been used for a while. */
void reader_trim(struct reader *reader);
