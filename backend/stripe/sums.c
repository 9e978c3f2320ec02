#include "backend/stripe/sums.h"

#include "base/wire.h"

uint32_t sums_capacity(uint32_t room)
{
    return room - divide_up(room / BLOCK_BYTES, SUMS_PER_BLOCK + 1) * BLOCK_BYTES;
}

uint32_t sums_start(uint32_t length)
{
    return round_up(length, BLOCK_BYTES);
}

uint32_t sums_end(const struct codec *codec, uint32_t length)
{
    if (codec->keys || codec->granule != BLOCK_BYTES || length > codec->capacity)
        return length;
    return sums_start(length) +
           divide_up(sums_start(length) / BLOCK_BYTES, SUMS_PER_BLOCK) * BLOCK_BYTES;
}

bool sums_fit(const struct stripe *stripe)
{
    uint32_t end = sums_end(stripe->codec, stripe->stored);
    return end > stripe->stored && end <= stripe->symbol_bytes * stripe->codec->shape->data;
}

/* Seeded as if the sums were one more column. */
static uint64_t own_checksum(const struct stripe *stripe, uint32_t number, const uint8_t *block)
{
    return checksum(block + 8, BLOCK_BYTES - 8, column_seed(stripe, CODE_MAX_COLUMNS) + number);
}

static size_t entry_offset(uint32_t number)
{
    return 8 * (1 + number % SUMS_PER_BLOCK);
}

void sums_write(const struct stripe *stripe, uint8_t *data)
{
    uint32_t start = sums_start(stripe->stored), end = sums_end(stripe->codec, stripe->stored);
    unsigned alpha = stripe->codec->shape->alpha;
    uint32_t per_symbol = stripe->symbol_bytes / BLOCK_BYTES;
    uint8_t *sums = data + start;
    if (!sums_fit(stripe))
        return;

    for (uint32_t number = 0; number < start / BLOCK_BYTES; number++) {
        unsigned symbol = code_data_symbol(stripe->codec->code, number / per_symbol);
        size_t block = symbol % alpha * per_symbol + number % per_symbol;
        uint64_t sum = column_checksum(stripe, symbol / alpha, block, data + number * BLOCK_BYTES);
        store64(stripe->columns[symbol / alpha].table->data + 8 * block, sum);
        store64(sums + number / SUMS_PER_BLOCK * BLOCK_BYTES + entry_offset(number), sum);
    }
    for (uint32_t number = 0; number < (end - start) / BLOCK_BYTES; number++, sums += BLOCK_BYTES)
        store64(sums, own_checksum(stripe, number, sums));
}

bool sums_are_valid(const struct stripe *stripe, uint32_t number, const uint8_t *block)
{
    return load64(block) == own_checksum(stripe, number, block);
}

uint64_t sums_entry(const uint8_t *block, uint32_t number)
{
    return load64(block + entry_offset(number));
}
