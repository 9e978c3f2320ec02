#include "backend/stripe/encode.h"

#include "backend/stripe/capsule.h"
#include "backend/stripe/sums.h"
#include "base/wire.h"

/*
 * Whether the data, in order, is also the first symbols, so that it can be encoded where it lies.
 */
static bool encodes_in_place(const struct codec *codec)
{
    unsigned last = codec->shape->data - 1;
    return code_data_symbol(codec->code, last) == last;
}

size_t encode_memory_bytes(const struct codec *codec)
{
    size_t columns = (size_t)codec_symbols(codec) * codec->symbol_bytes;
    size_t data = round_up(codec->data_bytes, BLOCK_BYTES);

    if (codec->keys)
        return data;
    return encodes_in_place(codec) ? columns : data + columns;
}

/* Copies bytes to their place in the data symbols. */
static void scatter(const struct stripe *sealed, uint32_t position, const uint8_t *bytes,
                    uint32_t length, uint8_t *columns)
{
    size_t size = sealed->symbol_bytes;

    for (uint32_t part; length; position += part, bytes += part, length -= part) {
        size_t symbol = code_data_symbol(sealed->codec->code, position / size);
        part = MIN(length, size - position % size);
        memcpy(columns + symbol * size + position % size, bytes, part);
    }
}

/* Fills the data symbols of a plain stripe. Returns where the columns are, one after another. */
static uint8_t *lay_out(const struct stripe *sealed, uint8_t *data)
{
    const struct codec *codec = sealed->codec;
    uint32_t end = sealed->symbol_bytes * codec->shape->data;

    memset(data + sealed->stored, 0, end - sealed->stored);
    sums_write(sealed, data);
    if (encodes_in_place(codec))
        return data;

    uint8_t *columns = data + round_up(codec->data_bytes, BLOCK_BYTES);
    scatter(sealed, 0, data, end, columns);
    return columns;
}

static int encrypt_capsule(const struct stripe *sealed, struct stripe_key *key, uint32_t number,
                           const uint8_t *stored, uint8_t *columns)
{
    size_t size = sealed->symbol_bytes, position = (size_t)number * CAPSULE_BYTES;
    size_t start = (size_t)number * CAPSULE_LOAD;
    size_t at = code_data_symbol(sealed->codec->code, position / size) * size + position % size;
    bool is_block = size % BLOCK_BYTES == 0 || encodes_in_place(sealed->codec);
    uint8_t spare[CAPSULE_BYTES];

    int result =
        capsule_fill(key, number, stored + start, MIN(sealed->stored - start, CAPSULE_LOAD),
                     is_block ? columns + at : spare);
    if (result < 0)
        return result;
    if (!is_block) {
        scatter(sealed, position, spare, CAPSULE_BYTES, columns);
        return 0;
    }

    /* Its checksum is taken while it is in the nearest cache. */
    unsigned column = at / stripe_column_bytes(sealed);
    size_t block = at % stripe_column_bytes(sealed) / BLOCK_BYTES;
    store64(sealed->columns[column].table->data + 8 * block,
            column_checksum(sealed, column, block, columns + at));
    return 0;
}

/* Fills the data symbols of an encrypted stripe. */
static int encrypt_data(const struct stripe *sealed, const uint8_t *stored, uint8_t *columns)
{
    static const uint8_t ZEROS[BLOCK_BYTES];
    const struct codec *codec = sealed->codec;
    uint32_t used = codec_encoded_bytes(codec, sealed->stored);
    uint32_t end = sealed->symbol_bytes * codec->shape->data;
    struct stripe_key *key = stripe_key_take(codec->keys, sealed->id, sealed->salt);
    int result = 0;
    if (!key)
        return -ENOMEM;

    for (uint32_t number = 0; result == 0 && number < used / CAPSULE_BYTES; number++)
        result = encrypt_capsule(sealed, key, number, stored, columns);
    stripe_key_give_back(codec->keys, key);
    for (uint32_t position = used; position < end; position += sizeof ZEROS)
        scatter(sealed, position, ZEROS, MIN(end - position, sizeof ZEROS), columns);
    return result;
}

static int add_parity(const struct stripe *sealed, uint8_t *columns)
{
    size_t size = sealed->symbol_bytes, count = codec_symbols(sealed->codec);
    uint8_t **symbols = malloc(count * sizeof *symbols);
    if (!symbols)
        return -ENOMEM;

    for (size_t i = 0; i < count; i++)
        symbols[i] = columns + i * size;
    int result = code_encode(sealed->codec->code, symbols, size);
    free(symbols);
    return result;
}

/* `bytes` has the data symbols in their places, and lies in `memory`. */
static int write_columns(struct stripe *sealed, struct buffer *memory, uint8_t *bytes,
                         unsigned *lives)
{
    struct roster *roster = sealed->roster;
    size_t length = stripe_column_bytes(sealed);

    int result = add_parity(sealed, bytes);
    if (result < 0)
        return result;

    struct batch *batch = batch_new();
    for (unsigned i = 0; i < sealed->codec->shape->columns; i++, bytes += length) {
        struct column *column = &sealed->columns[i];
        column->hash = column_finish_table(sealed, i, bytes, column->table->data);

        struct io table_io = column_table_io(sealed, IO_WRITE, column->place.slot, column->table);
        struct io io = {IO_WRITE, slot_offset(roster, column->place.slot), length, memory, bytes,
                        i};
        table_io.tag = i;
        lives[i] = node_life(roster, column->place.node);
        node_request(roster, batch, column->place.node, io);
        node_request(roster, batch, column->place.node, table_io);
    }
    result = nodes_run(roster, batch, PATIENT);

    uint64_t missing = 0;
    for (size_t i = 0; result == 0 && i < batch_count(batch); i++) {
        if (batch_result(batch, i) < 0) {
            sealed->columns[request_tag(batch, i)].missing = true;
            missing |= UINT64_C(1) << request_tag(batch, i);
        }
    }
    batch_free(batch);
    return result == 0 && !code_survives(sealed->codec->code, missing) ? -EIO : result;
}

static bool begin_tables(struct stripe *sealed)
{
    for (unsigned i = 0; i < sealed->codec->shape->columns; i++) {
        struct buffer *table = buffer_zeroed(table_bytes_for(stripe_column_bytes(sealed)));
        if (!table)
            return false;
        sealed->columns[i].table = table;
    }
    return true;
}

/* Readers still use the stored bytes, so the columns get memory of their own. */
static int encrypt_and_write(struct stripe *sealed, const uint8_t *stored, unsigned *lives)
{
    struct buffer *columns =
        buffer_new((size_t)codec_symbols(sealed->codec) * sealed->symbol_bytes);

    int result = columns ? encrypt_data(sealed, stored, columns->data) : -ENOMEM;
    if (result == 0)
        result = write_columns(sealed, columns, columns->data, lives);
    buffer_release(columns);
    return result;
}

int encode_and_write(struct stripe *sealed, struct buffer *memory, unsigned *lives)
{
    const struct codec *codec = sealed->codec;
    uint32_t end = codec_encoded_bytes(codec, sums_end(codec, sealed->stored));

    if (end > codec->data_bytes)
        return -EUCLEAN;
    sealed->symbol_bytes = round_up(MAX(divide_up(end, codec->shape->data), 1), codec->granule);
    int result = crypto_random(&sealed->salt, sizeof sealed->salt);
    if (result < 0)
        return result;
    if (!begin_tables(sealed))
        return -ENOMEM;
    return codec->keys ? encrypt_and_write(sealed, memory->data, lives)
                       : write_columns(sealed, memory, lay_out(sealed, memory->data), lives);
}
