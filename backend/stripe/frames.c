#include "backend/stripe/frames.h"

#include <stdlib.h>

struct frames *frames_new(unsigned most)
{
    struct frames *frames = malloc(sizeof *frames + most * sizeof *frames->of);
    if (frames) {
        atomic_init(&frames->count, 0);
        frames->most = most;
    }
    return frames;
}

bool frame_from_fields(const int64_t fields[FRAME_FIELDS], uint32_t stored, struct frame *out)
{
    uint64_t position = fields[0], length = fields[1], start = fields[2], size = fields[3];
    uint64_t level = fields[4];

    *out = (struct frame){position, length, start, size, level};
    if (size == 0 || size > length || length > FRAME_BYTES || level > MOST_LEVEL)
        return false;
    return position <= MOST_PLAIN_BYTES - length && start <= stored && size <= stored - start;
}

bool frames_add(struct frames *frames, const int64_t fields[FRAME_FIELDS], uint32_t stored)
{
    unsigned count = frames->count;
    struct frame frame;

    if (count == frames->most || !frame_from_fields(fields, stored, &frame))
        return false;
    if (count && (frame.position < frame_end(&frames->of[count - 1]) ||
                  frame.start < frame_stored_end(&frames->of[count - 1])))
        return false;

    frames->of[count] = frame;
    frames->count = count + 1;
    return true;
}

uint32_t frames_end(const struct frames *frames)
{
    unsigned count = frames->count;
    return count ? frame_end(&frames->of[count - 1]) : 0;
}

/* The two orders of a frame's bytes. */
enum side {
    PLAIN,
    STORED,
};

static struct stripe_range range_of(const struct frame *frame, enum side side)
{
    return side == PLAIN ? (struct stripe_range){frame->position, frame_end(frame)}
                         : (struct stripe_range){frame->start, frame_stored_end(frame)};
}

/* How many of the first `count` frames end at or before `place`. */
static unsigned count_before(const struct frames *frames, unsigned count, enum side side,
                             uint32_t place)
{
    unsigned low = 0, high = count;

    while (low < high) {
        unsigned middle = (low + high) / 2;
        if (range_of(&frames->of[middle], side).end <= place)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

const struct frame *frames_find(const struct frames *frames, uint32_t position)
{
    unsigned count = frames->count, index = count_before(frames, count, PLAIN, position);
    return index < count && frames->of[index].position <= position ? &frames->of[index] : NULL;
}

const struct frame *frames_next(const struct frames *frames, const struct frame *frame)
{
    bool follows = frame + 1 < frames->of + frames->count && frame[1].position == frame_end(frame);
    return follows ? frame + 1 : NULL;
}

unsigned frames_level(const struct frames *frames)
{
    unsigned level = 0;

    for (unsigned i = 0; i < frames->count; i++)
        level = MAX(level, frames->of[i].level);
    return level;
}

/* A compressed frame counts whole, and a raw one byte for byte. */
static struct stripe_range translate(const struct frames *frames, struct stripe_range range,
                                     enum side from, enum side to)
{
    if (range.start >= range.end)
        return (struct stripe_range){0};

    unsigned count = frames->count, first = count_before(frames, count, from, range.start);
    unsigned past = count_before(frames, count, from, range.end);
    past += past < count && range_of(&frames->of[past], from).start < range.end;
    if (first == past)
        return (struct stripe_range){0};

    const struct frame *head = &frames->of[first], *tail = &frames->of[past - 1];
    struct stripe_range out = {range_of(head, to).start, range_of(tail, to).end};
    if (frame_is_raw(head))
        out.start += excess(range.start, range_of(head, from).start);
    if (frame_is_raw(tail))
        out.end -= excess(range_of(tail, from).end, range.end);
    return out;
}

struct stripe_range frames_stored_range(const struct frames *frames, struct stripe_range plain)
{
    return frames ? translate(frames, plain, PLAIN, STORED) : plain;
}

struct stripe_range frames_plain_range(const struct frames *frames, struct stripe_range stored)
{
    return frames ? translate(frames, stored, STORED, PLAIN) : stored;
}
