#include "backend/stripe/data.h"

struct span data_locate(const struct image *image, uint32_t position, uint32_t length)
{
    unsigned alpha = image->codec->shape->alpha;
    unsigned symbol = code_data_symbol(image->codec->code, position / image->symbol_bytes);
    uint32_t within = position % image->symbol_bytes;

    return (struct span){symbol / alpha, symbol % alpha * image->width + within - image->offset,
                         MIN(length, image->symbol_bytes - within)};
}

uint32_t data_run(const struct image *image, uint32_t position, uint32_t length, bool *good)
{
    uint32_t done = 0;

    for (struct span span; done < length; done += span.length) {
        span = data_locate(image, position + done, length - done);
        if (done == 0)
            *good = pane_has(&image->panes[span.column], first_block(span));
        for (uint32_t block = first_block(span); block < end_block(span); block++)
            if (pane_has(&image->panes[span.column], block) != *good)
                return done + excess((uint64_t)block * BLOCK_BYTES, span.offset);
    }
    return done;
}

bool data_is_good(const struct image *image, uint32_t position, uint32_t length)
{
    bool good = true;
    return data_run(image, position, length, &good) == length && good;
}

static const uint8_t *bytes_of(const struct image *image, struct span span)
{
    return pane_block(&image->panes[span.column], first_block(span)) + span.offset % BLOCK_BYTES;
}

void data_copy(const struct image *image, uint32_t position, uint32_t length, uint8_t *out)
{
    for (struct span span; length; position += span.length, length -= span.length) {
        span = data_locate(image, position, length);
        out = mempcpy(out, bytes_of(image, span), span.length);
    }
}

const uint8_t *data_find(const struct image *image, uint32_t position, uint32_t length,
                         uint8_t *spare)
{
    struct span span = data_locate(image, position, length);
    if (span.length == length)
        return bytes_of(image, span);
    data_copy(image, position, length, spare);
    return spare;
}
