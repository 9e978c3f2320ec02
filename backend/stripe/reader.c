#include "backend/stripe/reader.h"

#include "backend/stripe/damage.h"
#include "backend/stripe/decoder.h"

/* For the blocks that are read only to compute others. One read may take more, if it is alone. */
#define DECODING_BYTES (64 * MIB)

/* For the stored bytes of frames that are being read ahead, until they are decoded. */
#define COMPRESSED_BYTES (32 * MIB)

struct reader {
    struct stripes *stripes;
    struct decoder *decoder;
    struct quota compressed, decoding; /* taken in this order */
};

struct reader *reader_new(struct stripes *stripes)
{
    struct reader *reader = calloc(1, sizeof *reader);
    if (!reader || !(reader->decoder = decoder_new())) {
        free(reader);
        return NULL;
    }
    reader->stripes = stripes;
    quota_init(&reader->compressed, COMPRESSED_BYTES);
    quota_init(&reader->decoding, DECODING_BYTES);
    return reader;
}

void reader_free(struct reader *reader)
{
    if (reader)
        decoder_free(reader->decoder);
    free(reader);
}

/* The image is set even after -EIO, and holds whatever could be had. */
static int obtain(struct reader *reader, struct stripe *stripe, const struct stripe_range *ranges,
                  size_t count, bool checks_tags, struct image **image)
{
    int result = image_of_ranges(stripe, ranges, count, image);
    if (result < 0)
        return result;

    (*image)->quota = &reader->decoding;
    (*image)->checks_tags = checks_tags;
    result = image_obtain(*image);

    /* The quota goes back first, since a report may wait for the catalog. */
    if (result == -EIO || (*image)->troubled) {
        image_trim(*image);
        struct stripe_range plain = frames_plain_range(
            stripe->frames, (struct stripe_range){ranges->start, ranges[count - 1].end});
        damage_suspect(reader->stripes, stripe->id, plain.start, plain.end - plain.start);
    }
    return result;
}

static int read_range(struct reader *reader, struct stripe *stripe, struct stripe_range range,
                      bool checks_tags, uint8_t *out)
{
    struct image *image = NULL;
    int result = obtain(reader, stripe, &range, 1, checks_tags, &image);

    /* The image may also have wanted the sums behind the range, which the reader can do without. */
    if (result == 0 || result == -EIO)
        result = image_copy(image, range.start, range.end - range.start, out);
    image_free(image);
    return result;
}

/* Returns how much of the start of the range it read. */
static int64_t read_disks(struct reader *reader, struct stripe *stripe, uint32_t position,
                          uint32_t length, uint8_t *out)
{
    /* A short range across two symbols is two narrow windows, rather than one of whole symbols. */
    uint32_t per_symbol = stripe_stored_at(stripe, stripe->symbol_bytes);
    if (length < per_symbol && stripe->symbol_bytes % BLOCK_BYTES == 0)
        length = MIN(length, per_symbol - position % per_symbol);

    /* Tags are checked as the bytes are copied. Only a forgery makes it worth doing so before. */
    struct stripe_range range = {position, position + length};
    int result = read_range(reader, stripe, range, false, out);
    if (result == -EBADMSG || (result == -EIO && stripe->codec->keys))
        result = read_range(reader, stripe, range, true, out);
    if (result < 0)
        return result == -EBADMSG ? -EIO : result;
    return length;
}

int reader_read_stored(struct reader *reader, struct stripe *stripe, uint32_t start, uint32_t size,
                       uint8_t *out)
{
    if (start > stripe->stored || size > stripe->stored - start)
        return -EIO;
    for (int64_t done; size; start += done, size -= done, out += done)
        if ((done = read_disks(reader, stripe, start, size, out)) < 0)
            return (int)done;
    return 0;
}

struct direct {
    struct reader *reader;
    struct stripe *stripe;
};

static int read_directly(void *context, uint32_t start, uint32_t size, uint8_t *out)
{
    const struct direct *direct = context;

    if (!direct->stripe->memory)
        return reader_read_stored(direct->reader, direct->stripe, start, size, out);
    memcpy(out, direct->stripe->memory->data + start, size);
    return 0;
}

int reader_read(struct reader *reader, struct stripe *stripe, uint32_t position, uint32_t length,
                uint8_t *out)
{
    struct direct direct = {reader, stripe};

    if (position > stripe->length || length > stripe->length - position)
        return -EIO;
    if (!stripe->frames)
        return read_directly(&direct, position, length, out);

    int result = decoder_read(reader->decoder, &(struct source){stripe, read_directly, &direct},
                              position, length, out);
    if (result == -EIO && !stripe->memory)
        damage_suspect(reader->stripes, stripe->id, position, length);
    return result;
}

/* It has either an image, or else the decoded bytes of its ranges, one after another. */
struct excerpt {
    struct image *image;
    struct buffer *plain;
    size_t count;
    struct part {
        struct stripe_range range;
        uint32_t at;
    } parts[];
};

static struct image *load_image(struct reader *reader, struct stripe *stripe,
                                const struct stripe_range *ranges, size_t count)
{
    struct image *image = NULL;

    obtain(reader, stripe, ranges, count, false, &image);
    if (image)
        image_trim(image);
    return image;
}

/* Returns how many stored ranges the plain ones need. That is no more than there are of them. */
static size_t list_stored(const struct stripe *stripe, const struct stripe_range *ranges,
                          size_t count, struct stripe_range *out, size_t *bytes)
{
    size_t listed = 0;

    for (size_t i = 0; i < count; i++) {
        struct stripe_range range = frames_stored_range(stripe->frames, ranges[i]);
        bool joins = listed && range.start <= out[listed - 1].end;
        if (range.start == range.end)
            continue;
        *bytes += range.end - (joins ? out[listed - 1].end : range.start);
        if (joins)
            out[listed - 1].end = range.end;
        else
            out[listed++] = range;
    }
    return listed;
}

static int read_image(void *image, uint32_t start, uint32_t size, uint8_t *out)
{
    return image_copy(image, start, size, out);
}

static void decode_parts(struct reader *reader, const struct source *source,
                         const struct stripe_range *ranges, size_t count, struct excerpt *out)
{
    uint32_t total = 0, at = 0;

    for (size_t i = 0; i < count; i++)
        total += ranges[i].end - ranges[i].start;
    out->plain = buffer_new(total);
    for (size_t i = 0; out->plain && i < count; i++) {
        uint32_t length = ranges[i].end - ranges[i].start;
        if (decoder_read(reader->decoder, source, ranges[i].start, length, out->plain->data + at) ==
            0)
            out->parts[out->count++] = (struct part){ranges[i], at};
        at += length;
    }
}

static void load_frames(struct reader *reader, struct stripe *stripe,
                        const struct stripe_range *ranges, size_t count, struct excerpt *out)
{
    /* One image would decode whole symbols, for a small part of the stripe. Steps stay narrow. */
    if (image_would_compute(stripe)) {
        struct direct direct = {reader, stripe};
        decode_parts(reader, &(struct source){stripe, read_directly, &direct}, ranges, count, out);
        return;
    }

    struct stripe_range *stored = malloc(count * sizeof *stored);
    size_t bytes = 0, listed = stored ? list_stored(stripe, ranges, count, stored, &bytes) : 0;

    if (listed) {
        quota_take(&reader->compressed, bytes);
        struct image *image = load_image(reader, stripe, stored, listed);
        if (image)
            decode_parts(reader, &(struct source){stripe, read_image, image}, ranges, count, out);
        image_free(image);
        quota_give(&reader->compressed, bytes);
    }
    free(stored);
}

struct excerpt *reader_load(struct reader *reader, struct stripe *stripe,
                            const struct stripe_range *ranges, size_t count)
{
    size_t parts = stripe->frames ? count : 0;
    struct excerpt *excerpt = calloc(1, sizeof *excerpt + parts * sizeof *excerpt->parts);

    assert(!stripe->memory && ranges[count - 1].end <= stripe->length);
    if (excerpt && stripe->frames)
        load_frames(reader, stripe, ranges, count, excerpt);
    else if (excerpt)
        excerpt->image = load_image(reader, stripe, ranges, count);
    return excerpt;
}

static int by_position(const void *position, const void *part)
{
    struct stripe_range range = ((const struct part *)part)->range;
    return (*(const uint32_t *)position >= range.end) - (*(const uint32_t *)position < range.start);
}

int excerpt_copy(const struct excerpt *excerpt, uint32_t position, uint32_t length, uint8_t *out)
{
    if (excerpt->image)
        return image_copy(excerpt->image, position, length, out);

    const struct part *part =
        bsearch(&position, excerpt->parts, excerpt->count, sizeof *part, by_position);
    if (!part || length > part->range.end - position)
        return -EIO;
    memcpy(out, excerpt->plain->data + part->at + (position - part->range.start), length);
    return 0;
}

void excerpt_free(struct excerpt *excerpt)
{
    if (!excerpt)
        return;
    image_free(excerpt->image);
    buffer_release(excerpt->plain);
    free(excerpt);
}
