#include "backend/stripe/decoder.h"

#include "backend/stripe/frame_codec.h"
#include "base/lock.h"

/* One for each of as many readers. */
#define KEPT_FRAMES 64

/* The stored bytes that are read at once, to be decoded. */
#define STEP_BYTES (512 * KIB)

/* A frame never changes, and its stripe's id is not used again. So none of these can be stale. */
struct kept {
    uint64_t stripe;
    uint32_t position;
    struct buffer *plain;
    uint64_t last_use;
};

struct decoder {
    struct lock lock;
    struct kept kept[KEPT_FRAMES];
    uint64_t uses;
};

struct decoder *decoder_new(void)
{
    struct decoder *decoder = calloc(1, sizeof *decoder);
    if (decoder)
        lock_init(&decoder->lock, LOCK_DECODED);
    return decoder;
}

void decoder_free(struct decoder *decoder)
{
    for (unsigned i = 0; decoder && i < KEPT_FRAMES; i++)
        buffer_release(decoder->kept[i].plain);
    free(decoder);
}

/* With a reference, or NULL. */
static struct buffer *recall(struct decoder *decoder, uint64_t stripe, const struct frame *frame)
{
    struct buffer *plain = NULL;

    lock_take(&decoder->lock);
    for (struct kept *kept = decoder->kept; !plain && kept < decoder->kept + KEPT_FRAMES; kept++) {
        if (kept->stripe == stripe && kept->position == frame->position) {
            kept->last_use = ++decoder->uses;
            plain = buffer_hold(kept->plain);
        }
    }
    lock_release(&decoder->lock);
    return plain;
}

static void keep(struct decoder *decoder, uint64_t stripe, const struct frame *frame,
                 struct buffer *plain)
{
    struct kept *oldest = decoder->kept;

    lock_take(&decoder->lock);
    for (struct kept *kept = decoder->kept; kept < decoder->kept + KEPT_FRAMES; kept++)
        if (kept->last_use < oldest->last_use)
            oldest = kept;
    struct buffer *dropped = oldest->plain;
    *oldest = (struct kept){stripe, frame->position, buffer_hold(plain), ++decoder->uses};
    lock_release(&decoder->lock);
    buffer_release(dropped);
}

/* What is left of a read. */
struct request {
    struct decoder *decoder;
    const struct source *source;
    uint32_t position, end;
    uint8_t *out;
};

static void advance(struct request *request, uint32_t length)
{
    request->position += length;
    request->out += length;
}

static uint32_t wanted_of(const struct request *request, const struct frame *frame)
{
    return MIN(frame_end(frame), request->end) - request->position;
}

static void copy_part(struct request *request, const struct frame *frame, const uint8_t *plain)
{
    uint32_t length = wanted_of(request, frame);

    memcpy(request->out, plain + (request->position - frame->position), length);
    advance(request, length);
}

static int decode(struct request *request, const struct frame *frame, const uint8_t *stored)
{
    if (wanted_of(request, frame) == frame->length) {
        int result = frame_decode(frame, stored, request->out);
        advance(request, frame->length);
        return result;
    }

    struct buffer *plain = buffer_new(FRAME_BYTES);
    int result = plain ? frame_decode(frame, stored, plain->data) : -ENOMEM;
    if (result == 0) {
        copy_part(request, frame, plain->data);
        keep(request->decoder, request->source->stripe->id, frame, plain);
    }
    buffer_release(plain);
    return result;
}

/* The last of the wanted frames that are like the first, adjoin it, and end within `most` bytes. */
static const struct frame *end_of_run(const struct request *request, const struct frame *first,
                                      uint32_t most)
{
    const struct frames *frames = request->source->stripe->frames;
    const struct frame *last = first, *next;

    while (frame_end(last) < request->end && (next = frames_next(frames, last)) &&
           next->start == frame_stored_end(last) && frame_is_raw(next) == frame_is_raw(first) &&
           frame_stored_end(next) - first->start <= most)
        last = next;
    return last;
}

static int read_raw(struct request *request, const struct frame *first)
{
    const struct source *source = request->source;
    uint32_t length = wanted_of(request, end_of_run(request, first, UINT32_MAX));

    int result = source->read(source->context, first->start + (request->position - first->position),
                              length, request->out);
    advance(request, length);
    return result;
}

static int read_compressed(struct request *request, const struct frame *first)
{
    const struct source *source = request->source;
    struct buffer *plain = recall(request->decoder, source->stripe->id, first);
    if (plain) {
        copy_part(request, first, plain->data);
        buffer_release(plain);
        return 0;
    }

    const struct frame *last = end_of_run(request, first, STEP_BYTES);
    uint32_t size = frame_stored_end(last) - first->start;
    struct buffer *stored = buffer_new(round_up(size, FRAME_BYTES));
    int result = stored ? source->read(source->context, first->start, size, stored->data) : -ENOMEM;

    for (const struct frame *frame = first; result == 0 && frame <= last; frame++)
        result = decode(request, frame, stored->data + (frame->start - first->start));
    buffer_release(stored);
    return result;
}

int decoder_read(struct decoder *decoder, const struct source *source, uint32_t position,
                 uint32_t length, uint8_t *out)
{
    struct request request = {decoder, source, position, position + length, out};
    int result = 0;

    while (result == 0 && request.position < request.end) {
        const struct frame *frame = frames_find(source->stripe->frames, request.position);
        if (!frame)
            return -EIO;
        result = frame_is_raw(frame) ? read_raw(&request, frame) : read_compressed(&request, frame);
    }
    return result;
}
