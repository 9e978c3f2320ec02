#include "backend/stripe/encode.h"

#include "backend/stripe/sums.h"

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
    return encodes_in_place(codec) ? columns : round_up(codec->data_bytes, BLOCK_BYTES) + columns;
}

/* Returns where the columns are, one after another, or NULL if memory is short. */
static uint8_t *encode(const struct stripe *sealed, uint8_t *data)
{
    const struct codec *codec = sealed->codec;
    size_t size = sealed->symbol_bytes, count = codec_symbols(codec);
    uint8_t *columns =
        encodes_in_place(codec) ? data : data + round_up(codec->data_bytes, BLOCK_BYTES);
    uint8_t **symbols = malloc(count * sizeof *symbols);
    if (!symbols)
        return NULL;

    for (size_t i = 0; i < count; i++)
        symbols[i] = columns + i * size;
    memset(data + sealed->stored, 0, size * codec->shape->data - sealed->stored);
    sums_write(sealed, data);
    for (unsigned i = 0; columns != data && i < codec->shape->data; i++)
        memcpy(columns + code_data_symbol(codec->code, i) * size, data + i * size, size);

    int result = code_encode(codec->code, symbols, size);
    free(symbols);
    return result < 0 ? NULL : columns;
}

static int write_columns(struct stripe *sealed, struct buffer *memory, uint8_t *bytes,
                         unsigned *lives)
{
    struct roster *roster = sealed->roster;
    size_t length = stripe_column_bytes(sealed);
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
    int result = nodes_run(roster, batch, PATIENT);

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

int encode_and_write(struct stripe *sealed, struct buffer *memory, unsigned *lives)
{
    const struct codec *codec = sealed->codec;
    uint32_t share = divide_up(sums_end(codec, sealed->stored), codec->shape->data);

    sealed->salt = random_id();
    sealed->symbol_bytes = round_up(MAX(share, 1), codec->granule);
    uint8_t *columns = begin_tables(sealed) ? encode(sealed, memory->data) : NULL;
    return columns ? write_columns(sealed, memory, columns, lives) : -ENOMEM;
}
