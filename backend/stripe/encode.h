/* From a stripe's stored bytes to columns on the nodes. image.h goes the other way. */
#pragma once

#include "backend/stripe/stripe.h"

/* The memory that encode_and_write() needs: the stored bytes, and room to encode them. */
size_t encode_memory_bytes(const struct codec *codec);

/*
 * `sealed` has its id, its places and the number of its stored bytes, of which the codec's capacity
 * fit. They are at the start of `memory`, and do not change, so others may read them meanwhile.
 *
 * Fills in the rest of `sealed`, and each node's life from before the write. A column that could
 * not be written is marked missing. -EIO if too many are.
 */
int encode_and_write(struct stripe *sealed, struct buffer *memory, unsigned *lives);
