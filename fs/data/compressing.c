#include "fs/data/compressing.h"

#include "backend/stripe/frame_codec.h"
#include "base/parallel.h"
#include "fs/data/framing.h"

/* Frames are compressed in batches, and the last ones of each leave some processors idle. */
#define LEAST_BATCH 32
#define FRAMES_FOR_A_WORKER 4

/* A file that goes on for this many frames begins a new one, so that its blocks stay aligned. */
#define LONG_RUN 2

/* A small file may shrink only together with its neighbours. So this much is tried, at least. */
#define LEAST_TRIAL (4 * BLOCK_BYTES)

/* A place in the cargo's copy. */
struct cursor {
    const struct parcel *parcel;
    uint32_t skipped; /* of that one's bytes */
};

static uint32_t position_of(struct cursor cursor)
{
    return cursor.parcel->extent.piece.position + cursor.skipped;
}

static uint32_t left_of(struct cursor cursor)
{
    return cursor.parcel->extent.piece.length - cursor.skipped;
}

static void step_on(struct cursor *cursor, uint32_t length)
{
    cursor->skipped += length;
    if (!left_of(*cursor))
        *cursor = (struct cursor){cursor->parcel + 1, 0};
}

struct batch_of_frames {
    const struct closed *stage;
    const struct parcel *end; /* of the cargo */
    uint32_t frame_bytes;
    struct buffer *out; /* FRAME_BYTES for each frame */
    size_t count;
    struct cursor starts[MOST_WORKERS * FRAMES_FOR_A_WORKER];
    struct new_frame frames[MOST_WORKERS * FRAMES_FOR_A_WORKER];
};

static bool continues(const struct parcel *before, const struct parcel *parcel)
{
    return parcel->extent.inode == before->extent.inode &&
           parcel->extent.offset == extent_end(&before->extent);
}

static bool begins_long_run(const struct batch_of_frames *batch, const struct parcel *parcel)
{
    uint32_t length = parcel->extent.piece.length, enough = LONG_RUN * batch->frame_bytes;

    if (continues(parcel - 1, parcel))
        return false;
    for (; length < enough && parcel + 1 < batch->end && continues(parcel, parcel + 1); parcel++)
        length += parcel[1].extent.piece.length;
    return length >= enough;
}

/* Takes the bytes of the next frame, which all have one level. */
static struct new_frame cut_frame(const struct batch_of_frames *batch, struct cursor *cursor)
{
    struct new_frame frame = {0};

    while (cursor->parcel < batch->end && frame.length < batch->frame_bytes) {
        uint32_t until, position = position_of(*cursor);
        unsigned level = closed_level(batch->stage, position, &until);
        if (frame.length &&
            (level != frame.level || (!cursor->skipped && begins_long_run(batch, cursor->parcel))))
            break;

        uint32_t length = MIN(left_of(*cursor), until - position);
        length = MIN(length, batch->frame_bytes - frame.length);
        frame.level = level;
        frame.basis = frame.length += length;
        step_on(cursor, length);
    }
    return frame;
}

/* Gives the bytes where they are if they lie together, and otherwise copies them to `room`. */
static const uint8_t *collect(const struct closed *stage, struct cursor cursor, uint32_t length,
                              uint8_t *room)
{
    const uint8_t *memory = stage->stripe->memory->data;
    if (left_of(cursor) >= length)
        return memory + position_of(cursor);

    for (uint32_t done = 0, step; done < length; done += step) {
        step = MIN(left_of(cursor), length - done);
        memcpy(room + done, memory + position_of(cursor), step);
        step_on(&cursor, step);
    }
    return room;
}

/* If memory is short, the frame stays raw. */
static void compress_one(void *context, size_t index)
{
    struct batch_of_frames *batch = context;
    struct new_frame *frame = &batch->frames[index];
    uint8_t *room = batch->out->data + index * FRAME_BYTES;

    frame->bytes = collect(batch->stage, batch->starts[index], frame->length, room);
    frame->size = frame->length;

    struct buffer *scratch = frame->bytes == room ? buffer_new(FRAME_BYTES) : NULL;
    if (frame->bytes == room && !scratch)
        return;
    uint32_t size =
        frame_try(frame->bytes, frame->length, frame->level, batch->stage->stripe->codec->capacity,
                  scratch ? scratch->data : room);
    if (size) {
        frame->bytes = scratch ? memcpy(room, scratch->data, size) : room;
        frame->size = size;
    }
    buffer_release(scratch);
}

/* They come from the catalog, and are about to be read from memory. */
static bool take_from_stage(struct cargo *cargo, const struct closed *stage)
{
    for (size_t i = 0; i < cargo->parcels.count; i++) {
        struct parcel *parcel = &cargo->parcels.items[i];
        const struct piece *piece = &parcel->extent.piece;
        if (piece->position > stage->length || piece->length > stage->length - piece->position)
            return false;
        parcel->gathered = true;
    }
    return true;
}

int stage_compress(const struct closed *stage, struct cargo *cargo)
{
    const struct codec *codec = stage->stripe->codec;
    size_t workers = parallel_workers(), most = MAX(LEAST_BATCH, workers * FRAMES_FOR_A_WORKER);
    struct framing framing = {cargo, codec, stage, 0};

    cargo_arrange(cargo);
    if (!take_from_stage(cargo, stage))
        return -EUCLEAN;
    struct batch_of_frames batch = {.stage = stage,
                                    .end = cargo->parcels.items + cargo->parcels.count,
                                    .frame_bytes = frame_bytes_for(codec->capacity),
                                    .out = buffer_new(most * FRAME_BYTES)};
    int result = batch.out ? 0 : -ENOMEM;

    while (result == 0 && cargo->next < cargo->parcels.count) {
        struct cursor cursor = {&cargo->parcels.items[cargo->next], 0};
        for (batch.count = 0; batch.count < most && cursor.parcel < batch.end; batch.count++) {
            batch.starts[batch.count] = cursor;
            batch.frames[batch.count] = cut_frame(&batch, &cursor);
        }
        parallel_for(batch.count, compress_one, &batch);
        result = framing_deliver(&framing, batch.frames, batch.count);
    }
    buffer_release(batch.out);
    return result;
}

/* 1 if a range of at most a frame would. What cannot be read is for the mover to report. */
static int range_would_shrink(struct pool *pool, struct stripe *stripe, uint32_t start,
                              uint32_t length)
{
    struct buffer *buffer = buffer_new(2 * FRAME_BYTES);
    if (!buffer)
        return -ENOMEM;

    int result = reader_read(pool_reader(pool), stripe, start, length, buffer->data);
    if (result == 0)
        result = frame_try(buffer->data, length, DEFAULT_LEVEL, stripe->codec->capacity,
                           buffer->data + FRAME_BYTES) > 0;
    buffer_release(buffer);
    return result == -EIO ? 1 : result;
}

/* 1 if it is to move. Sets `*next` to how far that holds. */
static int frame_is_amiss(struct pool *pool, struct stripe *stripe, uint32_t position,
                          unsigned level, uint32_t *next)
{
    const struct frame *frame = frames_find(stripe->frames, position);
    if (!frame)
        return 1;

    *next = frame_end(frame);
    if (!frame_is_raw(frame))
        return frame->level != level;
    if (level == 0 || frame->level)
        return 0;
    return range_would_shrink(pool, stripe, frame->position, frame->length);
}

/* The same in a stripe that has no frames. */
static int range_is_amiss(struct pool *pool, struct stripe *stripe, uint32_t position, uint32_t end,
                          uint32_t *next)
{
    uint32_t length =
        MIN(MAX(end - position, LEAST_TRIAL), frame_bytes_for(stripe->codec->capacity));

    length = MIN(length, stripe->length);
    position = MIN(position, stripe->length - length);
    *next = position + length;
    return range_would_shrink(pool, stripe, position, length);
}

int piece_is_stored_as(struct pool *pool, struct piece piece, unsigned level)
{
    struct stripe *stripe;
    int result = stripes_fetch(pool_stripes(pool), piece.stripe, &stripe);
    if (result < 0)
        return result;

    /* A stage does not say yet what will become of it, and its bytes may still be arriving. */
    uint32_t end = MIN(piece_end(&piece), stripe->length);
    result = stripe->memory && !stripe->frames;
    for (uint32_t at = piece.position; result == 0 && at < end && (level || stripe->frames);)
        result = stripe->frames ? frame_is_amiss(pool, stripe, at, level, &at)
                                : range_is_amiss(pool, stripe, at, end, &at);
    stripe_release(stripe);
    return result < 0 ? result : !result;
}
