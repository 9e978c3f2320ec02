#include "backend/stripe/seal.h"

#include "backend/stripe/sums.h"

/*
 * Whether the data, in order, is also the first symbols, so that it can be encoded where it lies.
 */
static bool encodes_in_place(const struct codec *codec)
{
    unsigned last = codec->shape->data - 1;
    return code_data_symbol(codec->code, last) == last;
}

size_t seal_memory_bytes(const struct codec *codec)
{
    size_t columns = (size_t)codec_symbols(codec) * codec->symbol_bytes;
    return encodes_in_place(codec) ? columns : round_up(codec->data_bytes, BLOCK_BYTES) + columns;
}

uint64_t places_absent(const struct roster *roster, const struct place *places, unsigned count)
{
    uint64_t absent = 0;

    for (unsigned i = 0; i < count; i++)
        absent |= (uint64_t)!node_is_online(roster, places[i].node) << i;
    return absent;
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
    memset(data + sealed->length, 0, size * codec->shape->data - sealed->length);
    sums_write(sealed, data);
    for (unsigned i = 0; columns != data && i < codec->shape->data; i++)
        memcpy(columns + code_data_symbol(codec->code, i) * size, data + i * size, size);

    int result = code_encode(codec->code, symbols, size);
    free(symbols);
    return result < 0 ? NULL : columns;
}

static void move_off_absent_nodes(struct roster *roster, const struct code *code,
                                  struct place *places)
{
    unsigned columns = code_shape(code)->columns;

    for (unsigned column = 0; column < columns; column++) {
        struct place others[CODE_MAX_COLUMNS], fresh;
        if (node_is_online(roster, places[column].node))
            continue;
        memcpy(others, places, columns * sizeof *places);
        others[column] = others[columns - 1];

        struct vacancy vacancy = {.others = others,
                                  .other_count = columns - 1,
                                  .domain_limit = slots_domain_limit(roster, code),
                                  .successor_of = places[column].node,
                                  .only = -1};
        if (slots_place_one(roster, &vacancy, &fresh) < 0)
            continue;
        bool usable = slots_reserve(roster, &fresh, 1) == 0;
        slots_release(roster, usable ? &places[column] : &fresh, 1, false);
        if (usable)
            places[column] = fresh;
    }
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

int seal_stripe(struct stripes *stripes, const struct stripe *open, uint32_t length,
                struct place *places)
{
    const struct codec *codec = open->codec;
    struct stripe *sealed = stripe_new(stripes_roster(stripes), codec, open->id);
    if (!sealed)
        return -ENOMEM;

    sealed->salt = random_id();
    sealed->length = length;
    uint32_t share = divide_up(sums_end(codec, length), codec->shape->data);
    sealed->symbol_bytes = round_up(MAX(share, 1), codec->granule);
    move_off_absent_nodes(stripes_roster(stripes), codec->code, places);
    for (unsigned i = 0; i < codec->shape->columns; i++)
        sealed->columns[i].place = places[i];

    unsigned lives[CODE_MAX_COLUMNS];
    uint8_t *columns = begin_tables(sealed) ? encode(sealed, open->memory->data) : NULL;
    int result = columns ? write_columns(sealed, open->memory, columns, lives) : -ENOMEM;
    if (result == 0)
        result = stripes_seal(stripes, sealed, lives);
    stripe_free(sealed);
    return result;
}
