#include "backend/stripe/shortcut.h"

#include <stdlib.h>
#include <string.h>

#include "backend/stripe/recover.h"

struct shortcut {
    struct image *image;
    uint64_t wanted;   /* a bit for each column */
    struct plan *plan; /* NULL if they are only to be copied */

    uint8_t **symbols;
    struct buffer *helpers[CODE_MAX_COLUMNS]; /* each has a column's symbols, one after another */
    struct node_read *reads;                  /* one for each run of them */
    size_t read_count;
    struct reading *reading; /* while it is under way */
};

struct shortcut *shortcut_new(struct image *image)
{
    uint64_t wanted = 0, readable = 0;

    assert(image->width == image->symbol_bytes);
    for (unsigned i = 0; i < image->codec->shape->columns; i++) {
        wanted |= (uint64_t)(image->panes[i].bytes != NULL) << i;
        readable |= (uint64_t)(!image->panes[i].gone && !image->panes[i].avoided) << i;
    }
    struct shortcut *shortcut =
        image->symbol_bytes % BLOCK_BYTES ? NULL : calloc(1, sizeof *shortcut);
    if (!shortcut)
        return NULL;

    shortcut->image = image;
    shortcut->wanted = wanted;
    shortcut->symbols = calloc(codec_symbols(image->codec), sizeof *shortcut->symbols);
    shortcut->reads = calloc(codec_symbols(image->codec), sizeof *shortcut->reads);
    if (shortcut->symbols && shortcut->reads &&
        (!(wanted & ~readable) || recover_plan(image, &shortcut->plan) == 0))
        return shortcut;
    shortcut_free(shortcut);
    return NULL;
}

void shortcut_free(struct shortcut *shortcut)
{
    if (!shortcut)
        return;
    if (shortcut->reading)
        reading_finish(shortcut->reading, &shortcut->image->costs.read);
    for (size_t i = 0; i < LENGTH(shortcut->helpers); i++)
        buffer_release(shortcut->helpers[i]);
    plan_release(shortcut->plan);
    free(shortcut->reads);
    free(shortcut->symbols);
    free(shortcut);
}

uint64_t shortcut_memory(const struct shortcut *shortcut)
{
    const struct image *image = shortcut->image;
    if (!shortcut->plan)
        return 0;
    return bitset_count(plan_reads(shortcut->plan), codec_symbols(image->codec)) *
           (uint64_t)image->symbol_bytes;
}

/* The rows from `start` to before `end`, whose place in the buffer is in `symbols`. */
static void add_read(struct shortcut *shortcut, unsigned column, unsigned start, unsigned end,
                     struct buffer *buffer)
{
    const struct stripe *stripe = shortcut->image->stripe;
    struct place place = stripe->columns[column].place;
    uint64_t size = stripe->symbol_bytes;

    shortcut->reads[shortcut->read_count++] = (struct node_read){
        place.node,
        {IO_READ, slot_offset(stripe->roster, place.slot) + start * size, (end - start) * size,
         buffer, shortcut->symbols[column * stripe->codec->shape->alpha + start], 0}};
}

static void add_wanted(struct shortcut *shortcut, unsigned column)
{
    const struct image *image = shortcut->image;
    struct buffer *bytes = image->panes[column].bytes;
    unsigned alpha = image->codec->shape->alpha;

    for (unsigned row = 0; row < alpha; row++)
        shortcut->symbols[column * alpha + row] = bytes->data + (size_t)row * image->symbol_bytes;
    if (!shortcut->plan)
        add_read(shortcut, column, 0, alpha, bytes);
}

/* False if memory is short. */
static bool add_helper(struct shortcut *shortcut, unsigned column)
{
    const uint64_t *needed = plan_reads(shortcut->plan);
    unsigned alpha = shortcut->image->codec->shape->alpha, first = column * alpha;
    size_t size = shortcut->image->symbol_bytes, rows = 0;

    for (unsigned row = 0; row < alpha; row++)
        rows += bitset_has(needed, first + row);
    if (rows == 0)
        return true;
    struct buffer *buffer = shortcut->helpers[column] = buffer_new(rows * size);
    if (!buffer)
        return false;

    uint8_t *next = buffer->data;
    for (unsigned start = 0, end; start < alpha; start = end + 1) {
        for (end = start; end < alpha && bitset_has(needed, first + end); end++, next += size)
            shortcut->symbols[first + end] = next;
        if (end > start)
            add_read(shortcut, column, start, end, buffer);
    }
    return true;
}

void shortcut_start(struct shortcut *shortcut, struct turns *turns)
{
    for (unsigned column = 0; column < shortcut->image->codec->shape->columns; column++) {
        if (shortcut->wanted >> column & 1)
            add_wanted(shortcut, column);
        else if (shortcut->plan && !add_helper(shortcut, column))
            return;
    }
    shortcut->reading = reading_start(turns, shortcut->image->stripe->roster, shortcut->reads,
                                      shortcut->read_count);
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

bool shortcut_accept(struct image *image, uint64_t columns, bool computed)
{
    for (uint64_t left = columns; left; left &= left - 1)
        if (!matches_hash(image, __builtin_ctzll(left)))
            return false;

    for (uint64_t left = columns; left; left &= left - 1)
        memset(image->panes[__builtin_ctzll(left)].states,
               BLOCK_WANTED | BLOCK_GOOD | (computed ? BLOCK_COMPUTED : 0), image->blocks);
    return true;
}

bool shortcut_finish(struct shortcut *shortcut)
{
    struct image *image = shortcut->image;
    const struct plan *plan = shortcut->plan;

    bool read = shortcut->reading && reading_finish(shortcut->reading, &image->costs.read);
    shortcut->reading = NULL;
    if (!read || (plan && plan_run(plan, shortcut->symbols, image->symbol_bytes) < 0))
        return false;
    if (!shortcut_accept(image, shortcut->wanted, plan))
        return false;
    if (plan)
        recover_charge(image, plan);
    return true;
}
