#include "fs/data/chunks.h"

/* Enough to keep a few requests queued at each disk of a wide pool. */
#define MOST_LOADERS 32

/* What a chunk takes beside its blocks, so that tiny ones cannot be numberless. */
#define OVERHEAD (8 * KIB)

/* A holder that is over its share has this long to read a chunk, before others may take its place.
 */
#define GRACE (2 * SECOND)

struct chunk {
    uint64_t id;           /* its stripe's */
    struct stripe *stripe; /* held while the chunk is loading, and NULL afterwards (invariant 1) */
    struct excerpt *excerpt; /* NULL while loading, or if memory was short */
    size_t bytes, unread;
    unsigned users;
    int disk; /* as in its order */
    bool kept, queued;
    struct holder *holder;
    uint64_t until, last_use;

    struct chunk *sibling; /* the next of its stripe */
    TAILQ_ENTRY(chunk) by_use;
    LIST_ENTRY(chunk) by_holder;
    TAILQ_ENTRY(chunk) in_queue;

    size_t count;
    struct stripe_range ranges[];
};

struct chunks {
    struct reader *reader;
    struct service expiry;

    struct lock lock; /* for all that follows, and for every holder */
    pthread_cond_t loaded;
    struct table by_stripe;
    TAILQ_HEAD(, chunk) by_use; /* the first is the first to go */
    TAILQ_HEAD(, chunk) queue;  /* those that no loader has taken yet */
    struct node_set busy_disks;
    size_t bytes;
    uint64_t last_use;
    struct loader {
        struct job job;
        struct chunks *chunks; /* NULL while idle */
    } loaders[MOST_LOADERS];
};

struct chunks *chunks_new(struct reader *reader)
{
    struct chunks *chunks = calloc(1, sizeof *chunks);
    if (!chunks)
        return NULL;

    chunks->reader = reader;
    lock_init(&chunks->lock, LOCK_CHUNKS);
    pthread_cond_init(&chunks->loaded, NULL);
    TAILQ_INIT(&chunks->by_use);
    TAILQ_INIT(&chunks->queue);
    return chunks;
}

static void set_holder(struct chunk *chunk, struct holder *holder)
{
    if (chunk->holder) {
        assert(chunk->holder->bytes >= chunk->bytes);
        chunk->holder->bytes -= chunk->bytes;
        LIST_REMOVE(chunk, by_holder);
    }
    chunk->holder = holder;
    if (holder) {
        holder->bytes += chunk->bytes;
        LIST_INSERT_HEAD(&holder->chunks, chunk, by_holder);
    }
}

static bool is_busy(const struct chunk *chunk)
{
    return chunk->stripe || chunk->users;
}

static void drop(struct chunks *chunks, struct chunk *chunk)
{
    struct table_entry *entry = table_find(&chunks->by_stripe, chunk->id);
    struct chunk *first = entry->value, **link = &first;

    assert(!is_busy(chunk));
    while (*link != chunk)
        link = &(*link)->sibling;
    *link = chunk->sibling;
    if (!(entry->value = first))
        table_remove(&chunks->by_stripe, entry);

    set_holder(chunk, NULL);
    TAILQ_REMOVE(&chunks->by_use, chunk, by_use);
    chunks->bytes -= chunk->bytes + OVERHEAD;
    excerpt_free(chunk->excerpt);
    free(chunk);
}

/* At once, so that a stream goes round in a little memory that stays warm. */
static void drop_if_spent(struct chunks *chunks, struct chunk *chunk)
{
    if (!chunk->unread && !chunk->holder && !chunk->kept && !is_busy(chunk))
        drop(chunks, chunk);
}

static bool is_loading_any(const struct chunks *chunks)
{
    for (unsigned i = 0; i < MOST_LOADERS; i++)
        if (chunks->loaders[i].chunks)
            return true;
    return false;
}

void chunks_expire(struct chunks *chunks, uint64_t unused_since)
{
    lock_take(&chunks->lock);
    struct chunk *chunk = chunks->last_use <= unused_since ? TAILQ_FIRST(&chunks->by_use) : NULL;
    for (struct chunk *next; chunk; chunk = next) {
        next = TAILQ_NEXT(chunk, by_use);
        if (!is_busy(chunk))
            drop(chunks, chunk);
    }
    lock_release(&chunks->lock);
}

/*
 * The kernel cannot take this memory back, and a pool may be idle for weeks. Fetching all of it
 * again takes a second or so, which is nothing beside so long a pause.
 */
static uint64_t expire_when_idle(void *chunks)
{
    chunks_expire(chunks, excess(clock_now(), CHUNKS_IDLE));
    return CHUNKS_IDLE / 10;
}

int chunks_start(struct chunks *chunks)
{
    return service_start(&chunks->expiry, "mendfs-expire", expire_when_idle, chunks);
}

void chunks_free(struct chunks *chunks)
{
    if (!chunks)
        return;

    service_stop(&chunks->expiry);
    lock_take(&chunks->lock);
    while (is_loading_any(chunks))
        lock_wait(&chunks->loaded, &chunks->lock);
    lock_release(&chunks->lock);

    chunks_expire(chunks, NEVER);
    assert(chunks->bytes == 0);
    table_clear(&chunks->by_stripe);
    free(chunks);
}

size_t chunks_bytes(struct chunks *chunks)
{
    lock_take(&chunks->lock);
    size_t bytes = chunks->bytes;
    lock_release(&chunks->lock);
    return bytes;
}

/* The first of its ranges that ends after `position`, or NULL. */
static const struct stripe_range *range_from(const struct chunk *chunk, uint32_t position)
{
    size_t low = 0, high = chunk->count;

    while (low < high) {
        size_t middle = (low + high) / 2;
        if (chunk->ranges[middle].end <= position)
            low = middle + 1;
        else
            high = middle;
    }
    return low < chunk->count ? &chunk->ranges[low] : NULL;
}

/* Cuts the piece to what that chunk has of its start, or with NULL to what no chunk has. */
static struct chunk *find(struct chunks *chunks, struct piece *piece)
{
    uint32_t absent = piece->length;

    for (struct chunk *chunk = table_get(&chunks->by_stripe, piece->stripe); chunk;
         chunk = chunk->sibling) {
        const struct stripe_range *range = range_from(chunk, piece->position);
        if (range && range->start <= piece->position) {
            piece->length = MIN(piece->length, range->end - piece->position);
            return chunk;
        }
        if (range)
            absent = MIN(absent, range->start - piece->position);
    }
    piece->length = absent;
    return NULL;
}

static unsigned presence_of(const struct chunk *chunk)
{
    if (!chunk)
        return CHUNK_ABSENT;
    return (chunk->stripe ? CHUNK_LOADING : 0) | (chunk->kept ? CHUNK_KEPT : 0);
}

unsigned chunks_adopt(struct chunks *chunks, struct piece *piece, const struct claim *claim,
                      uint64_t offset)
{
    lock_take(&chunks->lock);
    struct chunk *chunk = find(chunks, piece);
    if (chunk && claim->holder && !chunk->holder && !chunk->kept) {
        set_holder(chunk, claim->holder);
        chunk->until = 0;
    }
    if (chunk && claim->holder && chunk->holder == claim->holder)
        chunk->until = MAX(chunk->until, offset + piece->length);
    unsigned presence = presence_of(chunk);
    lock_release(&chunks->lock);
    return presence;
}

unsigned chunks_find(struct chunks *chunks, struct piece *piece)
{
    return chunks_adopt(chunks, piece, &(struct claim){0}, 0);
}

/* A holder that keeps reading, and keeps to its share, never loses a chunk. So nobody thrashes. */
static bool gives_way(const struct chunk *chunk, const struct claim *claim, uint64_t now)
{
    const struct holder *holder = chunk->holder;

    if (is_busy(chunk))
        return false;
    if (!holder)
        return true;
    if (holder == claim->holder)
        return false;
    return now > holder->last_use + HOLDER_PAUSE ||
           (claim->holder && holder->bytes > claim->share && now > chunk->last_use + GRACE);
}

size_t chunks_room(struct chunks *chunks, const struct claim *claim)
{
    uint64_t now = clock_now();

    lock_take(&chunks->lock);
    size_t due = claim->holder ? excess(claim->share, claim->holder->bytes) : CHUNKS_BYTES;
    size_t room = CHUNKS_BYTES - chunks->bytes;
    for (const struct chunk *chunk = TAILQ_FIRST(&chunks->by_use); chunk && room < due;
         chunk = TAILQ_NEXT(chunk, by_use))
        room += gives_way(chunk, claim, now) ? chunk->bytes : 0;
    lock_release(&chunks->lock);
    return MIN(room, due);
}

/* What nobody is waiting to read goes first, however long the others have waited. */
static bool make_room(struct chunks *chunks, size_t bytes, const struct claim *claim)
{
    uint64_t now = clock_now();

    for (int held = 0; held < 2; held++) {
        for (struct chunk *chunk = TAILQ_FIRST(&chunks->by_use), *next;
             chunk && chunks->bytes + bytes > CHUNKS_BYTES; chunk = next) {
            next = TAILQ_NEXT(chunk, by_use);
            if ((held || !chunk->holder) && gives_way(chunk, claim, now))
                drop(chunks, chunk);
        }
    }
    return chunks->bytes + bytes <= CHUNKS_BYTES;
}

/* But for the padding between files. What has been read is in the kernel's cache. */
static bool is_nearly_read(const struct chunk *chunk)
{
    return chunk->unread <= chunk->bytes / 32;
}

static void note_use(struct chunks *chunks, struct chunk *chunk)
{
    chunks->last_use = chunk->last_use = clock_now();
    TAILQ_REMOVE(&chunks->by_use, chunk, by_use);
    if (chunk->kept && is_nearly_read(chunk))
        TAILQ_INSERT_HEAD(&chunks->by_use, chunk, by_use);
    else
        TAILQ_INSERT_TAIL(&chunks->by_use, chunk, by_use);
}

/*
 * A hard disk gets one long read at a time. Given two, it would go back and forth between their
 * parts. And whoever needs a single block of it waits for one column at most.
 */
static bool may_load(const struct chunks *chunks, const struct chunk *chunk)
{
    return chunk->disk < 0 || !bitset_has(chunks->busy_disks.bits, chunk->disk);
}

static struct chunk *dequeue(struct chunks *chunks)
{
    struct chunk *chunk = TAILQ_FIRST(&chunks->queue);

    while (chunk && !may_load(chunks, chunk))
        chunk = TAILQ_NEXT(chunk, in_queue);
    if (!chunk)
        return NULL;
    TAILQ_REMOVE(&chunks->queue, chunk, in_queue);
    chunk->queued = false;
    if (chunk->disk >= 0)
        bitset_add(chunks->busy_disks.bits, chunk->disk);
    return chunk;
}

/* A chunk that is needed now goes before those that are merely ahead, and after others like it. */
static void hasten(struct chunks *chunks, struct chunk *chunk)
{
    struct chunk *first = TAILQ_FIRST(&chunks->queue);

    while (first != chunk && first->users)
        first = TAILQ_NEXT(first, in_queue);
    if (first == chunk)
        return;
    TAILQ_REMOVE(&chunks->queue, chunk, in_queue);
    TAILQ_INSERT_BEFORE(first, chunk, in_queue);
}

static void load_queued(void *argument)
{
    struct loader *loader = argument;
    struct chunks *chunks = loader->chunks;

    lock_take(&chunks->lock);
    for (struct chunk *chunk; (chunk = dequeue(chunks));) {
        lock_release(&chunks->lock);
        struct excerpt *excerpt =
            reader_load(chunks->reader, chunk->stripe, chunk->ranges, chunk->count);
        stripe_release(chunk->stripe);

        lock_take(&chunks->lock);
        if (chunk->disk >= 0)
            bitset_remove(chunks->busy_disks.bits, chunk->disk);
        chunk->excerpt = excerpt;
        chunk->stripe = NULL;
        note_use(chunks, chunk);
        pthread_cond_broadcast(&chunks->loaded);
    }
    loader->chunks = NULL;
    pthread_cond_broadcast(&chunks->loaded);
    lock_release(&chunks->lock);
}

/* Returns a loader that the caller has to start, unless one that is at work will come to the chunk.
 */
static struct loader *enqueue(struct chunks *chunks, struct chunk *chunk)
{
    TAILQ_INSERT_TAIL(&chunks->queue, chunk, in_queue);
    chunk->queued = true;
    if (!may_load(chunks, chunk))
        return NULL;
    for (unsigned i = 0; i < MOST_LOADERS; i++) {
        struct loader *loader = &chunks->loaders[i];
        if (!loader->chunks) {
            *loader = (struct loader){{.run = load_queued, .argument = loader}, chunks};
            return loader;
        }
    }
    return NULL;
}

static struct chunk *chunk_new(const struct order *order, bool kept)
{
    size_t count = order->ranges.count;
    struct chunk *chunk = calloc(1, sizeof *chunk + count * sizeof *chunk->ranges);
    if (!chunk)
        return NULL;

    chunk->id = order->stripe->id;
    chunk->stripe = stripe_hold(order->stripe);
    chunk->unread = order->needed;
    chunk->kept = kept;
    chunk->disk = order->disk;
    chunk->until = order->until;
    for (; chunk->count < count; chunk->count++) {
        struct stripe_range range = chunk->ranges[chunk->count] = order->ranges.items[chunk->count];
        chunk->bytes += round_up(range.end, BLOCK_BYTES) - round_down(range.start, BLOCK_BYTES);
    }
    return chunk;
}

static bool admit(struct chunks *chunks, struct chunk *chunk, const struct claim *claim)
{
    if (!make_room(chunks, chunk->bytes + OVERHEAD, claim))
        return false;
    struct table_entry *entry = table_insert(&chunks->by_stripe, chunk->id);
    if (!entry)
        return false;

    chunk->sibling = entry->value;
    entry->value = chunk;
    set_holder(chunk, claim->holder);
    TAILQ_INSERT_TAIL(&chunks->by_use, chunk, by_use);
    chunks->bytes += chunk->bytes + OVERHEAD;
    assert(chunks->bytes <= CHUNKS_BYTES); /* invariant 9 */
    return true;
}

void chunks_order(struct chunks *chunks, const struct order *order, const struct claim *claim)
{
    struct chunk *chunk = chunk_new(order, claim->kept);
    if (!chunk)
        return;

    lock_take(&chunks->lock);
    bool admitted = admit(chunks, chunk, claim);
    struct loader *loader = admitted ? enqueue(chunks, chunk) : NULL;
    lock_release(&chunks->lock);

    if (loader)
        background_run(&loader->job);
    if (!admitted) {
        stripe_release(chunk->stripe);
        free(chunk);
    }
}

/* Small files that were read in order, to the last, are done with as a stream's bytes are. */
static void note_read(struct chunk *chunk, struct piece piece)
{
    uint32_t left = chunk->ranges[chunk->count - 1].end - (piece.position + piece.length);

    chunk->unread = excess(chunk->unread, piece.length);
    if (chunk->kept && left < BLOCK_BYTES && is_nearly_read(chunk)) {
        chunk->kept = false;
        chunk->unread = 0;
    }
}

/* Cuts the piece as find() does. An excerpt has only verified bytes (invariant 4). */
static bool copy(struct chunks *chunks, struct piece *piece, uint8_t *out)
{
    lock_take(&chunks->lock);
    struct chunk *chunk = find(chunks, piece);
    if (!chunk) {
        lock_release(&chunks->lock);
        return false;
    }
    chunk->users++;
    if (chunk->queued)
        hasten(chunks, chunk);
    while (chunk->stripe)
        lock_wait(&chunks->loaded, &chunks->lock);
    lock_release(&chunks->lock);

    bool copied =
        chunk->excerpt && excerpt_copy(chunk->excerpt, piece->position, piece->length, out) == 0;

    lock_take(&chunks->lock);
    chunk->users--;
    note_read(chunk, *piece);
    note_use(chunks, chunk);
    drop_if_spent(chunks, chunk);
    lock_release(&chunks->lock);
    return copied;
}

int chunks_read(struct chunks *chunks, struct stripe *stripe, struct piece piece, uint8_t *out)
{
    assert(piece.stripe == stripe->id);
    if (stripe->memory)
        return reader_read(chunks->reader, stripe, piece.position, piece.length, out);

    while (piece.length) {
        struct piece part = piece;
        int result = copy(chunks, &part, out)
                         ? 0
                         : reader_read(chunks->reader, stripe, part.position, part.length, out);
        if (result < 0)
            return result;
        piece.position += part.length;
        piece.length -= part.length;
        out += part.length;
    }
    return 0;
}

void chunks_pass(struct chunks *chunks, struct holder *holder, uint64_t offset)
{
    lock_take(&chunks->lock);
    holder->last_use = clock_now();
    for (struct chunk *chunk = LIST_FIRST(&holder->chunks), *next; chunk; chunk = next) {
        next = LIST_NEXT(chunk, by_holder);
        if (chunk->until <= offset) {
            set_holder(chunk, NULL);
            drop_if_spent(chunks, chunk);
        }
    }
    lock_release(&chunks->lock);
}
