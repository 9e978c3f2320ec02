#include "tests/support/collision.h"

#define XXH_STATIC_LINKING_ONLY
#include <xxhash.h>

#include "base/wire.h"

/*
 * XXH3 takes 64 bytes at a time, as eight lanes. Each word is added to its neighbour's sum. The
 * halves of the word XOR a part of the secret are multiplied, and added to its own.
 */
static uint8_t *word_at(uint8_t *bytes, size_t row, size_t lane)
{
    return bytes + 64 * row + 8 * lane;
}

static uint64_t secret_at(const uint8_t *secret, size_t row, size_t lane)
{
    return load64(secret + 8 * (row + lane));
}

/* Two words for each of two lanes, whose products are 0, can give those lanes any sums. */
void collide(uint8_t *bytes, uint64_t seed)
{
    uint8_t secret[XXH3_SECRET_DEFAULT_SIZE];
    uint64_t sums[2] = {0};

    XXH3_generateSecret_fromSeed(secret, seed);
    for (size_t row = 0; row < 2; row++) {
        for (size_t lane = 0; lane < 2; lane++) {
            uint64_t word = load64(word_at(bytes, row, lane));
            uint64_t mixed = word ^ secret_at(secret, row, lane);
            sums[!lane] += word;
            sums[lane] += (mixed >> 32) * (uint32_t)mixed;
        }
    }
    for (size_t lane = 0; lane < 2; lane++) {
        uint64_t high = secret_at(secret, 0, lane) >> 32 << 32;
        uint64_t first = high | (uint32_t)(sums[!lane] - secret_at(secret, 1, lane));
        store64(word_at(bytes, 0, lane), first);
        store64(word_at(bytes, 1, lane), sums[!lane] - first);
    }
}
