#include "backend/stripe/image.h"

#include "backend/stripe/fetch.h"
#include "backend/stripe/sums.h"

static int image_new(struct stripe *stripe, uint32_t offset, uint32_t width, bool patient,
                     struct image **out)
{
    const struct code_shape *shape = stripe->codec->shape;
    struct image *image = calloc(1, sizeof *image + shape->columns * sizeof *image->panes);
    if (!image)
        return -ENOMEM;

    image->stripe = stripe;
    image->codec = stripe->codec;
    image->symbol_bytes = stripe->symbol_bytes;
    image->offset = offset;
    image->width = width;
    image->blocks = shape->alpha * width / BLOCK_BYTES;
    image->patient = patient;
    for (unsigned i = 0; i < shape->columns; i++) {
        unsigned node = stripe->columns[i].place.node;
        image->panes[i].gone = !node_is_online(stripe->roster, node);
        image->panes[i].avoided =
            stripe->columns[i].missing || (!patient && node_is_slow(stripe->roster, node));
    }
    *out = image;
    return 0;
}

int image_of_columns(struct stripe *stripe, struct image **out)
{
    return image_new(stripe, 0, stripe->symbol_bytes, true, out);
}

int image_of_range(struct stripe *stripe, uint32_t position, uint32_t length, struct image **out)
{
    uint32_t size = stripe->symbol_bytes, start = position % size, end = start + length;
    bool narrow = size % BLOCK_BYTES == 0 && end <= size;
    uint32_t offset = narrow ? round_down(start, BLOCK_BYTES) : 0;

    /* The sums follow the bytes on disk, and a plan for whole symbols computes them anyway. */
    if (!narrow && position + length == stripe->length && sums_fit(stripe) &&
        stripe_lost_columns(stripe))
        length = sums_end(stripe->codec, stripe->length) - position;

    int result =
        image_new(stripe, offset, narrow ? round_up(end, BLOCK_BYTES) - offset : size, false, out);
    if (result == 0 && (result = image_want_range(*out, position, length)) < 0) {
        image_free(*out);
        *out = NULL;
    }
    return result;
}

static void pane_clear(struct pane *pane)
{
    buffer_release(pane->bytes);
    buffer_release(pane->table);
    free(pane->states);
    *pane = (struct pane){.gone = true};
}

void image_free(struct image *image)
{
    for (unsigned i = 0; image && i < image->codec->shape->columns; i++)
        pane_clear(&image->panes[i]);
    free(image);
}

static struct span locate_data(const struct image *image, uint32_t position, uint32_t length)
{
    unsigned alpha = image->codec->shape->alpha;
    unsigned symbol = code_data_symbol(image->codec->code, position / image->symbol_bytes);
    uint32_t within = position % image->symbol_bytes;

    return (struct span){symbol / alpha, symbol % alpha * image->width + within - image->offset,
                         MIN(length, image->symbol_bytes - within)};
}

static int want(struct image *image, struct span span)
{
    int result = pane_prepare(image, span.column);

    for (uint32_t block = first_block(span); result == 0 && block < end_block(span); block++)
        image->panes[span.column].states[block] |= BLOCK_WANTED;
    return result;
}

int image_want_column(struct image *image, unsigned column)
{
    return want(image, (struct span){column, 0, image->blocks * BLOCK_BYTES});
}

int image_want_range(struct image *image, uint32_t position, uint32_t length)
{
    int result = 0;

    for (struct span span; result == 0 && length; position += span.length, length -= span.length) {
        span = locate_data(image, position, length);
        result = want(image, span);
    }
    return result;
}

uint32_t image_column_block(const struct image *image, uint32_t block)
{
    if (image->width == image->symbol_bytes)
        return block;
    uint32_t per_row = image->width / BLOCK_BYTES;
    return (block / per_row * image->symbol_bytes + image->offset) / BLOCK_BYTES + block % per_row;
}

bool image_covers(const struct image *image, uint32_t position)
{
    return position % image->symbol_bytes - image->offset < image->width;
}

void image_trim(struct image *image)
{
    for (unsigned column = 0; column < image->codec->shape->columns; column++) {
        struct pane *pane = &image->panes[column];
        bool wanted = false;
        for (uint32_t block = 0; pane->states && !wanted && block < image->blocks; block++)
            wanted = pane->states[block] & BLOCK_WANTED;
        if (!wanted)
            pane_clear(pane);
    }
}

static bool is_good(const struct image *image, unsigned column, uint32_t block)
{
    const uint8_t *states = image->panes[column].states;
    return states && states[block] & BLOCK_GOOD;
}

uint32_t image_run(const struct image *image, uint32_t position, uint32_t length, bool *good)
{
    uint32_t done = 0;

    for (struct span span; done < length; done += span.length) {
        span = locate_data(image, position + done, length - done);
        if (done == 0)
            *good = is_good(image, span.column, first_block(span));
        for (uint32_t block = first_block(span); block < end_block(span); block++)
            if (is_good(image, span.column, block) != *good)
                return done + excess((uint64_t)block * BLOCK_BYTES, span.offset);
    }
    return done;
}

int image_copy(const struct image *image, uint32_t position, uint32_t length, uint8_t *out)
{
    bool good = true;
    if (image_run(image, position, length, &good) < length || !good)
        return -EIO;

    for (struct span span; length; position += span.length, length -= span.length) {
        span = locate_data(image, position, length);
        out = mempcpy(out, image->panes[span.column].bytes->data + span.offset, span.length);
    }
    return 0;
}

bool image_has_column(const struct image *image, unsigned column)
{
    for (uint32_t block = 0; block < image->blocks; block++)
        if (!is_good(image, column, block))
            return false;
    return true;
}
