#include "backend/stripe/shortcut.h"

#include <stdlib.h>
#include <string.h>

#include "backend/stripe/recover.h"

struct plan *shortcut_plan(struct image *image)
{
    struct plan *plan;

    assert(image->width == image->symbol_bytes);
    if (image->symbol_bytes % BLOCK_BYTES || recover_plan(image, &plan) < 0)
        return NULL;
    return plan;
}

uint64_t shortcut_memory(const struct image *image, const struct plan *plan)
{
    return bitset_count(plan_reads(plan), codec_symbols(image->codec)) *
           (uint64_t)image->symbol_bytes;
}

/* Its symbols lie one after another in a buffer that the batch holds. */
static bool request_helper(const struct image *image, const uint64_t *reads, unsigned column,
                           struct batch *batch, uint8_t **symbols)
{
    struct roster *roster = image->stripe->roster;
    struct place place = image->stripe->columns[column].place;
    unsigned alpha = image->codec->shape->alpha, first = column * alpha;
    size_t size = image->symbol_bytes, rows = 0;

    for (unsigned row = 0; row < alpha; row++)
        rows += bitset_has(reads, first + row);
    if (rows == 0)
        return true;
    struct buffer *buffer = buffer_new(rows * size);
    if (!buffer)
        return false;

    uint8_t *next = buffer->data;
    for (unsigned start = 0, end; start < alpha; start = end + 1) {
        for (end = start; end < alpha && bitset_has(reads, first + end); end++, next += size)
            symbols[first + end] = next;
        if (end > start)
            node_request(roster, batch, place.node,
                         (struct io){IO_READ, slot_offset(roster, place.slot) + start * size,
                                     (end - start) * size, buffer, symbols[first + start], 0});
    }
    buffer_release(buffer);
    return true;
}

static bool read_helpers(struct image *image, const struct plan *plan, struct batch *batch,
                         uint8_t **symbols)
{
    bool all = true;

    for (unsigned column = 0; column < image->codec->shape->columns; column++)
        if (!request_helper(image, plan_reads(plan), column, batch, symbols))
            return false;
    if (nodes_run(image->stripe->roster, batch, PATIENT) < 0)
        return false;

    for (size_t i = 0; i < batch_count(batch); i++) {
        if (batch_result(batch, i) == 0)
            image->costs.read += batch_io(batch, i)->length;
        else
            all = false;
    }
    return all;
}

/* Only the wanted panes have memory. */
static bool compute(struct image *image, const struct plan *plan, uint8_t **symbols)
{
    unsigned alpha = image->codec->shape->alpha;

    for (unsigned symbol = 0; symbol < codec_symbols(image->codec); symbol++) {
        const struct buffer *bytes = image->panes[symbol / alpha].bytes;
        if (bytes)
            symbols[symbol] = bytes->data + (size_t)(symbol % alpha) * image->symbol_bytes;
    }
    return plan_run(plan, symbols, image->symbol_bytes) == 0;
}

static bool matches_hash(struct image *image, unsigned column)
{
    struct column *recorded = &image->stripe->columns[column];
    uint64_t hash = 0;
    struct buffer *table =
        column_make_table(image->stripe, column, image->panes[column].bytes->data, &hash);

    bool matches = table && hash == recorded->hash;
    if (matches)
        buffer_keep(&recorded->table, table);
    buffer_release(table);
    return matches;
}

bool shortcut_take(struct image *image, const struct plan *plan)
{
    unsigned columns = image->codec->shape->columns;
    uint8_t **symbols = calloc(codec_symbols(image->codec), sizeof *symbols);
    struct batch *batch = batch_new();

    bool computed =
        symbols && read_helpers(image, plan, batch, symbols) && compute(image, plan, symbols);
    batch_free(batch);
    free(symbols);
    if (!computed)
        return false;

    for (unsigned i = 0; i < columns; i++)
        if (image->panes[i].bytes && !matches_hash(image, i))
            return false;
    for (unsigned i = 0; i < columns; i++)
        if (image->panes[i].bytes)
            memset(image->panes[i].states, BLOCK_WANTED | BLOCK_GOOD | BLOCK_COMPUTED,
                   image->blocks);
    recover_charge(image, plan);
    return true;
}
