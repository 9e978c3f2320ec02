/* Compressing and decoding one frame, with libzstd. Any thread may call any function. */
#pragma once

#include "backend/stripe/frames.h"

/* The plain bytes of a new frame in stripes of this capacity. It is whole blocks. */
uint32_t frame_bytes_for(uint32_t capacity);

/* False if a sample of the bytes looks random. That takes a few microseconds. */
bool frame_may_compress(const uint8_t *plain, uint32_t length);

/*
 * Returns the size in `out`, or 0 if that would be over `most` or memory is short. It is padded to
 * so much that a stripe of this capacity is full before it has MOST_FRAMES.
 */
uint32_t frame_compress(const uint8_t *plain, uint32_t length, unsigned level, uint32_t capacity,
                        uint8_t *out, uint32_t most);

/* The same for bytes that are better left raw, and cheap to read, unless they shrink by an eighth.
 */
uint32_t frame_try(const uint8_t *plain, uint32_t length, unsigned level, uint32_t capacity,
                   uint8_t *out);

/*
 * Fills `out` with a frame's plain bytes, given its stored ones. -EIO if they are anything but
 * that many. Whatever they say, it takes no more time or memory than a sound frame does.
 */
int frame_decode(const struct frame *frame, const uint8_t *stored, uint8_t *out);
