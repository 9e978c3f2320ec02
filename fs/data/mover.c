#include "fs/data/mover.h"

#define LOAD_BYTES MIB
#define WINDOW_BYTES (4 * MIB)

/* Bytes on their way, back to back. Whole blocks travel apart from the rest, and stay aligned. */
struct load {
    struct buffer *buffer;
    uint32_t used;
    ARRAY(struct piece) sources;
};

struct mover {
    struct pool *pool;
    const struct destination *destination;
    uint32_t limit;
    struct load loads[2]; /* by whether they are aligned */
    struct buffer *window;
    int64_t unreadable;
};

static int repoint(struct stripes *stripes, const struct load *load, const struct append *append)
{
    struct piece to = {0};
    unsigned next = 0;
    int result = 0;

    for (size_t i = 0; result == 0 && i < load->sources.count; i++) {
        for (struct piece from = load->sources.items[i]; result == 0 && from.length;) {
            if (to.length == 0)
                to = append->pieces[next++];
            struct piece part = {from.stripe, from.position, MIN(from.length, to.length)};
            result = extents_relocate(stripes, &part, &to);
            from.position += part.length;
            from.length -= part.length;
            to.position += part.length;
            to.length -= part.length;
        }
    }
    return result;
}

static int deliver(struct mover *mover, bool aligned)
{
    const struct destination *destination = mover->destination;
    struct catalog *catalog = pool_catalog(mover->pool);
    struct load *load = &mover->loads[aligned];
    struct append append;
    if (!load->used)
        return 0;

    int result = pool_admit(mover->pool, INTENT_SHRINK);
    if (result == 0)
        result = destination->append(destination->context, destination->codec, load->buffer->data,
                                     load->used, aligned ? APPEND_ALIGNED : 0, &append);
    if (result < 0)
        return result;

    result = pool_begin(mover->pool, INTENT_SHRINK);
    if (result == 0)
        result = repoint(pool_stripes(mover->pool), load, &append);
    result = catalog_end(catalog, result);
    writer_finish(pool_writer(mover->pool), &append);
    load->used = load->sources.count = 0;
    return result;
}

static int pack(struct mover *mover, struct piece from, bool aligned, const uint8_t *bytes)
{
    struct load *load = &mover->loads[aligned];
    int result = 0;

    while (result == 0 && from.length) {
        struct piece part = {from.stripe, from.position,
                             MIN(from.length, mover->limit - load->used)};
        if ((result = array_push(&load->sources, part)) < 0)
            break;
        memcpy(load->buffer->data + load->used, bytes, part.length);
        load->used += part.length;
        bytes += part.length;
        from.position += part.length;
        from.length -= part.length;
        if (load->used == mover->limit)
            result = deliver(mover, aligned);
    }
    return result;
}

/* The stripe is not held for longer than the read, since packing may wait for it to be freed. */
static int read_window(struct mover *mover, struct piece piece)
{
    struct stripe *stripe;
    int result = stripes_fetch(pool_stripes(mover->pool), piece.stripe, &stripe);
    if (result < 0)
        return result;

    result = reader_read(pool_reader(mover->pool), stripe, piece.position, piece.length,
                         mover->window->data, NULL);
    stripe_release(stripe);
    return result;
}

static bool is_aligned(const struct extent *extent)
{
    return (extent->offset | extent->piece.position | extent->piece.length) % BLOCK_BYTES == 0;
}

/* In steps that shrink to a block wherever there is damage. */
static int move_alone(struct mover *mover, const struct extent *extent)
{
    struct piece left = extent->piece;
    uint32_t step = WINDOW_BYTES;

    while (left.length) {
        struct piece part = {left.stripe, left.position,
                             MIN(left.length, step - left.position % BLOCK_BYTES)};
        int result = read_window(mover, part);
        if (result == -EIO && step > BLOCK_BYTES) {
            step /= 2;
            continue;
        }
        if (result == 0) {
            result = pack(mover, part, is_aligned(extent), mover->window->data);
            step = MIN(2 * step, WINDOW_BYTES);
        } else if (result == -EIO) {
            mover->unreadable += part.length;
            result = 0;
        }
        if (result < 0)
            return result == -ENOENT ? 0 : result;
        left.position += part.length;
        left.length -= part.length;
    }
    return 0;
}

/* How many extents lie in order within one window of a stripe, which `span` then covers. */
static size_t count_neighbours(const struct extent *extents, size_t count, struct piece *span)
{
    size_t found = 1;

    for (*span = extents->piece; found < count; found++) {
        const struct piece *next = &extents[found].piece;
        if (next->stripe != span->stripe || next->position < span->position + span->length ||
            next->position + next->length - span->position > WINDOW_BYTES)
            break;
        span->length = next->position + next->length - span->position;
    }
    return found;
}

static int move_all(struct mover *mover, const struct extent *extents, size_t count)
{
    int result = 0;

    for (size_t found; result == 0 && count; extents += found, count -= found) {
        struct piece span;
        found = count_neighbours(extents, count, &span);
        bool together = found > 1 && read_window(mover, span) == 0;

        for (const struct extent *extent = extents; result == 0 && extent < extents + found;
             extent++)
            result = together ? pack(mover, extent->piece, is_aligned(extent),
                                     mover->window->data + (extent->piece.position - span.position))
                              : move_alone(mover, extent);
    }
    if (result == 0)
        result = deliver(mover, true);
    return result < 0 ? result : deliver(mover, false);
}

int64_t mover_move(struct pool *pool, const extent_list *extents,
                   const struct destination *destination)
{
    struct mover mover = {
        .pool = pool,
        .destination = destination,
        .limit = MIN(LOAD_BYTES, round_down(destination->codec->capacity, BLOCK_BYTES)),
        .loads = {{.buffer = buffer_new(LOAD_BYTES)}, {.buffer = buffer_new(LOAD_BYTES)}},
        .window = buffer_new(WINDOW_BYTES)};

    int result = mover.window && mover.loads[0].buffer && mover.loads[1].buffer
                     ? move_all(&mover, extents->items, extents->count)
                     : -ENOMEM;
    for (size_t i = 0; i < LENGTH(mover.loads); i++) {
        buffer_release(mover.loads[i].buffer);
        free(mover.loads[i].sources.items);
    }
    buffer_release(mover.window);
    return result < 0 ? result : mover.unreadable;
}
