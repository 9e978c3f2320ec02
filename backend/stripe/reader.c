#include "backend/stripe/reader.h"

#include "backend/stripe/damage.h"

/* For the blocks that are read only to compute others. One read may take more, if it is alone. */
#define DECODING_BYTES (64 * MIB)

struct reader {
    struct stripes *stripes;
    struct quota decoding;
};

struct reader *reader_new(struct stripes *stripes)
{
    struct reader *reader = calloc(1, sizeof *reader);
    if (reader) {
        reader->stripes = stripes;
        quota_init(&reader->decoding, DECODING_BYTES);
    }
    return reader;
}

void reader_free(struct reader *reader)
{
    free(reader);
}

/* The image is set even after -EIO, and holds whatever could be had. */
static int obtain(struct reader *reader, struct stripe *stripe, const struct stripe_range *ranges,
                  size_t count, struct image **image)
{
    int result = image_of_ranges(stripe, ranges, count, image);
    if (result < 0)
        return result;

    (*image)->quota = &reader->decoding;
    result = image_obtain(*image);

    /* The quota goes back first, since a report may wait for the catalog. */
    if (result == -EIO || (*image)->troubled) {
        image_trim(*image);
        damage_suspect(reader->stripes, stripe->id, ranges->start,
                       ranges[count - 1].end - ranges->start);
    }
    return result;
}

struct image *reader_load(struct reader *reader, struct stripe *stripe,
                          const struct stripe_range *ranges, size_t count)
{
    struct image *image = NULL;

    assert(!stripe->memory && ranges[count - 1].end <= stripe->length);
    obtain(reader, stripe, ranges, count, &image);
    if (image)
        image_trim(image);
    return image;
}

/* Returns how much of the start of the range it read. */
static int64_t read_disks(struct reader *reader, struct stripe *stripe, uint32_t position,
                          uint32_t length, uint8_t *out)
{
    /* A short range across two symbols is two narrow windows, rather than one of whole symbols. */
    if (length < stripe->symbol_bytes && stripe->symbol_bytes % BLOCK_BYTES == 0)
        length = MIN(length, stripe->symbol_bytes - position % stripe->symbol_bytes);

    struct image *image = NULL;
    int result =
        obtain(reader, stripe, &(struct stripe_range){position, position + length}, 1, &image);

    /* The image may also have wanted the sums behind the range, which the reader can do without. */
    if (result == 0 || result == -EIO)
        result = image_copy(image, position, length, out);
    image_free(image);
    return result < 0 ? (int64_t)result : (int64_t)length;
}

int reader_read(struct reader *reader, struct stripe *stripe, uint32_t position, uint32_t length,
                uint8_t *out)
{
    if (position > stripe->length || length > stripe->length - position)
        return -EIO;
    if (stripe->memory) {
        memcpy(out, stripe->memory->data + position, length);
        return 0;
    }
    for (int64_t done; length; position += done, length -= done, out += done)
        if ((done = read_disks(reader, stripe, position, length, out)) < 0)
            return (int)done;
    return 0;
}
