#include "backend/repair/parity.h"

#include "backend/repair/rebuild.h"

static uint8_t *stored_symbol(const struct image *image, unsigned symbol)
{
    unsigned alpha = image->codec->shape->alpha;

    assert(alpha > 0);
    return image->panes[symbol / alpha].bytes->data + (size_t)symbol % alpha * image->symbol_bytes;
}

/* The stripe as it should be: the image's data symbols, and the others computed afresh. */
struct encoding {
    uint8_t **symbols;
    struct buffer *parity;
};

static void encoding_free(struct encoding *encoding)
{
    buffer_release(encoding->parity);
    free(encoding->symbols);
}

/* Call encoding_free() whatever the result. */
static int encode(const struct image *image, struct encoding *out)
{
    const struct code_shape *shape = image->codec->shape;
    size_t size = image->symbol_bytes, count = codec_symbols(image->codec);

    out->symbols = calloc(count, sizeof *out->symbols);
    out->parity = buffer_new((count - shape->data) * size);
    if (!out->symbols || !out->parity)
        return -ENOMEM;

    for (size_t symbol = 0, data = 0; symbol < count; symbol++) {
        bool is_data = data < shape->data && code_data_symbol(image->codec->code, data) == symbol;
        out->symbols[symbol] =
            is_data ? stored_symbol(image, symbol) : out->parity->data + (symbol - data) * size;
        data += is_data;
    }
    return code_encode(image->codec->code, out->symbols, size);
}

static bool has_parity(const struct image *image, const struct encoding *encoding, unsigned column)
{
    unsigned alpha = image->codec->shape->alpha;

    for (unsigned symbol = column * alpha; symbol < (column + 1) * alpha; symbol++)
        if (encoding->symbols[symbol] != stored_symbol(image, symbol))
            return true;
    return false;
}

/* With all the data at hand, a column that the image could not compute fails its own hash. */
static bool column_is_wrong(const struct image *image, const struct encoding *encoding,
                            unsigned column)
{
    unsigned alpha = image->codec->shape->alpha;

    if (!image_has_column(image, column))
        return has_parity(image, encoding, column);
    for (unsigned symbol = column * alpha; symbol < (column + 1) * alpha; symbol++) {
        const uint8_t *stored = stored_symbol(image, symbol), *right = encoding->symbols[symbol];
        if (stored != right && memcmp(stored, right, image->symbol_bytes) != 0)
            return true;
    }
    return false;
}

int parity_is_wrong(const struct image *image)
{
    struct encoding encoding;
    if (image->miscomputed || !image_has_data(image))
        return image->miscomputed;

    int result = encode(image, &encoding);
    for (unsigned column = 0; result == 0 && column < image->codec->shape->columns; column++)
        result = column_is_wrong(image, &encoding, column);
    encoding_free(&encoding);
    return result;
}

/* Never over the old slot: in some codes that holds data too, which a power cut could tear. */
static int write_column(struct stripes *stripes, const struct stripe *stripe, unsigned column,
                        struct buffer *bytes, struct buffer *table, struct rewritten *out)
{
    struct roster *roster = stripes_roster(stripes);
    struct batch *batch = batch_new();

    out->life = node_life(roster, out->place.node);
    node_request(roster, batch, out->place.node,
                 (struct io){IO_WRITE, slot_offset(roster, out->place.slot),
                             stripe_column_bytes(stripe), bytes, bytes->data, 0});
    node_request(roster, batch, out->place.node,
                 column_table_io(stripe, IO_WRITE, out->place.slot, table));
    int result = nodes_run(roster, batch, PATIENT);
    for (size_t i = 0; result == 0 && i < batch_count(batch); i++)
        result = batch_result(batch, i) < 0 ? -EIO : 0;
    batch_free(batch);
    return result < 0 ? result : stripes_rewrote(stripes, stripe, column, out);
}

/* `places` has the stripe's columns as they are by now. */
static int store_column(struct stripes *stripes, const struct stripe *stripe, unsigned column,
                        struct buffer *bytes, struct place *places)
{
    struct rewritten fresh = {0};
    struct buffer *table = column_make_table(stripe, column, bytes->data, &fresh.hash);
    int result;

    if (!table)
        return -ENOMEM;
    if (!node_is_online(stripes_roster(stripes), places[column].node)) {
        result = stripes_correct_hash(stripes, stripe, column, fresh.hash);
    } else if ((result = targets_take_another(stripe, places, column, &fresh.place)) == 0) {
        if ((result = write_column(stripes, stripe, column, bytes, table, &fresh)) == 0)
            places[column] = fresh.place;
        else
            slots_release(stripes_roster(stripes), &fresh.place, 1, false);
    }
    buffer_release(table);
    return result;
}

static int heal_column(struct stripes *stripes, const struct image *image,
                       const struct encoding *encoding, unsigned column, struct place *places)
{
    size_t alpha = image->codec->shape->alpha, size = image->symbol_bytes;
    struct buffer *bytes = buffer_new(alpha * size);
    if (!bytes)
        return -ENOMEM;

    for (size_t row = 0; row < alpha; row++)
        memcpy(bytes->data + row * size, encoding->symbols[column * alpha + row], size);
    int result = store_column(stripes, image->stripe, column, bytes, places);
    buffer_release(bytes);
    return result;
}

int parity_heal(struct stripes *stripes, const struct image *image)
{
    unsigned columns = image->codec->shape->columns;
    struct place places[CODE_MAX_COLUMNS];
    struct encoding encoding;
    if (!image_has_data(image))
        return -EIO;

    for (unsigned column = 0; column < columns; column++)
        places[column] = image->stripe->columns[column].place;
    int result = encode(image, &encoding);
    for (unsigned column = 0; result == 0 && column < columns; column++)
        if (column_is_wrong(image, &encoding, column))
            result = heal_column(stripes, image, &encoding, column, places);
    encoding_free(&encoding);
    return result;
}
