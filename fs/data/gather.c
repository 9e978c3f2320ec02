#include "fs/data/gather.h"

/* A smaller chunk would cost more in waking a thread than in being read. */
#define LEAST_UNIT (2 * MIB)

/* Flash is not what a reader waits for, but the processors are. So it gets fewer, larger chunks. */
#define FLASH_UNIT (16 * MIB)

/* Of plain bytes. Each chunk is decoded by one thread, and several should be at work. */
#define FRAMED_UNIT_ON_FLASH (4 * MIB)
#define FRAMED_UNIT_ON_DISKS (8 * MIB)

/* A chunk that spans more takes a hard disk longer than the seek to it. */
#define LONG_SPAN (768 * KIB)

/* The most stripes that one call visits. Each is held, and costs a seek. */
#define MOST_STRIPES 256

/*
 * To compute a lost column takes the others, and only if they are fetched with it does each byte
 * serve both ends. All the plain bytes of a framed stripe would take too much memory for that.
 */
bool gather_wants_whole(const struct stripe *stripe)
{
    return !stripe->frames && image_would_compute(stripe);
}

/* A column is one request to one hard disk, so no chunk waits for two. */
uint32_t gather_unit(const struct stripe *stripe)
{
    uint32_t whole = stripe_stored_at(stripe, stripe->symbol_bytes * stripe->codec->shape->data);
    if (gather_wants_whole(stripe))
        return whole;
    if (stripe->frames)
        return stripe_is_on_disks(stripe) ? FRAMED_UNIT_ON_DISKS : FRAMED_UNIT_ON_FLASH;

    uint32_t least = stripe_is_on_disks(stripe) ? LEAST_UNIT : FLASH_UNIT;
    return MIN(stripe_stored_at(stripe, round_up(least, stripe_column_bytes(stripe))), whole);
}

bool stripe_is_on_disks(const struct stripe *stripe)
{
    return roster_node(stripe->roster, stripe->columns[0].place.node).rotating;
}

static int by_address(const void *left, const void *right)
{
    const struct piece *a = &((const struct extent *)left)->piece;
    const struct piece *b = &((const struct extent *)right)->piece;

    if (a->stripe != b->stripe)
        return a->stripe < b->stripe ? -1 : 1;
    return (a->position > b->position) - (a->position < b->position);
}

/* Whether sorted extents, with the gaps that would be read past, fit. */
static bool fit(const struct extent *extents, size_t count, uint32_t gap, size_t room)
{
    uint64_t bytes = 0, end = 0, stripes = 0;

    for (size_t i = 0; i < count; i++) {
        const struct piece *piece = &extents[i].piece;
        bool same = i > 0 && piece->stripe == extents[i - 1].piece.stripe;
        uint64_t start =
            same && piece->position <= end + gap ? end : round_down(piece->position, BLOCK_BYTES);

        end = MAX(start, (uint64_t)piece->position + piece->length);
        bytes += end - start;
        stripes += !same;
    }
    return bytes <= round_up(room, BLOCK_BYTES) + stripes * BLOCK_BYTES && stripes <= MOST_STRIPES;
}

/* The making of one stripe's chunks. */
struct cutting {
    const struct gathering *gathering;
    uint32_t unit;
    bool sparse; /* each range is a chunk of its own */
    struct order order;
};

static unsigned column_at(const struct stripe *stripe, uint32_t position)
{
    const struct codec *codec = stripe->codec;
    unsigned symbol = stripe_encoded_at(stripe, position) / stripe->symbol_bytes;

    return code_data_symbol(codec->code, symbol) / codec->shape->alpha;
}

static int disk_of(const struct order *order)
{
    const struct stripe *stripe = order->stripe;
    struct stripe_range span = frames_stored_range(
        stripe->frames, (struct stripe_range){order->ranges.items[0].start,
                                              order->ranges.items[order->ranges.count - 1].end});
    unsigned column = column_at(stripe, span.start), node = stripe->columns[column].place.node;

    if (span.end - span.start < LONG_SPAN || column_at(stripe, span.end - 1) != column)
        return -1;
    return roster_node(stripe->roster, node).rotating ? (int)node : -1;
}

static void finish_chunk(struct cutting *cutting)
{
    struct order *order = &cutting->order;

    if (!order->ranges.count)
        return;
    order->disk = disk_of(order);
    chunks_order(cutting->gathering->chunks, order, &cutting->gathering->claim);
    order->ranges.count = order->needed = order->until = 0;
}

/* The range lies within one unit, and starts no earlier than the last. */
static void add_range(struct cutting *cutting, struct stripe_range range, uint64_t until)
{
    struct order *order = &cutting->order;
    struct stripe_range *last =
        order->ranges.count ? &order->ranges.items[order->ranges.count - 1] : NULL;
    bool same_unit = last && range.start / cutting->unit == last->start / cutting->unit;

    if (same_unit && range.start <= (uint64_t)last->end + cutting->gathering->gap) {
        last->end = MAX(last->end, range.end);
    } else {
        if (!same_unit || cutting->sparse)
            finish_chunk(cutting);
        if (array_push(&order->ranges, range) < 0)
            return;
    }
    order->needed += range.end - range.start;
    order->until = MAX(order->until, until);
}

static void add_extent(struct cutting *cutting, struct extent extent)
{
    const struct gathering *gathering = cutting->gathering;
    uint32_t start = extent.piece.position;
    uint32_t end = MIN(start + extent.piece.length, cutting->order.stripe->length);

    for (struct piece part; start < end; start += part.length, extent.offset += part.length) {
        part = (struct piece){extent.piece.stripe, start,
                              MIN(end - start, cutting->unit - start % cutting->unit)};
        if (chunks_adopt(gathering->chunks, &part, &gathering->claim, extent.offset) & CHUNK_ABSENT)
            add_range(cutting, (struct stripe_range){start, start + part.length},
                      extent.offset + part.length);
    }
}

static void gather_stripe(const struct gathering *gathering, struct stripe *stripe,
                          const struct extent *extents, size_t count)
{
    struct cutting cutting = {gathering, gather_unit(stripe), .order.stripe = stripe};
    uint64_t bytes = 0;

    /*
     * A lost byte may need one from every data symbol. So less than a symbol in all is cheaper to
     * compute range by range, each in a narrow window, than from the whole stripe.
     */
    for (size_t i = 0; i < count; i++)
        bytes += extents[i].piece.length;
    if (bytes < stripe->symbol_bytes && stripe->symbol_bytes % BLOCK_BYTES == 0 &&
        gather_wants_whole(stripe)) {
        cutting.unit = stripe_stored_at(stripe, stripe->symbol_bytes);
        cutting.sparse = true;
    }
    for (size_t i = 0; i < count; i++)
        add_extent(&cutting, extents[i]);
    finish_chunk(&cutting);
    free(cutting.order.ranges.items);
}

size_t gather(const struct gathering *gathering, const struct extent *extents, size_t count,
              size_t room)
{
    struct extent *sorted = calloc(count + 1, sizeof *sorted);
    if (!sorted)
        return count;

    for (;; count /= 2) {
        memcpy(sorted, extents, count * sizeof *sorted);
        qsort(sorted, count, sizeof *sorted, by_address);
        if (count <= 1 || fit(sorted, count, gathering->gap, room))
            break;
    }
    for (size_t first = 0, end = 0; first < count; first = end) {
        struct stripe *stripe = NULL;
        while (end < count && sorted[end].piece.stripe == sorted[first].piece.stripe)
            end++;
        if (stripes_fetch(gathering->stripes, sorted[first].piece.stripe, &stripe) < 0)
            continue;
        if (!stripe->memory)
            gather_stripe(gathering, stripe, sorted + first, end - first);
        stripe_release(stripe);
    }
    free(sorted);
    return count;
}
