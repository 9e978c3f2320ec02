/*
 * A *framed* stripe holds more plain bytes than it has room for, because they are compressed.
 * Extents refer to the plain bytes. A table of *frames* says where in the stored bytes those are:
 *
 *     plain    |   frame 0   |   frame 1   |   frame 2   |   frame 3   |
 *     stored   | 0 | 1 |.|      2      | 3 |
 *
 * Each frame is compressed by itself, or else is *raw*: stored as it is, so that any part of it can
 * be read alone. This is the table in memory. frame_rows.h keeps it in the catalog.
 */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>

#include "base/util.h"

#define FRAME_BYTES (128 * KIB) /* plain, at most */
#define MOST_FRAMES 16384       /* in a stripe */
#define MOST_PLAIN_BYTES (MOST_FRAMES * FRAME_BYTES)

/* A *level* says how to compress: not at all with 0, and otherwise with zstd at that level. */
#define DEFAULT_LEVEL 1
#define MOST_LEVEL 19

struct frame {
    uint32_t position, length; /* among the plain bytes */
    uint32_t start, size;      /* among the stored bytes */
    unsigned level;            /* that was asked for, even if the frame is raw */
};

static inline bool frame_is_raw(const struct frame *frame)
{
    return frame->size == frame->length;
}

static inline uint32_t frame_end(const struct frame *frame)
{
    return frame->position + frame->length;
}

static inline uint32_t frame_stored_end(const struct frame *frame)
{
    return frame->start + frame->size;
}

/* They ascend in both orders. One thread may add to them while others look. Freed by free(). */
struct frames {
    atomic_uint count;
    unsigned most;
    struct frame of[];
};

/* Empty, with room for `most`. NULL if memory is short. */
struct frames *frames_new(unsigned most);

/* The numbers of a frame as they come from the catalog, in the order of `struct frame`. */
#define FRAME_FIELDS 5

/* False if no stripe of so many stored bytes could have that frame. */
bool frame_from_fields(const int64_t fields[FRAME_FIELDS], uint32_t stored, struct frame *out);

/* Appends a frame. False for the same reason, or if it cannot follow the last one. */
bool frames_add(struct frames *frames, const int64_t fields[FRAME_FIELDS], uint32_t stored);

/* Where the plain bytes end. */
uint32_t frames_end(const struct frames *frames);

/* The frame that has this plain byte, or NULL. */
const struct frame *frames_find(const struct frames *frames, uint32_t position);

/* The frame whose plain bytes go on from those of this one, or NULL. */
const struct frame *frames_next(const struct frames *frames, const struct frame *frame);

/* The highest level among them. */
unsigned frames_level(const struct frames *frames);

/* Of a stripe's bytes: the stored ones, unless it says otherwise. */
struct stripe_range {
    uint32_t start, end;
};

/*
 * The stored bytes that a range of plain ones needs, and the plain bytes that need a range of
 * stored ones. Either may be empty. With NULL for `frames`, the two are the same.
 */
struct stripe_range frames_stored_range(const struct frames *frames, struct stripe_range plain);
struct stripe_range frames_plain_range(const struct frames *frames, struct stripe_range stored);
