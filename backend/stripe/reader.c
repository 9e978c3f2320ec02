#include "backend/stripe/reader.h"

#include "backend/stripe/damage.h"
#include "base/clock.h"

#define STREAMS 16
#define CHUNKS 48
#define CHUNK_BUDGET (96 * MIB)
#define LEAST_LEAD (8 * MIB)
#define CHUNK_GRACE (500 * MILLISECOND) /* unread data is not pushed out sooner */
#define CHUNK_LIFETIME (2 * SECOND)

/* A range of a stripe that has been or is being read ahead. */
struct chunk {
    struct reader *reader;
    uint64_t stripe; /* 0 if the chunk is unused */
    uint32_t start, end, size;
    struct image *image; /* NULL while loading, or after a failure */
    bool loading, drained;
    unsigned users;
    uint64_t last_use;
    struct job job;
};

struct stream {
    uint64_t stripe, file, next_offset;
    uint32_t next; /* where the next read should fall */
    bool at_end;   /* of its stripe */
    uint64_t bytes, reads;
    uint64_t horizon_stripe; /* how far it has been read ahead */
    uint32_t horizon;
    uint64_t last_use;
};

struct reader {
    struct stripes *stripes;
    pthread_mutex_t lock;
    pthread_cond_t loaded;
    struct stream streams[STREAMS];
    struct chunk chunks[CHUNKS];
    size_t chunk_bytes;
};

struct reader *reader_new(struct stripes *stripes)
{
    struct reader *reader = calloc(1, sizeof *reader);
    if (reader) {
        reader->stripes = stripes;
        pthread_mutex_init(&reader->lock, NULL);
        pthread_cond_init(&reader->loaded, NULL);
    }
    return reader;
}

static void chunk_clear(struct reader *reader, struct chunk *chunk)
{
    image_free(chunk->image);
    reader->chunk_bytes -= chunk->size;
    *chunk = (struct chunk){0};
}

void reader_free(struct reader *reader)
{
    if (!reader)
        return;

    pthread_mutex_lock(&reader->lock);
    for (struct chunk *chunk = reader->chunks; chunk < reader->chunks + CHUNKS; chunk++) {
        while (chunk->loading)
            pthread_cond_wait(&reader->loaded, &reader->lock);
        chunk_clear(reader, chunk);
    }
    pthread_mutex_unlock(&reader->lock);
    free(reader);
}

void reader_trim(struct reader *reader)
{
    pthread_mutex_lock(&reader->lock);
    for (struct chunk *chunk = reader->chunks; chunk < reader->chunks + CHUNKS; chunk++)
        if (!chunk->loading && !chunk->users && clock_now() - chunk->last_use > CHUNK_LIFETIME)
            chunk_clear(reader, chunk);
    pthread_mutex_unlock(&reader->lock);
}

/* The image is set even after -EIO, and holds whatever could be had. */
static int obtain(struct stripes *stripes, struct stripe *stripe, uint32_t position,
                  uint32_t length, struct image **image)
{
    int result = image_of_range(stripe, position, length, image);
    if (result < 0)
        return result;

    result = image_obtain(*image);
    if (result == -EIO || (*image)->troubled)
        damage_suspect(stripes, stripe->id, position, length);
    return result;
}

static void load_chunk(void *argument)
{
    struct chunk *chunk = argument;
    struct reader *reader = chunk->reader;
    struct stripe *stripe = NULL;
    struct image *image = NULL;
    uint32_t end = chunk->start;

    if (stripes_fetch(reader->stripes, chunk->stripe, &stripe) == 0 && !stripe->memory)
        end = MAX(MIN(chunk->end, stripe->length), chunk->start);
    if (end > chunk->start)
        obtain(reader->stripes, stripe, chunk->start, end - chunk->start, &image);
    if (image)
        image_trim(image);
    stripe_release(stripe);

    pthread_mutex_lock(&reader->lock);
    chunk->image = image;
    chunk->end = end;
    chunk->drained = !image;
    chunk->loading = false;
    chunk->last_use = clock_now();
    pthread_cond_broadcast(&reader->loaded);
    pthread_mutex_unlock(&reader->lock);
}

static struct chunk *find_chunk(struct reader *reader, uint64_t stripe, uint32_t position)
{
    for (struct chunk *chunk = reader->chunks; chunk < reader->chunks + CHUNKS; chunk++)
        if (chunk->stripe == stripe && position >= chunk->start && position < chunk->end)
            return chunk;
    return NULL;
}

/* With more streams than memory, the later ones go without, rather than all of them thrash. */
static struct chunk *vacant_chunk(struct reader *reader, size_t size)
{
    for (uint64_t now = clock_now();;) {
        struct chunk *vacant = NULL, *oldest = NULL;
        for (struct chunk *chunk = reader->chunks; chunk < reader->chunks + CHUNKS; chunk++) {
            if (!chunk->stripe)
                vacant = chunk;
            else if (!chunk->loading && !chunk->users &&
                     (chunk->drained || now > chunk->last_use + CHUNK_GRACE) &&
                     (!oldest || chunk->last_use < oldest->last_use))
                oldest = chunk;
        }
        /* Chunks that are done with go early, so that their memory is reused while it is warm. */
        bool stale = oldest && oldest->drained && now > oldest->last_use + 2 * MILLISECOND;
        if (vacant && !stale && reader->chunk_bytes + size <= MAX(CHUNK_BUDGET, 2 * size))
            return vacant;
        if (!oldest)
            return NULL;
        chunk_clear(reader, oldest);
    }
}

static bool is_near(uint64_t a, uint64_t b, uint64_t slack)
{
    return (a > b ? a - b : b - a) <= slack;
}

/* The kernel's own read-ahead arrives a little out of order, hence the slack. */
static bool continues(const struct stream *stream, uint64_t stripe, uint32_t position,
                      uint32_t length, const struct read_hint *hint)
{
    uint64_t slack = MAX(4 * (uint64_t)length, 16 * KIB);

    if (stream->stripe == stripe && is_near(stream->next, position, slack))
        return true;
    if (stream->stripe + 1 == stripe && stream->at_end && position <= slack)
        return true;
    return length >= 64 * KIB && stream->file == hint->file && stripe - stream->stripe + 1 <= 2 &&
           is_near(stream->next_offset, hint->offset, slack);
}

static struct stream *follow(struct reader *reader, const struct stripe *stripe, uint32_t position,
                             uint32_t length, const struct read_hint *hint)
{
    struct stream *found = NULL, *oldest = reader->streams;

    for (struct stream *stream = reader->streams; stream < reader->streams + STREAMS; stream++) {
        if (continues(stream, stripe->id, position, length, hint) &&
            (!found || stream->bytes > found->bytes))
            found = stream;
        if (stream->last_use < oldest->last_use)
            oldest = stream;
    }
    if (!found)
        *(found = oldest) = (struct stream){0};

    found->bytes += length;
    found->reads++;
    found->last_use = clock_now();
    if (stripe->id >= found->stripe) {
        found->stripe = stripe->id;
        found->next = position + length;
        found->at_end = found->next + 4 * (uint64_t)length >= stripe->length;
        found->file = hint->file;
        found->next_offset = hint->offset + length;
    }
    return found;
}

/* Claims the stream's next chunk, if it should have one now. */
static struct chunk *advance(struct reader *reader, struct stream *stream,
                             const struct stripe *stripe, uint64_t more)
{
    uint64_t capacity = stripe->codec->data_bytes;
    bool established = stream->reads >= 3 &&
                       (stream->bytes > 2 * MIB || (stream->reads >= 8 && more == UINT64_MAX));
    if (!established || stream->stripe != stripe->id)
        return NULL;

    if (stream->horizon_stripe < stripe->id ||
        (stream->horizon_stripe == stripe->id && stream->horizon < stream->next)) {
        stream->horizon_stripe = stripe->id;
        stream->horizon = stream->next;
    }
    if (stream->horizon >= (stream->horizon_stripe == stripe->id ? stripe->length : capacity)) {
        stream->horizon_stripe++;
        stream->horizon = 0;
    }

    uint64_t stripes_ahead = stream->horizon_stripe - stripe->id;
    uint64_t lead = stripes_ahead * capacity + stream->horizon - stream->next -
                    (stripes_ahead ? capacity - stripe->length : 0);
    uint64_t wanted = MIN(4 * stream->bytes, MAX(2 * capacity, LEAST_LEAD));
    if (lead >= wanted || lead >= more)
        return NULL;

    uint64_t size = MIN(2 * wanted >= capacity ? capacity : wanted, more - lead);
    uint32_t end = MIN(round_up(stream->horizon + size, BLOCK_BYTES), capacity);
    struct chunk *chunk = find_chunk(reader, stream->horizon_stripe, stream->horizon);
    if (chunk) {
        stream->horizon = chunk->end;
        return NULL;
    }
    if (!(chunk = vacant_chunk(reader, capacity)))
        return NULL;

    *chunk = (struct chunk){.reader = reader,
                            .stripe = stream->horizon_stripe,
                            .start = stream->horizon,
                            .end = end,
                            .size = MIN(end - stream->horizon + capacity / 4, capacity),
                            .loading = true,
                            .job = {.run = load_chunk, .argument = chunk}};
    reader->chunk_bytes += chunk->size;
    stream->horizon = end;
    return chunk;
}

static void read_ahead(struct reader *reader, const struct stripe *stripe, uint32_t position,
                       uint32_t length, const struct read_hint *hint)
{
    pthread_mutex_lock(&reader->lock);
    struct stream *stream = follow(reader, stripe, position, length, hint);
    struct chunk *chunk = advance(reader, stream, stripe, hint->more);
    pthread_mutex_unlock(&reader->lock);

    if (chunk)
        background_run(&chunk->job);
}

/* Returns how much of the start of the range a chunk could give. */
static uint32_t read_chunk(struct reader *reader, uint64_t stripe, uint32_t position,
                           uint32_t length, uint8_t *out)
{
    pthread_mutex_lock(&reader->lock);
    struct chunk *chunk = find_chunk(reader, stripe, position);
    if (!chunk) {
        pthread_mutex_unlock(&reader->lock);
        return 0;
    }
    chunk->users++;
    while (chunk->loading)
        pthread_cond_wait(&reader->loaded, &reader->lock);
    length = MIN(length, excess(chunk->end, position));
    pthread_mutex_unlock(&reader->lock);

    bool copied = chunk->image && image_copy(chunk->image, position, length, out) == 0;

    pthread_mutex_lock(&reader->lock);
    chunk->users--;
    chunk->drained |= position + length == chunk->end;
    chunk->last_use = clock_now();
    pthread_mutex_unlock(&reader->lock);
    return copied ? length : 0;
}

/* Returns how much of the start of the range it read. */
static int64_t read_disks(struct reader *reader, struct stripe *stripe, uint32_t position,
                          uint32_t length, uint8_t *out)
{
    /* A short range across two symbols is two narrow windows, rather than one of whole symbols. */
    if (length < stripe->symbol_bytes && stripe->symbol_bytes % BLOCK_BYTES == 0)
        length = MIN(length, stripe->symbol_bytes - position % stripe->symbol_bytes);

    struct image *image = NULL;
    int result = obtain(reader->stripes, stripe, position, length, &image);
    if (result == 0)
        result = image_copy(image, position, length, out);
    image_free(image);
    return result < 0 ? (int64_t)result : (int64_t)length;
}

int reader_read(struct reader *reader, struct stripe *stripe, uint32_t position, uint32_t length,
                uint8_t *out, const struct read_hint *hint)
{
    if (position > stripe->length || length > stripe->length - position)
        return -EIO;
    if (stripe->memory) {
        memcpy(out, stripe->memory->data + position, length);
        return 0;
    }
    if (hint)
        read_ahead(reader, stripe, position, length, hint);

    for (int64_t done; length; position += done, length -= done, out += done) {
        done = read_chunk(reader, stripe->id, position, length, out);
        if (done == 0 && (done = read_disks(reader, stripe, position, length, out)) < 0)
            return (int)done;
    }
    return 0;
}
