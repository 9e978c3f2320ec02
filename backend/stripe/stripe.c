#include "backend/stripe/stripe.h"

#include "backend/stripe/capsule.h"

static size_t most_blocks_of_sums(const struct codec *codec)
{
    return codec->keys ? 0 : (codec->data_bytes - codec->capacity) / BLOCK_BYTES;
}

struct stripe *stripe_new(struct roster *roster, const struct codec *codec, uint64_t id)
{
    struct stripe *stripe =
        calloc(1, sizeof *stripe + codec->shape->columns * sizeof *stripe->columns +
                      most_blocks_of_sums(codec) * sizeof *stripe->sums);
    if (stripe) {
        stripe->sums = (void *)(stripe->columns + codec->shape->columns);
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
    for (size_t i = 0; i < most_blocks_of_sums(stripe->codec); i++)
        buffer_release(stripe->sums[i]);
    buffer_release(stripe->memory);
    free(stripe->frames);
    free(stripe);
}

uint32_t stripe_encoded_at(const struct stripe *stripe, uint32_t stored)
{
    return stripe->codec->keys ? stored + stored / CAPSULE_LOAD * TAG_BYTES : stored;
}

uint32_t stripe_stored_at(const struct stripe *stripe, uint32_t encoded)
{
    if (!stripe->codec->keys)
        return encoded;
    return encoded / CAPSULE_BYTES * CAPSULE_LOAD + MIN(encoded % CAPSULE_BYTES, CAPSULE_LOAD);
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

int stripe_column_on(const struct stripe *stripe, unsigned node)
{
    for (unsigned i = 0; i < stripe->codec->shape->columns; i++)
        if (stripe->columns[i].place.node == node)
            return (int)i;
    return -1;
}

uint64_t column_seed(const struct stripe *stripe, unsigned column)
{
    return checksum_seed(roster_seed(stripe->roster) ^ stripe->salt, stripe->id, column);
}

uint64_t column_hash_table(const struct stripe *stripe, unsigned column, const uint8_t *table)
{
    return checksum(table, table_bytes_for(stripe_column_bytes(stripe)),
                    column_seed(stripe, column) - 1);
}

uint64_t column_checksum(const struct stripe *stripe, unsigned column, uint32_t block,
                         const uint8_t *bytes)
{
    return checksum(bytes, BLOCK_BYTES, column_seed(stripe, column) + block);
}

uint64_t column_finish_table(const struct stripe *stripe, unsigned column, const uint8_t *bytes,
                             uint8_t *table)
{
    for (size_t block = 0; block < stripe_column_bytes(stripe) / BLOCK_BYTES; block++)
        if (load64(table + 8 * block) == 0)
            store64(table + 8 * block,
                    column_checksum(stripe, column, block, bytes + block * BLOCK_BYTES));
    return column_hash_table(stripe, column, table);
}

struct buffer *column_make_table(const struct stripe *stripe, unsigned column, const uint8_t *bytes,
                                 uint64_t *hash)
{
    struct buffer *table = buffer_zeroed(table_bytes_for(stripe_column_bytes(stripe)));
    if (table)
        *hash = column_finish_table(stripe, column, bytes, table->data);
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
