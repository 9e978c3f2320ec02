#include "backend/stripe/image.h"

#include "backend/stripe/capsule.h"
#include "backend/stripe/data.h"
#include "backend/stripe/decrypt.h"
#include "backend/stripe/sums.h"

/* A plan that needs less than this does not queue behind large ones for the quota. */
#define FREE_OF_CHARGE (512 * KIB)

static bool is_avoided(const struct stripe *stripe, unsigned column, bool patient)
{
    const struct column *recorded = &stripe->columns[column];
    return recorded->missing || (!patient && node_is_slow(stripe->roster, recorded->place.node));
}

static int image_new(struct stripe *stripe, uint32_t offset, uint32_t width, bool patient,
                     struct image **out)
{
    const struct code_shape *shape = stripe->codec->shape;
    struct image *image = calloc(1, sizeof *image + shape->columns * sizeof *image->panes);
    if (!image)
        return -ENOMEM;

    image->stripe = stripe;
    image->codec = stripe->codec;
    image->stripe_id = stripe->id;
    image->salt = stripe->salt;
    image->symbol_bytes = stripe->symbol_bytes;
    image->offset = offset;
    image->width = width;
    image->blocks = shape->alpha * width / BLOCK_BYTES;
    image->patient = patient;
    for (unsigned i = 0; i < shape->columns; i++) {
        unsigned node = stripe->columns[i].place.node;
        image->panes[i].gone = !node_is_online(stripe->roster, node);
        image->panes[i].avoided = is_avoided(stripe, i, patient);
    }
    *out = image;
    return 0;
}

int image_of_columns(struct stripe *stripe, struct image **out)
{
    int result = image_new(stripe, 0, stripe->symbol_bytes, true, out);
    if (result == 0)
        (*out)->checks_tags = true;
    return result;
}

bool image_would_compute(const struct stripe *stripe)
{
    const struct code_shape *shape = stripe->codec->shape;
    uint64_t columns = 0;

    for (unsigned i = 0; i < shape->data; i++)
        columns |= UINT64_C(1) << code_data_symbol(stripe->codec->code, i) / shape->alpha;
    for (; columns; columns &= columns - 1) {
        unsigned column = __builtin_ctzll(columns);
        if (!node_is_online(stripe->roster, stripe->columns[column].place.node) ||
            is_avoided(stripe, column, false))
            return true;
    }
    return false;
}

/* What it takes of the data symbols to have these stored bytes. */
static struct stripe_range encoded_range(const struct codec *codec, uint32_t start, uint32_t end)
{
    return (struct stripe_range){codec->keys ? start / CAPSULE_LOAD * CAPSULE_BYTES : start,
                                 codec_encoded_bytes(codec, end)};
}

static int want_ranges(struct image *image, const struct stripe_range *ranges, size_t count)
{
    const struct stripe *stripe = image->stripe;

    for (const struct stripe_range *range = ranges; range < ranges + count; range++) {
        struct stripe_range wanted = encoded_range(stripe->codec, range->start, range->end);

        /* The sums follow the bytes on disk, and a plan for whole symbols computes them anyway. */
        if (image->width == image->symbol_bytes && range->end == stripe->stored &&
            sums_fit(stripe) && stripe_lost_columns(stripe))
            wanted.end = sums_end(stripe->codec, stripe->stored);
        if (image_want_range(image, wanted.start, wanted.end - wanted.start) < 0)
            return -ENOMEM;
    }
    for (unsigned column = 0; column < image->codec->shape->columns; column++)
        if (image->panes[column].states && pane_arrange(image, column, true) < 0)
            return -ENOMEM;
    return 0;
}

int image_of_ranges(struct stripe *stripe, const struct stripe_range *ranges, size_t count,
                    struct image **out)
{
    struct stripe_range all = encoded_range(stripe->codec, ranges->start, ranges[count - 1].end);
    uint32_t size = stripe->symbol_bytes, start = all.start % size;
    uint32_t end = start + (all.end - all.start);
    bool narrow = size % BLOCK_BYTES == 0 && end <= size;
    uint32_t offset = narrow ? round_down(start, BLOCK_BYTES) : 0;

    int result =
        image_new(stripe, offset, narrow ? round_up(end, BLOCK_BYTES) - offset : size, false, out);
    if (result < 0)
        return result;

    (*out)->packed = true;
    (*out)->may_be_assisted = true;
    if ((result = want_ranges(*out, ranges, count)) < 0) {
        image_free(*out);
        *out = NULL;
    }
    return result;
}

void image_borrow(struct image *image, struct quota *quota, size_t blocks)
{
    if (!quota || image->borrowed || blocks * BLOCK_BYTES <= FREE_OF_CHARGE)
        return;
    image->quota = quota;
    image->borrowed = blocks * BLOCK_BYTES;
    quota_take(quota, image->borrowed);
}

int image_unpack(struct image *image)
{
    unsigned columns = image->codec->shape->columns;
    size_t blocks = (size_t)columns * image->blocks;
    if (!image->packed)
        return 0;

    for (unsigned column = 0; column < columns; column++)
        blocks -= pane_wanted_blocks(image, column);
    image_borrow(image, image->quota, blocks);
    for (unsigned column = 0; column < columns; column++)
        if (image->panes[column].places && pane_arrange(image, column, false) < 0)
            return -ENOMEM;
    image->packed = false;
    return 0;
}

static void pane_clear(struct pane *pane)
{
    buffer_release(pane->bytes);
    buffer_release(pane->table);
    free(pane->states);
    free(pane->places);
    *pane = (struct pane){.gone = true};
}

static void repay(struct image *image)
{
    if (image->borrowed)
        quota_give(image->quota, image->borrowed);
    image->borrowed = 0;
}

void image_free(struct image *image)
{
    if (!image)
        return;
    for (unsigned i = 0; i < image->codec->shape->columns; i++)
        pane_clear(&image->panes[i]);
    repay(image);
    free(image);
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
        span = data_locate(image, position, length);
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
        uint32_t wanted = pane_wanted_blocks(image, column);

        buffer_release(pane->table);
        pane->table = NULL;
        /* A pane that there is no memory to pack is lost, as if it could not be read. */
        if (!wanted || (!pane->places && is_worth_packing(image, wanted) &&
                        pane_arrange(image, column, true) < 0))
            pane_clear(pane);
    }
    repay(image);
}

/* A capsule is good only as a whole. */
uint32_t image_run(const struct image *image, uint32_t position, uint32_t length, bool *good)
{
    if (!image->codec->keys || length == 0)
        return data_run(image, position, length, good);

    struct stripe_range range = encoded_range(image->codec, position, position + length);
    uint32_t run = data_run(image, range.start, range.end - range.start, good);
    *good &= run >= CAPSULE_BYTES;
    uint32_t capsules = *good ? run / CAPSULE_BYTES : divide_up(run, CAPSULE_BYTES);
    return MIN(length, capsules * CAPSULE_LOAD - position % CAPSULE_LOAD);
}

int image_copy(const struct image *image, uint32_t position, uint32_t length, uint8_t *out)
{
    bool good = true;
    if (image_run(image, position, length, &good) < length || !good)
        return -EIO;

    if (image->codec->keys)
        return decrypt_range(image, position, length, out);
    data_copy(image, position, length, out);
    return 0;
}

bool image_has_data(const struct image *image)
{
    return data_is_good(image, 0, image->symbol_bytes * image->codec->shape->data);
}

bool image_has_column(const struct image *image, unsigned column)
{
    for (uint32_t block = 0; block < image->blocks; block++)
        if (!pane_has(&image->panes[column], block))
            return false;
    return true;
}
