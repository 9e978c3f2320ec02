/* The writer's part in compression: which stages gain by it, and where their frames go. */
#include "backend/stripe/draft.h"
#include "backend/stripe/frame_codec.h"
#include "backend/stripe/frame_rows.h"
#include "backend/stripe/space.h"

/* A raw frame this long starts on a block, so that reading one of its blocks takes one. */
#define WORTH_ALIGNING (4 * BLOCK_BYTES)

/* A stage is compressed if that saves this part of it. */
#define WORTHWHILE_SHARE 64

static bool wants_any(const struct closed *stage, uint32_t start, uint32_t end)
{
    while (start < end)
        if (closed_level(stage, start, &start))
            return true;
    return false;
}

/*
 * Films and archives pass the probe without shrinking enough, and trying them costs as much as
 * compressing does. So the longer that goes on, the more frames are passed over.
 */
static unsigned frames_to_skip(unsigned vain_trials)
{
    static const uint8_t SKIPS[] = {0, 0, 3, 15, 31};
    return SKIPS[MIN(vain_trials, LENGTH(SKIPS) - 1)];
}

bool stage_would_shrink(const struct closed *stage)
{
    uint32_t capacity = stage->stripe->codec->capacity;
    uint32_t step = frame_bytes_for(capacity), saved = 0;
    uint32_t enough = stage->length / WORTHWHILE_SHARE + 1;
    struct buffer *out = wants_any(stage, 0, stage->length) ? buffer_new(FRAME_BYTES) : NULL;
    unsigned vain_trials = 0;

    for (uint32_t at = 0; out && at < stage->length && saved < enough; at += step) {
        const uint8_t *plain = stage->stripe->memory->data + at;
        uint32_t length = MIN(step, stage->length - at);
        if (!wants_any(stage, at, at + length) || !frame_may_compress(plain, length))
            continue;

        uint32_t size = frame_try(plain, length, DEFAULT_LEVEL, capacity, out->data);
        saved += size ? length - size : 0;
        vain_trials = size ? 0 : vain_trials + 1;
        at += frames_to_skip(vain_trials) * step;
    }
    buffer_release(out);
    return saved >= enough;
}

/* Where a frame would go, and how much of it. A raw one is cut to fit. The size is 0 if none does.
 */
static struct frame fit(const struct draft *draft, const struct new_frame *offer)
{
    const struct frames *frames = draft->stripe->frames;
    bool raw = offer->size == offer->length;
    bool aligned = raw && offer->length >= WORTH_ALIGNING;
    uint32_t start = aligned ? round_up(draft->used, BLOCK_BYTES) : draft->used;
    uint32_t room = excess(draft->stripe->codec->capacity, start);
    struct frame frame = {frames_end(frames), offer->length, start, offer->size, offer->level};

    if (frames->count == frames->most || (frame.size > room && !raw))
        frame.size = 0;
    else if (frame.size > room)
        frame.size = frame.length = round_down(room, BLOCK_BYTES);
    return frame;
}

/* Cleaning would not win back the room that is left, so it must not count as dead. */
static void close_full(struct draft *draft)
{
    struct catalog *catalog = stripes_catalog(draft->writer->stripes);
    uint32_t unused = MIN(draft_room(draft), FRAME_BYTES);

    (void)CATALOG_CHANGE(catalog, frames_pad(catalog, draft->stripe->id, unused));
    draft_close(draft);
}

static int find_room(struct writer *writer, const struct codec *codec,
                     const struct new_frame *first, const struct closed *stage, struct draft **out)
{
    lock_take(&writer->lock);
    *out = draft_find_open(writer, codec, DRAFT_FRAMED);
    lock_release(&writer->lock);

    if (*out && fit(*out, first).size)
        return 0;
    if (*out)
        close_full(*out);

    /* A stage gives its own slots back afterwards, but the cleaner must not be left with none. */
    if (stage && space_for(writer->stripes, codec).free_stripes < CLEANER_SLOTS)
        return -ENOSPC;
    return draft_open(writer, codec, DRAFT_FRAMED, out);
}

/* The bytes are in place before the frame is, since readers take no lock. */
static void put(struct draft *draft, const struct frame *frame, const uint8_t *bytes)
{
    struct stripe *stripe = draft->stripe;

    memset(stripe->memory->data + draft->used, 0, frame->start - draft->used);
    memcpy(stripe->memory->data + frame->start, bytes, frame->size);
    stripe->frames->of[stripe->frames->count] = *frame;
    stripe->frames->count++;

    lock_take(&draft->writer->lock);
    draft->used = frame_stored_end(frame);
    lock_release(&draft->writer->lock);
}

static void fill(struct draft *draft, const struct new_frame *offers, size_t count,
                 struct frame_append *out)
{
    const struct frames *frames = draft->stripe->frames;
    struct piece piece = {draft->stripe->id, frames_end(frames), 0};

    out->frames = &frames->of[frames->count];
    for (const struct new_frame *offer = offers; offer < offers + count; offer++) {
        struct frame frame = fit(draft, offer);
        if (!frame.size)
            break;
        out->padding += frame.start - draft->used;
        put(draft, &frame, offer->bytes);
        piece.length += frame.length;
        out->count++;
        if (frame.length < offer->length)
            break;
    }

    lock_take(&draft->writer->lock);
    draft->appends++;
    draft->passed_over = false;
    lock_release(&draft->writer->lock);
    out->append = (struct append){1, {piece}, {draft}};
}

/* A commit that holds the gate waits for a closed stage, so that one has to pass it by. */
int writer_append_frames(struct writer *writer, const struct codec *codec,
                         const struct new_frame *frames, size_t count, const struct closed *stage,
                         struct frame_append *out)
{
    struct draft *draft;

    *out = (struct frame_append){0};
    if (!stage)
        lock_take(&writer->gate);
    lock_take(&writer->framing);
    int result = find_room(writer, codec, frames, stage, &draft);
    if (result == 0)
        fill(draft, frames, count, out);
    lock_release(&writer->framing);
    if (!stage)
        lock_release(&writer->gate);
    return result;
}
