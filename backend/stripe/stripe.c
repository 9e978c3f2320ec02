#include "backend/stripe/stripe.h"

struct stripe *stripe_new(struct roster *roster, const struct codec *codec, uint64_t id)
{
    struct stripe *stripe =
        calloc(1, sizeof *stripe + codec->shape->columns * sizeof *stripe->columns);
    if (stripe) {
        stripe->id = id;
        stripe->codec = codec;
        stripe->roster = roster;
        stripe->references = 1;
    }
    return stripe;
}

void stripe_free(struct stripe *stripe)
{
    if (!stripe)
        return;
    for (unsigned column = 0; column < stripe->codec->shape->columns; column++)
        buffer_release(stripe->columns[column].table);
    buffer_release(stripe->memory);
    free(stripe);
}

uint64_t stripe_lost_columns(const struct stripe *stripe)
{
    uint64_t lost = 0;

    for (unsigned i = 0; !stripe->memory && i < stripe->codec->shape->columns; i++) {
        const struct column *column = &stripe->columns[i];
        if (column->missing || !node_is_online(stripe->roster, column->place.node))
            lost |= UINT64_C(1) << i;
    }
    return lost;
}

uint64_t column_seed(const struct stripe *stripe, unsigned column)
{
    return checksum_seed(stripe->roster->seed ^ stripe->salt, stripe->id, column);
}

uint64_t column_hash_table(const struct stripe *stripe, unsigned column, const uint8_t *table)
{
    return checksum(table, table_bytes_for(stripe_column_bytes(stripe)),
                    column_seed(stripe, column) - 1);
}

struct buffer *column_make_table(const struct stripe *stripe, unsigned column, const uint8_t *bytes,
                                 uint64_t *hash)
{
    uint64_t seed = column_seed(stripe, column);
    struct buffer *table = buffer_zeroed(table_bytes_for(stripe_column_bytes(stripe)));
    if (!table)
        return NULL;

    for (size_t block = 0; block < stripe_column_bytes(stripe) / BLOCK_BYTES; block++)
        store64(table->data + 8 * block,
                checksum(bytes + block * BLOCK_BYTES, BLOCK_BYTES, seed + block));
    *hash = column_hash_table(stripe, column, table->data);
    return table;
}

struct io column_table_io(const struct stripe *stripe, enum io_kind kind, uint32_t slot,
                          struct buffer *table)
{
    return (struct io){
        .kind = kind,
        .offset = slot_offset(stripe->roster, slot) + stripe_column_bytes(stripe),
        .length = table_bytes_for(stripe_column_bytes(stripe)),
        .buffer = table,
        .data = table->data,
    };
}
