#include "fs/data/streams.h"

#include "fs/data/gather.h"

#define STREAMS 256

#define STREAMS_BYTES (CHUNKS_BYTES - SPARE_BYTES)

#define LEAST_STREAMS_BYTES (48 * MIB)

#define FIRST_WINDOW (2 * MIB)

/* A request of its own costs about as much as reading this. A disk skips longer gaps by itself. */
#define SHORT_GAP (32 * KIB)

#define EXTENT_BATCH 512 /* under one hold of the catalog's lock */
#define MOST_EXTENTS 16384

/*
 * Reads that adjoin, in whatever order they came. It is only *suspected* until there are enough of
 * them, and is *followed* from then on.
 */
struct stream {
    uint64_t file; /* 0 if unused */
    uint64_t start, next;
    uint64_t bytes, reads;
    uint64_t last_use;
    bool followed, finished;

    uint64_t horizon; /* chunks have been ordered up to here */
    uint64_t window;  /* how far ahead its pace calls for */
    uint64_t step;    /* less than this is not worth ordering */
    uint64_t breadth; /* more than this would keep no more disks busy */
    bool on_disks;
    bool planning;    /* a thread is moving the horizon, without the lock */
    unsigned waiters; /* for that */
    struct holder holder;
};

struct streams {
    struct stripes *stripes;
    struct chunks *chunks;

    struct lock lock; /* for all that follows */
    pthread_cond_t planned;
    struct stream all[STREAMS];
};

struct streams *streams_new(struct stripes *stripes, struct chunks *chunks)
{
    struct streams *streams = calloc(1, sizeof *streams);
    if (!streams)
        return NULL;

    streams->stripes = stripes;
    streams->chunks = chunks;
    lock_init(&streams->lock, LOCK_STREAMS);
    pthread_cond_init(&streams->planned, NULL);
    return streams;
}

static void forget(struct streams *streams, struct stream *stream)
{
    assert(!stream->planning && !stream->waiters);
    if (stream->followed)
        chunks_pass(streams->chunks, &stream->holder, UINT64_MAX);
    *stream = (struct stream){0};
}

void streams_free(struct streams *streams)
{
    for (unsigned i = 0; streams && i < STREAMS; i++)
        forget(streams, &streams->all[i]);
    free(streams);
}

/*
 * The kernel's read-ahead and a queue of direct reads arrive out of order, and leave out what is in
 * the page cache. So a followed stream has slack, in proportion to the read, lest small random
 * reads drag it along. A suspected one has next to none, or such reads would add up to a stream.
 */
static bool continues(const struct stream *stream, const struct access *access)
{
    uint64_t length = access->end - access->offset;

    if (!stream->followed)
        return access->end == stream->start || access->offset - stream->next <= 16 * KIB;
    if (access->offset < stream->next)
        return stream->next - access->offset <= 32 * length && access->offset > 0;
    return access->offset - stream->next <= 32 * length;
}

/* A stream that has paused is worth remembering for longer than a read that may be random. */
static uint64_t worth(const struct stream *stream)
{
    if (stream->planning || stream->waiters)
        return NEVER;
    return stream->last_use + (stream->followed && !stream->finished ? CHUNKS_IDLE : 0);
}

/*
 * Random reads of a file would in time adjoin each other, so only a few are remembered. Which one
 * goes is left to chance: by age, many readers of one file would keep pushing each other out.
 */
static struct stream *start_stream(struct streams *streams, const struct access *access)
{
    struct stream *suspected[8], *found = streams->all;
    size_t count = 0;

    for (struct stream *stream = streams->all; stream < streams->all + STREAMS; stream++) {
        if (stream->file == access->inode->id && !stream->followed && count < LENGTH(suspected))
            suspected[count++] = stream;
        if (worth(stream) < worth(found))
            found = stream;
    }
    if (count == LENGTH(suspected))
        found = suspected[clock_now() / 1000 % count];
    if (worth(found) == NEVER)
        return NULL;

    forget(streams, found);
    *found =
        (struct stream){.file = access->inode->id, .start = access->offset, .next = access->offset};
    return found;
}

/* Of two streams that a read joins, keeps the one that is further along in being followed. */
static struct stream *join(struct streams *streams, struct stream *one, struct stream *other)
{
    if (one->followed && other->followed)
        return one->last_use > other->last_use ? one : other;
    if (other->followed)
        return join(streams, other, one);

    one->start = MIN(one->start, other->start);
    one->next = MAX(one->next, other->next);
    one->bytes += other->bytes;
    one->reads += other->reads;
    forget(streams, other);
    return one;
}

static struct stream *find_stream(struct streams *streams, const struct access *access)
{
    struct stream *found = NULL;

    for (struct stream *stream = streams->all; stream < streams->all + STREAMS; stream++)
        if (stream->file == access->inode->id && continues(stream, access))
            found = found ? join(streams, found, stream) : stream;
    return found ? found : start_stream(streams, access);
}

/* Who starts at the beginning mostly goes on to the end. Elsewhere, a large read comes in parts. */
static bool is_worth_following(const struct stream *stream)
{
    if (stream->start == 0)
        return stream->reads >= 2 && stream->bytes > 256 * KIB;
    return stream->reads >= 4 && stream->bytes > 2 * MIB;
}

static void start_following(struct stream *stream, uint64_t horizon)
{
    stream->followed = true;
    stream->horizon = horizon;
    stream->window = stream->step = stream->breadth = FIRST_WINDOW;
}

/* The open stripes of a wide pool and a rebuild cannot do with less memory, but streams can. */
static size_t fair_share(const struct streams *streams)
{
    uint64_t now = clock_now();
    size_t others = excess(buffer_bytes_in_use(), chunks_bytes(streams->chunks));
    size_t shared = clamp(excess(BUFFERS_AIM, others), LEAST_STREAMS_BYTES, STREAMS_BYTES);
    unsigned count = 0;

    for (const struct stream *stream = streams->all; stream < streams->all + STREAMS; stream++)
        count += stream->followed && !stream->finished && now < stream->last_use + HOLDER_PAUSE;
    return shared / MAX(count, 1);
}

/*
 * What a reader that stops has wasted is bounded by a multiple of what it has read. That is larger
 * on hard disks, which give their speed only when several of them work on whole columns.
 */
static uint64_t window_of(const struct stream *stream)
{
    uint64_t ramp = stream->on_disks && stream->start == 0 ? 16 : 4;
    return MIN(MIN(stream->window, stream->breadth), ramp * stream->bytes);
}

/* One move of a stream's horizon. */
struct advance {
    struct gathering gathering;
    uint64_t file, size;
    uint64_t start, end; /* `end` becomes the new horizon */
    size_t room;
    bool urgent; /* the reader has reached the horizon */
    extent_list extents;

    /* What the last stripe teaches, if it is sealed. */
    uint64_t unit, breadth;
    bool on_disks;
};

static int list_batch(struct advance *advance, uint64_t start, size_t before)
{
    advance->extents.count = before;
    return extents_of_file(stripes_catalog(advance->gathering.stripes), advance->file, start,
                           advance->end, EXTENT_BATCH, &advance->extents);
}

/* Lists the extents whole. Lowers `end` if there are too many. */
static int list_extents(struct advance *advance)
{
    struct catalog *catalog = stripes_catalog(advance->gathering.stripes);
    extent_list *extents = &advance->extents;

    for (uint64_t start = advance->start; start < advance->end;) {
        size_t before = extents->count;
        int result = CATALOG_LOCKED(catalog, list_batch(advance, start, before));
        if (result < 0 || extents->count < before + EXTENT_BATCH)
            return result;

        start = extent_end(&extents->items[extents->count - 1]);
        if (extents->count >= MOST_EXTENTS)
            advance->end = MIN(advance->end, start);
    }
    return 0;
}

/*
 * Moves `end`, which lies in the last extent, to a bound between units. To stop within a column
 * costs a second seek, and within a degraded stripe it costs reading all of that twice.
 */
static void align_end(struct advance *advance, const struct extent *last, bool degraded)
{
    uint64_t within = (last->piece.position + (advance->end - last->offset)) % advance->unit;
    uint64_t down = MAX(excess(advance->end, within), last->offset);
    uint64_t up = MIN(advance->end + (advance->unit - within), extent_end(last));
    uint64_t length = advance->end - advance->start;
    if (within == 0)
        return;

    if (up - advance->start <= advance->room && (degraded || up - advance->end <= length))
        advance->end = up;
    else if (down > advance->start)
        advance->end = down;
    else if (degraded && !advance->urgent && advance->unit <= advance->gathering.claim.share)
        advance->end = advance->start; /* there will be room, once the reader is further on */
}

static void study_last_stripe(struct advance *advance)
{
    const struct extent *last = &advance->extents.items[advance->extents.count - 1];
    struct stripe *stripe = NULL;
    if (stripes_fetch(advance->gathering.stripes, last->piece.stripe, &stripe) < 0)
        return;

    /* Two columns for each disk of a stripe: one is being read, and the next is in its queue. */
    const struct code_shape *shape = stripe->codec->shape;
    uint64_t column = (uint64_t)stripe->codec->symbol_bytes * shape->alpha;
    advance->breadth = MAX(2 * column * shape->columns, 8 * MIB);
    if (!stripe->memory) {
        advance->unit = gather_unit(stripe);
        advance->on_disks = stripe_is_on_disks(stripe);
        if (extent_end(last) > advance->end)
            align_end(advance, last, gather_wants_whole(stripe));
    }
    stripe_release(stripe);
}

/* With no lock held. */
static void order_chunks(struct advance *advance)
{
    extent_list *extents = &advance->extents;
    size_t count = 0;

    if (list_extents(advance) < 0 || extents->count == 0)
        return;
    study_last_stripe(advance);
    if (advance->end == advance->start)
        return;

    for (; count < extents->count && extents->items[count].offset < advance->end; count++)
        extents->items[count] =
            extent_within_file(extents->items[count], advance->start, advance->end);
    size_t taken = gather(&advance->gathering, extents->items, count, advance->room);
    if (taken < count)
        advance->end = extents->items[taken].offset;
}

/*
 * Whether to move the horizon now, and how far. Steps are large, so that requests are. But none is
 * more than half of the share, so that one can be loading while the last is being read.
 */
static bool prepare(struct streams *streams, struct stream *stream, const struct access *access,
                    struct advance *out)
{
    uint64_t size = access->inode->size, start = stream->horizon;
    uint64_t window = window_of(stream), limit = MIN(stream->next + window, size);
    uint64_t step = MIN(MIN(stream->step, window / 2), excess(size, start));
    if (!step || start + step > limit)
        return false;

    struct claim claim = {&stream->holder, fair_share(streams), false};
    size_t room = chunks_room(streams->chunks, &claim);
    if (room < MIN(step, claim.share / 3))
        return false;

    *out = (struct advance){.gathering = {streams->stripes, streams->chunks, claim, SHORT_GAP},
                            .file = stream->file,
                            .start = start,
                            .end = MIN(limit, start + MIN(room, claim.share / 2)),
                            .room = room,
                            .urgent = start < access->end};
    return true;
}

/* Lets go of the lock meanwhile. */
static void move_horizon(struct streams *streams, struct stream *stream, struct advance *advance)
{
    stream->planning = true;
    lock_release(&streams->lock);
    order_chunks(advance);
    free(advance->extents.items);
    lock_take(&streams->lock);

    stream->planning = false;
    stream->horizon = advance->end;
    stream->breadth = MAX(stream->breadth, advance->breadth);
    if (advance->unit) {
        stream->step = advance->unit;
        stream->on_disks = advance->on_disks;
    }
    if (stream->waiters)
        pthread_cond_broadcast(&streams->planned);
}

/* `reached` is where the stream was before this read. */
static void follow(struct streams *streams, struct stream *stream, const struct access *access,
                   uint64_t reached)
{
    /* A reader that never waits, such as a player, needs no more memory than it has. */
    if (access->presence & (CHUNK_ABSENT | CHUNK_LOADING))
        stream->window = MIN(4 * stream->window, STREAMS_BYTES);

    /* What was ordered has been pushed out, or the file has been written or moved since. */
    if (access->presence & CHUNK_ABSENT && access->offset >= reached && !stream->planning)
        stream->horizon = access->offset;

    /* A read that overtook the planning would fetch its bytes a second time. */
    stream->waiters++;
    while (stream->planning && access->end > stream->horizon)
        lock_wait(&streams->planned, &streams->lock);
    stream->waiters--;

    struct advance advance;
    chunks_pass(streams->chunks, &stream->holder, access->offset);
    if (!stream->planning && prepare(streams, stream, access, &advance))
        move_horizon(streams, stream, &advance);
    if (stream->finished)
        chunks_pass(streams->chunks, &stream->holder, UINT64_MAX);
}

static void note_read(struct streams *streams, struct stream *stream, const struct access *access)
{
    uint64_t reached = stream->next;

    stream->start = MIN(stream->start, access->offset);
    stream->next = MAX(stream->next, access->end);
    stream->bytes += access->end - access->offset;
    stream->reads++;
    stream->finished = stream->next >= access->inode->size;
    stream->last_use = clock_now();

    if (!stream->followed && is_worth_following(stream))
        start_following(stream, reached);
    if (stream->followed)
        follow(streams, stream, access, reached);
}

void streams_follow(struct streams *streams, const struct access *access)
{
    if (access->offset == 0 && access->end == access->inode->size)
        return;

    lock_take(&streams->lock);
    struct stream *stream = find_stream(streams, access);
    if (stream)
        note_read(streams, stream, access);
    lock_release(&streams->lock);
}
