#include "backend/stripe/frame_codec.h"

#include <errno.h>
#include <string.h>
#include <zstd.h>

#include "base/buffer.h"
#include "base/wire.h"

/* What is left of a stripe when the next frame does not fit is lost, so small ones have this many.
 */
#define LEAST_FRAMES 8

/* No frame shrinks further, which bounds the plain bytes and the rows of a stripe. */
#define MOST_RATIO 32

#define SAMPLE_BYTES 16
#define SAMPLES 128

/* Of random bytes, chi-squared is 255 with a deviation of 23. Twice the same bytes give 510. */
#define RANDOM_CHI_SQUARED 380

#define IDLE_CONTEXTS 32

/* Making a context costs more than a frame does, so they are kept. */
static void *_Atomic compressors[IDLE_CONTEXTS], *_Atomic decoders[IDLE_CONTEXTS];

static void *take_idle(void *_Atomic *idle)
{
    void *context = NULL;

    for (unsigned i = 0; !context && i < IDLE_CONTEXTS; i++)
        context = idle[i] ? atomic_exchange(&idle[i], NULL) : NULL;
    return context;
}

/* Returns a context for which there is no room, or NULL. */
static void *leave_idle(void *_Atomic *idle, void *context)
{
    for (unsigned i = 0; context && i < IDLE_CONTEXTS; i++)
        context = idle[i] ? context : atomic_exchange(&idle[i], context);
    return context;
}

uint32_t frame_bytes_for(uint32_t capacity)
{
    return clamp(round_down(capacity / LEAST_FRAMES, BLOCK_BYTES), BLOCK_BYTES, FRAME_BYTES);
}

/*
 * The samples are evenly spaced, so that repeated blocks give repeated samples. They take four
 * places in turn, the last of which is the end of a block, where pages have their padding.
 */
bool frame_may_compress(const uint8_t *plain, uint32_t length)
{
    uint32_t stride = length / SAMPLES, counts[256] = {0}, squares = 0;
    if (stride < SAMPLE_BYTES)
        return true;

    /* Each misses the cache. Fetched before they are counted, they do so all at once. */
    uint8_t samples[SAMPLES * SAMPLE_BYTES];
    for (size_t i = 0; i < SAMPLES; i++)
        memcpy(samples + i * SAMPLE_BYTES, plain + i * stride + i % 4 * (stride - SAMPLE_BYTES) / 3,
               SAMPLE_BYTES);
    for (size_t i = 0; i < sizeof samples; i++)
        counts[samples[i]]++;
    for (unsigned i = 0; i < 256; i++)
        squares += counts[i] * counts[i];
    return squares / (sizeof samples / 256) - sizeof samples > RANDOM_CHI_SQUARED;
}

uint32_t frame_compress(const uint8_t *plain, uint32_t length, unsigned level, uint32_t capacity,
                        uint8_t *out, uint32_t most)
{
    uint32_t least = MAX(frame_bytes_for(capacity) / MOST_RATIO, divide_up(capacity, MOST_FRAMES));
    if (level == 0 || most < least)
        return 0;
    ZSTD_CCtx *context = take_idle(compressors) ?: ZSTD_createCCtx();
    if (!context)
        return 0;

    size_t size = ZSTD_compressCCtx(context, out, most, plain, length, (int)level);
    ZSTD_freeCCtx(leave_idle(compressors, context));
    if (ZSTD_isError(size))
        return 0;
    memset(out + size, 0, excess(least, size));
    return MAX(size, least);
}

uint32_t frame_try(const uint8_t *plain, uint32_t length, unsigned level, uint32_t capacity,
                   uint8_t *out)
{
    if (level == 0 || !frame_may_compress(plain, length))
        return 0;
    return frame_compress(plain, length, level, capacity, out, excess(length, length / 8 + 1));
}

int frame_decode(const struct frame *frame, const uint8_t *stored, uint8_t *out)
{
    if (frame_is_raw(frame)) {
        memcpy(out, stored, frame->length);
        return 0;
    }

    /* The library would also take the formats of its own early releases. */
    if (frame->size < 8 || (uint32_t)load64(stored) != ZSTD_MAGICNUMBER)
        return -EIO;
    size_t size = ZSTD_findFrameCompressedSize(stored, frame->size);
    if (ZSTD_isError(size))
        return -EIO;

    ZSTD_DCtx *context = take_idle(decoders) ?: ZSTD_createDCtx();
    if (!context)
        return -ENOMEM;

    /* In one call, `out` is the only window, however large a one the frame asks for. */
    size_t length = ZSTD_decompressDCtx(context, out, frame->length, stored, size);
    ZSTD_freeDCtx(leave_idle(decoders, context));
    return length == frame->length ? 0 : -EIO;
}
