#include "fs/data/cargo.h"

#include "base/lock.h"
#include "base/parallel.h"
#include "fs/deletion.h"

/* A read stays within one such part of a stripe. */
#define WINDOW_BYTES (4 * MIB)

/* A hard disk reads past this much in about the time of a seek. */
#define LONGEST_GAP MIB

/* A window lies on one disk or two, so it takes several reads at once to keep a pool busy. */
#define MOST_READERS 4

#define PICK_BATCH 1024   /* extents, for each hold of the catalog's lock */
#define REPOINT_BATCH 256 /* parcels, in one transaction */

static void drop_front(struct parcel *parcel, uint32_t length)
{
    assert(length <= parcel->extent.piece.length);
    parcel->extent.offset += length;
    parcel->extent.piece.position += length;
    parcel->extent.piece.length -= length;
    parcel->at += length;
}

void cargo_free(struct cargo *cargo)
{
    free(cargo->parcels.items);
    free(cargo->unfinished.items);
    *cargo = (struct cargo){.pool = cargo->pool};
}

/* Leaves the first `kept` extents of the list. */
static int pick_batch(struct catalog *catalog, struct piece from, size_t most, size_t kept,
                      extent_list *out)
{
    out->count = kept;
    return extents_of_stripe(catalog, from.stripe, from.position, UINT32_MAX, most, out);
}

int cargo_pick_stripe(struct pool *pool, uint64_t stripe, uint32_t *start, size_t most,
                      extent_list *out)
{
    struct catalog *catalog = pool_catalog(pool);

    while (most) {
        struct piece from = {.stripe = stripe, .position = *start};
        size_t kept = out->count;
        int result =
            CATALOG_LOCKED(catalog, pick_batch(catalog, from, MIN(most, PICK_BATCH), kept, out));
        if (result < 0 || out->count == kept)
            return result;

        *start = piece_end(&out->items[out->count - 1].piece);
        most = excess(most, out->count - kept);
    }
    return 0;
}

int cargo_add(struct cargo *cargo, struct extent extent, uint64_t group)
{
    struct parcel rest = {.extent = extent, .group = group};

    while (rest.extent.piece.length) {
        struct parcel parcel = rest;
        struct piece *piece = &parcel.extent.piece;
        piece->length = MIN(piece->length, WINDOW_BYTES - piece->position % WINDOW_BYTES);
        if (array_push(&cargo->parcels, parcel) < 0)
            return -ENOMEM;
        cargo->bytes += piece->length;
        drop_front(&rest, piece->length);
    }
    return 0;
}

int cargo_place(struct cargo *cargo, struct extent extent, uint32_t at)
{
    cargo->bytes += extent.piece.length;
    return array_push(&cargo->parcels,
                      (struct parcel){.extent = extent, .at = at, .gathered = true});
}

static int by_source(const void *left, const void *right)
{
    const struct extent *a = &((const struct parcel *)left)->extent;
    const struct extent *b = &((const struct parcel *)right)->extent;

    return ORDER(a->piece.stripe, b->piece.stripe)
               ?: ORDER(a->piece.position, b->piece.position) ?: ORDER(a->inode, b->inode);
}

static int by_file(const void *left, const void *right)
{
    const struct parcel *a = left, *b = right;

    return ORDER(a->group, b->group)
               ?: ORDER(a->extent.inode, b->extent.inode)
                      ?: ORDER(a->extent.offset, b->extent.offset);
}

/* Whole blocks go first, where they stay aligned with no padding. */
static int by_layout(const void *left, const void *right)
{
    const struct parcel *a = left, *b = right;

    return ORDER(a->ragged, b->ragged) ?: ORDER(a->rank, b->rank) ?: by_file(a, b);
}

static int by_place_in_copy(const void *left, const void *right)
{
    return ORDER(((const struct parcel *)left)->at, ((const struct parcel *)right)->at);
}

static void sort(struct cargo *cargo, int (*compare)(const void *, const void *))
{
    if (cargo->parcels.count)
        qsort(cargo->parcels.items, cargo->parcels.count, sizeof *cargo->parcels.items, compare);
}

/* Leaves shared bytes to the first of their owners, and numbers the parcels as they lie. */
static void drop_repeats(struct cargo *cargo)
{
    struct parcel *parcels = cargo->parcels.items;
    size_t kept = 0;

    sort(cargo, by_source);
    for (size_t i = 0; i < cargo->parcels.count; i++) {
        struct parcel parcel = parcels[i];
        const struct piece *piece = &parcel.extent.piece;
        const struct piece *last = kept ? &parcels[kept - 1].extent.piece : NULL;
        if (last && last->stripe == piece->stripe)
            drop_front(&parcel, MIN(excess(piece_end(last), piece->position), piece->length));
        parcel.rank = kept;
        if (piece->length)
            parcels[kept++] = parcel;
    }
    cargo->parcels.count = kept;
}

/* Gives all parcels of the first group the lowest rank among them. Returns where the group ends. */
static struct parcel *rank_group(struct parcel *first, const struct parcel *end)
{
    struct parcel *past = first;
    uint32_t rank = first->rank;

    for (; past < end && past->group == first->group; past++)
        rank = MIN(rank, past->rank);
    for (; first < past; first++)
        first->rank = rank;
    return past;
}

/* The same for whether the first unbroken run of a file is ragged. */
static struct parcel *judge_run(struct parcel *first, const struct parcel *end)
{
    struct parcel *past = first + 1;

    while (past < end && past->extent.inode == first->extent.inode &&
           past->extent.offset == extent_end(&past[-1].extent))
        past++;
    bool ragged = (first->extent.offset | extent_end(&past[-1].extent)) % BLOCK_BYTES;
    for (; first < past; first++)
        first->ragged = ragged;
    return past;
}

void cargo_arrange(struct cargo *cargo)
{
    drop_repeats(cargo);
    cargo->bytes = 0;
    if (!cargo->parcels.count)
        return;

    struct parcel *parcels = cargo->parcels.items, *end = parcels + cargo->parcels.count;
    sort(cargo, by_file);
    for (struct parcel *parcel = parcels; parcel < end;)
        parcel = rank_group(parcel, end);
    for (struct parcel *parcel = parcels; parcel < end;)
        parcel = judge_run(parcel, end);

    sort(cargo, by_layout);
    for (struct parcel *parcel = parcels; parcel < end; parcel++) {
        parcel->at = cargo->bytes;
        cargo->bytes += parcel->extent.piece.length;
    }
}

/* The stripe is held only for the read, since storing the copy may wait for it to be freed. */
static int read_piece(struct pool *pool, struct piece piece, uint8_t *out)
{
    struct stripe *stripe;
    int result = stripes_fetch(pool_stripes(pool), piece.stripe, &stripe);
    if (result < 0)
        return result;

    result = reader_read(pool_reader(pool), stripe, piece.position, piece.length, out);
    stripe_release(stripe);
    return result;
}

/* A stage needs no window, and no other thread. */
static void gather_from_memory(struct cargo *cargo, uint8_t *copy)
{
    struct stripe *stripe = NULL;

    for (size_t i = 0; i < cargo->parcels.count; i++) {
        struct parcel *parcel = &cargo->parcels.items[i];
        const struct piece *piece = &parcel->extent.piece;
        if (i == 0 || piece->stripe != parcel[-1].extent.piece.stripe) {
            stripe_release(stripe);
            if (stripes_fetch(pool_stripes(cargo->pool), piece->stripe, &stripe) < 0)
                stripe = NULL;
        }
        parcel->gathered =
            stripe && stripe->memory && !stripe->frames && piece_end(piece) <= stripe->length;
        if (parcel->gathered)
            memcpy(copy + parcel->at, stripe->memory->data + piece->position, piece->length);
    }
    stripe_release(stripe);
}

/* Threads that take turns at the spans of a cargo. What they fail to read is left ungathered. */
struct gathering {
    struct cargo *cargo;
    uint8_t *copy;

    struct lock lock;
    size_t next;
};

/* Parcels that one read fetches. */
struct span {
    struct parcel *parcels;
    size_t count;
    struct piece piece;
};

static bool can_join(const struct piece *span, const struct piece *next)
{
    return next->stripe == span->stripe && next->position - piece_end(span) <= LONGEST_GAP &&
           next->position / WINDOW_BYTES == span->position / WINDOW_BYTES;
}

/* The first span from the parcel `*next` on, which is moved past it. It is empty at the end. */
static struct span find_span(const struct cargo *cargo, size_t *next)
{
    struct span span = {0};

    for (; *next < cargo->parcels.count; ++*next) {
        struct parcel *parcel = &cargo->parcels.items[*next];
        const struct piece *piece = &parcel->extent.piece;
        if (span.count && !can_join(&span.piece, piece))
            break;
        if (!span.count && parcel->gathered)
            continue;
        if (!span.count)
            span = (struct span){parcel, 0, *piece};
        span.count++;
        span.piece.length = piece_end(piece) - span.piece.position;
    }
    return span;
}

static void read_span(const struct gathering *gathering, const struct span *span)
{
    struct pool *pool = gathering->cargo->pool;
    if (span->count == 1) {
        uint8_t *out = gathering->copy + span->parcels->at;
        span->parcels->gathered = read_piece(pool, span->piece, out) == 0;
        return;
    }

    struct buffer *window = buffer_new(WINDOW_BYTES);
    bool read = window && read_piece(pool, span->piece, window->data) == 0;
    for (struct parcel *parcel = span->parcels; read && parcel < span->parcels + span->count;
         parcel++) {
        const struct piece *piece = &parcel->extent.piece;
        memcpy(gathering->copy + parcel->at,
               window->data + (piece->position - span->piece.position), piece->length);
        parcel->gathered = true;
    }
    buffer_release(window);
}

static void read_spans(void *context, size_t reader)
{
    struct gathering *gathering = context;

    (void)reader;
    for (;;) {
        lock_take(&gathering->lock);
        struct span span = find_span(gathering->cargo, &gathering->next);
        lock_release(&gathering->lock);
        if (!span.count)
            return;
        read_span(gathering, &span);
    }
}

static void gather_from_disks(struct gathering *gathering)
{
    unsigned spans = 0;

    for (size_t next = 0; spans < MOST_READERS && find_span(gathering->cargo, &next).count;)
        spans++;
    parallel_each(spans, read_spans, gathering);
}

/*
 * Reads a parcel in steps that shrink to a block wherever there is damage, and adds a new parcel
 * for each that succeeds. Returns how many bytes are left behind.
 */
static int64_t salvage(struct cargo *cargo, struct parcel rest, uint8_t *copy)
{
    uint32_t step = WINDOW_BYTES, unreadable = 0;

    while (rest.extent.piece.length) {
        struct parcel part = rest;
        struct piece *piece = &part.extent.piece;
        piece->length = MIN(piece->length, step - piece->position % BLOCK_BYTES);

        int result = read_piece(cargo->pool, *piece, copy + part.at);
        if (result == -EIO && step > BLOCK_BYTES) {
            step /= 2;
            continue;
        }
        if (result == -ENOENT) /* nothing refers to the stripe any more */
            break;
        if (result == 0) {
            part.gathered = true;
            result = array_push(&cargo->parcels, part);
            step = MIN(2 * step, WINDOW_BYTES);
        }
        if (result < 0 && result != -EIO)
            return result;
        unreadable += result == -EIO ? piece->length : 0;
        drop_front(&rest, piece->length);
    }
    return unreadable;
}

int64_t cargo_gather(struct cargo *cargo, uint8_t *copy)
{
    int64_t unreadable = 0;
    size_t kept = 0;

    sort(cargo, by_source);
    gather_from_memory(cargo, copy);
    gather_from_disks(
        &(struct gathering){.cargo = cargo, .copy = copy, .lock = LOCK_INITIALIZER(LOCK_READING)});

    for (size_t i = 0; i < cargo->parcels.count; i++) {
        struct parcel parcel = cargo->parcels.items[i];
        int64_t left = parcel.gathered ? 0 : salvage(cargo, parcel, copy);
        if (left < 0)
            return left;
        unreadable += left;
        if (parcel.gathered)
            cargo->parcels.items[kept++] = parcel;
    }
    cargo->parcels.count = kept;
    sort(cargo, by_place_in_copy);
    return unreadable;
}

struct load cargo_next_load(const struct cargo *cargo, uint32_t most)
{
    if (cargo->next == cargo->parcels.count)
        return (struct load){0};

    const struct parcel *first = &cargo->parcels.items[cargo->next], *last = first;
    const struct parcel *end = cargo->parcels.items + cargo->parcels.count;
    uint32_t length = first->extent.piece.length;
    while (length < most && last + 1 < end && last[1].at == first->at + length &&
           last[1].ragged == first->ragged)
        length += (++last)->extent.piece.length;
    length = MIN(length, most);

    /* A large file is worth its padding even if it ends within a block. Small ones are not. */
    bool large = length == most && last->extent.inode == first->extent.inode;
    bool aligned = (first->extent.offset | length) % BLOCK_BYTES == 0 && (!first->ragged || large);
    return (struct load){first->at, length, aligned};
}

/*
 * Within a transaction. Returns how many bytes it has repointed. `last` is left with `resumed` set
 * if the last of them have owners still to come.
 */
static int repoint_batch(const struct cargo *cargo, struct piece to, struct relocation *last)
{
    size_t budget = STEP_BUDGET;
    size_t most = MAX(REPOINT_BATCH >> MIN(catalog_misses(pool_catalog(cargo->pool)), 8), 1);
    uint32_t length = to.length;

    for (size_t i = cargo->next; i < cargo->next + most && to.length && budget; i++) {
        assert(i < cargo->parcels.count && cargo->parcels.items[i].gathered);
        struct piece from = cargo->parcels.items[i].extent.piece;
        from.length = MIN(from.length, to.length);

        *last = (struct relocation){.from = from, .to = to};
        int result = extents_relocate(pool_stripes(cargo->pool), last, &budget);
        if (result < 0)
            return result;
        to.position += from.length;
        to.length -= from.length;
    }
    return (int)(length - to.length);
}

static void pass_over(struct cargo *cargo, uint32_t length)
{
    while (length) {
        struct parcel *parcel = &cargo->parcels.items[cargo->next];
        uint32_t step = MIN(length, parcel->extent.piece.length);
        drop_front(parcel, step);
        cargo->next += parcel->extent.piece.length == 0;
        length -= step;
    }
}

int cargo_repoint(struct cargo *cargo, struct piece to)
{
    for (;; deletion_give_way()) {
        struct relocation last = {0};
        int length = 0;
        int result =
            POOL_CHANGE(cargo->pool, INTENT_SHRINK, length = repoint_batch(cargo, to, &last));
        if (result >= 0 && last.resumed)
            result = array_push(&cargo->unfinished, last);
        if (result < 0)
            return result;

        pass_over(cargo, length);
        to.position += length;
        to.length -= length;
        if (!to.length)
            return 0;
    }
}

int cargo_finish_step(struct cargo *cargo)
{
    struct relocation *last = &cargo->unfinished.items[cargo->unfinished.count - 1];

    deletion_give_way();
    int result =
        POOL_CHANGE(cargo->pool, INTENT_SHRINK,
                    extents_relocate(pool_stripes(cargo->pool), last, &(size_t){STEP_BUDGET}));
    cargo->unfinished.count -= result == 0;
    return MIN(result, 0);
}
