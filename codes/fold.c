/*
 * A symbol is folded in rounds. Each cuts it into 16 pieces and keeps two random combinations of
 * them, which an error survives but for a chance of 2^-16. The last 128 bytes are combined singly.
 */
#include "codes/fold.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/util.h"
#include "base/wire.h"
#include "codes/field.h"
#include "codes/kernel.h"

#define PIECES 16
#define KEPT 2
#define SHORTEST ((size_t)PIECES * KERNEL_UNIT) /* that a round can take */
#define LAST_BYTES ((size_t)KEPT * KERNEL_UNIT)
#define MOST_ROUNDS 8 /* enough for 64 MiB */

struct folder {
    _Alignas(KERNEL_UNIT) uint8_t tables[MOST_ROUNDS][KEPT * PIECES * KERNEL_MAX_TABLE_BYTES];
    uint32_t last_weights[LAST_BYTES]; /* four elements of the field in each */
    const struct kernel *kernel;
    uint8_t *scratch[2];
};

static void draw_weights(struct folder *folder, uint64_t key)
{
    for (unsigned round = 0; round < MOST_ROUNDS; round++) {
        uint8_t weights[KEPT * PIECES];
        for (size_t i = 0; i < sizeof weights; i++)
            weights[i] = (uint8_t)random_next(&key);
        folder->kernel->expand(weights, PIECES, KEPT, folder->tables[round]);
    }
    for (size_t i = 0; i < LAST_BYTES; i++)
        folder->last_weights[i] = (uint32_t)random_next(&key);
}

/* What is left over after the 16 pieces goes on to the next round as it is. Returns the length. */
static size_t fold_round(const struct folder *folder, unsigned round, const uint8_t *in,
                         size_t length, uint8_t *out)
{
    size_t piece = round_down(length / PIECES, KERNEL_UNIT), rest = length - PIECES * piece;
    uint8_t *inputs[PIECES], *outputs[KEPT] = {out, out + piece};

    for (size_t i = 0; i < PIECES; i++)
        inputs[i] = (uint8_t *)in + i * piece;
    folder->kernel->multiply(
        &(struct product){folder->tables[round], inputs, outputs, PIECES, KEPT, false}, piece);
    memcpy(out + KEPT * piece, in + PIECES * piece, rest);
    return KEPT * piece + rest;
}

static uint32_t double_each(uint32_t four)
{
    return (four & 0x7f7f7f7f) << 1 ^ (four >> 7 & 0x01010101) * 0x1d;
}

/* Horner's rule over the bits of the bytes. */
static uint32_t fold_last(const struct folder *folder, const uint8_t *bytes)
{
    uint32_t sum = 0;

    for (int bit = 7; bit >= 0; bit--) {
        sum = double_each(sum);
        for (size_t i = 0; i < LAST_BYTES; i++)
            sum ^= folder->last_weights[i] & -(uint32_t)(bytes[i] >> bit & 1);
    }
    return sum;
}

static uint32_t fold_symbol(const struct folder *folder, const uint8_t *bytes, size_t length)
{
    _Alignas(KERNEL_UNIT) uint8_t padded[SHORTEST] = {0}, last[LAST_BYTES];
    unsigned round = 0;

    for (; length > SHORTEST; round++) {
        length = fold_round(folder, round, bytes, length, folder->scratch[round % 2]);
        bytes = folder->scratch[round % 2];
    }
    memcpy(padded, bytes, length);
    fold_round(folder, round, padded, SHORTEST, last);
    return fold_last(folder, last);
}

int fold_symbols(uint64_t key, const uint8_t *bytes, size_t symbol_bytes, unsigned count,
                 uint8_t *folds)
{
    size_t room = round_up(symbol_bytes / PIECES * KEPT, KERNEL_UNIT) + SHORTEST;
    struct folder folder;

    if (symbol_bytes > 64 * MIB || kernel_default(&folder.kernel, NULL) < 0)
        return -EINVAL;
    if (!(folder.scratch[0] = aligned_alloc(KERNEL_UNIT, 2 * room)))
        return -ENOMEM;
    folder.scratch[1] = folder.scratch[0] + room;

    draw_weights(&folder, key);
    struct wire wire = wire_over(folds, (size_t)count * FOLD_BYTES);
    for (size_t i = 0; i < count; i++)
        wire_put(&wire, FOLD_BYTES, fold_symbol(&folder, bytes + i * symbol_bytes, symbol_bytes));
    free(folder.scratch[0]);
    return 0;
}

/* `symbols` and `room` are for a stripe whose symbols are the folds, padded with zeros. */
static int encode_and_compare(const struct code *code, const uint8_t *folds, size_t count,
                              uint8_t **symbols, uint8_t *room)
{
    memset(room, 0, count * KERNEL_UNIT);
    for (size_t i = 0; i < count; i++)
        symbols[i] = memcpy(room + i * KERNEL_UNIT, folds + i * FOLD_BYTES, FOLD_BYTES);
    if (code_encode(code, symbols, KERNEL_UNIT) < 0)
        return -ENOMEM;

    for (size_t i = 0; i < count; i++)
        if (memcmp(symbols[i], folds + i * FOLD_BYTES, FOLD_BYTES) != 0)
            return 0;
    return 1;
}

int folds_agree(const struct code *code, const uint8_t *folds)
{
    size_t count = (size_t)code_shape(code)->columns * code_shape(code)->alpha;
    uint8_t **symbols = calloc(count, sizeof *symbols);
    uint8_t *room = aligned_alloc(KERNEL_UNIT, count * KERNEL_UNIT);

    int result = symbols && room ? encode_and_compare(code, folds, count, symbols, room) : -ENOMEM;
    free(symbols);
    free(room);
    return result;
}
