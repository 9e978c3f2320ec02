#include "backend/stripe/writer.h"

#include "backend/stripe/seal.h"
#include "backend/stripe/space.h"
#include "base/lock.h"

/* Full stripes in memory at once. Two keep the disks busy while one more is filled. */
#define MOST_CLOSED 2

/* A checkpoint seals a stripe that lacks no more than this part, rather than carry it. */
#define NEGLIGIBLE_SHARE 32

enum draft_state {
    DRAFT_OPEN,
    DRAFT_CLOSED, /* waiting for its last appends to finish */
    DRAFT_SEALING,
    DRAFT_STUCK, /* sealing failed; the next commit tries again */
};

/* An open stripe, and the slots that are waiting for it. */
struct draft {
    struct writer *writer;
    struct stripe *stripe;
    struct place places[CODE_MAX_COLUMNS];
    bool placed;
    bool recovered; /* from the journal: it had slots once, but which is not recorded */

    enum draft_state state;
    int error;
    uint32_t used, journalled;
    uint32_t carried; /* what `used` was at the last checkpoint */
    unsigned appends;
    struct draft *twin; /* while it is being packed */
    struct job job;
    TAILQ_ENTRY(draft) link;
};

struct writer {
    struct stripes *stripes;
    packing *pack;
    void *pack_context;

    /* Held to start an append, and throughout a pause. Taken before the catalog's lock. */
    struct lock gate;
    unsigned turn;

    struct lock lock;
    pthread_cond_t changed;
    TAILQ_HEAD(, draft) drafts;
};

struct writer *writer_new(struct stripes *stripes)
{
    struct writer *writer = calloc(1, sizeof *writer);
    if (writer) {
        writer->stripes = stripes;
        writer->turn = catalog_peek(stripes_catalog(stripes), COUNTER_NEXT_STRIPE);
        lock_init(&writer->gate, LOCK_GATE);
        lock_init(&writer->lock, LOCK_WRITER);
        pthread_cond_init(&writer->changed, NULL);
        TAILQ_INIT(&writer->drafts);
    }
    return writer;
}

void writer_set_packing(struct writer *writer, packing *pack, void *context)
{
    writer->pack = pack;
    writer->pack_context = context;
}

static void draft_free(struct draft *draft)
{
    stripe_release(draft->stripe);
    free(draft);
}

static void unplace(struct draft *draft)
{
    if (draft->placed)
        slots_release(draft->stripe->roster, draft->places, draft->stripe->codec->shape->columns,
                      false);
    draft->placed = false;
}

static unsigned count_drafts(const struct writer *writer, enum draft_state state)
{
    const struct draft *draft;
    unsigned count = 0;

    TAILQ_FOREACH (draft, &writer->drafts, link)
        count += draft->state == state;
    return count;
}

void writer_free(struct writer *writer)
{
    if (!writer)
        return;

    lock_take(&writer->lock);
    while (count_drafts(writer, DRAFT_SEALING))
        lock_wait(&writer->changed, &writer->lock);
    lock_release(&writer->lock);

    for (struct draft *draft = TAILQ_FIRST(&writer->drafts), *next; draft; draft = next) {
        next = TAILQ_NEXT(draft, link);
        draft_free(draft);
    }
    free(writer);
}

static int place(struct draft *draft, unsigned turn)
{
    struct roster *roster = draft->stripe->roster;
    const struct codec *codec = draft->stripe->codec;

    int result = slots_place_stripe(roster, codec->code, turn, draft->places);
    draft->placed = result == 0;
    if (result == 0)
        result = slots_reserve(roster, draft->places, codec->shape->columns);
    if (result == -ENOSPC && draft->recovered) {
        unplace(draft);
        draft->placed = (result = slots_reclaim_stripe(roster, codec->code, draft->places)) == 0;
    }
    if (result == 0 &&
        !code_survives(codec->code, places_absent(roster, draft->places, codec->shape->columns)))
        result = -EIO;
    if (result < 0)
        unplace(draft);
    return result;
}

static void seal(struct draft *draft)
{
    struct writer *writer = draft->writer;

    assert(draft->state == DRAFT_SEALING && draft->appends == 0);
    int result = stripes_discard(writer->stripes, draft->stripe);
    if (result > 0)
        unplace(draft);
    if (result == 0 && !draft->placed)
        result = place(draft, draft->stripe->id);
    if (result == 0)
        result = seal_stripe(writer->stripes, draft->stripe, draft->used, draft->places);

    lock_take(&writer->lock);
    if (result < 0) {
        draft->state = DRAFT_STUCK;
        draft->error = result;
    } else {
        TAILQ_REMOVE(&writer->drafts, draft, link);
        draft_free(draft);
    }
    pthread_cond_broadcast(&writer->changed);
    lock_release(&writer->lock);
}

/* One of the two is DRAFT_SEALING throughout, so no commit sees the bytes on their way. */
static void pack_and_seal(void *argument)
{
    struct draft *draft = argument;
    struct writer *writer = draft->writer;

    draft->twin = NULL;
    if (writer->pack)
        writer->pack(writer->pack_context, &(struct closed){draft->stripe, draft->used, draft});

    struct draft *twin = draft->twin;
    seal(draft);
    if (twin)
        seal(twin);
}

/* Starts sealing every closed draft that no append is using. Drops the lock meanwhile. */
static void start_sealing(struct writer *writer)
{
    for (;;) {
        struct draft *draft;
        TAILQ_FOREACH (draft, &writer->drafts, link)
            if (draft->state == DRAFT_CLOSED && draft->appends == 0)
                break;
        if (!draft)
            return;

        draft->state = DRAFT_SEALING;
        draft->job = (struct job){.run = pack_and_seal, .argument = draft};
        lock_release(&writer->lock);
        background_run(&draft->job);
        lock_take(&writer->lock);
    }
}

static int draft_new(struct writer *writer, const struct codec *codec, uint64_t id,
                     struct draft **out)
{
    struct draft *draft = calloc(1, sizeof *draft);
    if (!draft)
        return -ENOMEM;

    draft->writer = writer;
    draft->stripe = stripe_new(stripes_roster(writer->stripes), codec, id);
    if (!draft->stripe || !(draft->stripe->memory = buffer_new(seal_memory_bytes(codec)))) {
        draft_free(draft);
        return -ENOMEM;
    }
    draft->stripe->length = codec->capacity;
    *out = draft;
    return 0;
}

/* Makes a draft known to the catalog and the writer, or frees it. */
static int draft_publish(struct draft *draft, int result)
{
    struct writer *writer = draft->writer;

    if (result == 0)
        result = stripes_open(writer->stripes, draft->stripe);
    if (result < 0) {
        unplace(draft);
        draft_free(draft);
        return result;
    }
    lock_take(&writer->lock);
    TAILQ_INSERT_TAIL(&writer->drafts, draft, link);
    lock_release(&writer->lock);
    return 0;
}

/*
 * Each has slots, so that both can be sealed if packing stops half way. The twin gets the earlier
 * ones, which keeps stripes in order on the disks and their roles rotating.
 */
int writer_open_twin(const struct closed *closed, uint32_t length, struct stripe **out)
{
    struct draft *draft = closed->draft, *twin;
    struct place spare[CODE_MAX_COLUMNS];

    assert(!draft->twin && length <= draft->stripe->codec->capacity);
    if (!draft->placed)
        return -ENOSPC;
    int result = draft_new(draft->writer, draft->stripe->codec, 0, &twin);
    if (result < 0)
        return result;

    twin->state = DRAFT_SEALING;
    twin->used = length;
    if ((result = draft_publish(twin, place(twin, draft->stripe->id))) < 0)
        return result;

    memcpy(spare, twin->places, sizeof spare);
    memcpy(twin->places, draft->places, sizeof spare);
    memcpy(draft->places, spare, sizeof spare);
    draft->twin = twin;
    *out = twin->stripe;
    return 0;
}

static int recover_stripe(struct writer *writer, uint64_t id, const struct codec *codec,
                          const tail_list *tails)
{
    struct draft *draft;
    int result = codec && id ? draft_new(writer, codec, id, &draft) : -EUCLEAN;
    if (result < 0)
        return result;

    for (size_t i = 0; result == 0 && i < tails->count; i++) {
        const struct tail *tail = &tails->items[i];
        if (tail->stripe != id)
            continue;
        if (tail->offset != draft->used || tail->length > codec->data_bytes - draft->used) {
            result = -EUCLEAN;
        } else {
            memcpy(draft->stripe->memory->data + draft->used, tail->bytes, tail->length);
            draft->used += tail->length;
        }
    }
    draft->stripe->length = draft->journalled = draft->used;
    draft->state = DRAFT_STUCK;
    draft->recovered = true;
    return draft_publish(draft, result);
}

int writer_recover(struct writer *writer, const tail_list *tails)
{
    struct stripes *stripes = writer->stripes;
    number_list open = {0};

    int result = stripes_list_open(stripes, &open);
    if (result == 0 && open.count > 2 * MAX_CODES)
        result = -EUCLEAN;
    for (size_t i = 0; result == 0 && i < open.count; i += 2)
        result =
            recover_stripe(writer, open.items[i], stripes_codec(stripes, open.items[i + 1]), tails);
    free(open.items);
    return result;
}

/* Wide stripes are large, so beside readers or the packer only one of them may be on its way. */
static bool has_memory_for(const struct writer *writer, const struct codec *codec)
{
    unsigned closed = count_drafts(writer, DRAFT_CLOSED) + count_drafts(writer, DRAFT_SEALING);
    size_t bytes = seal_memory_bytes(codec);
    bool tight = bytes > BUFFERS_AIM / 5 && buffer_bytes_in_use() + bytes > BUFFERS_AIM;

    return closed < (tight ? 1 : MOST_CLOSED);
}

static int await_memory(struct writer *writer, const struct codec *codec)
{
    int result = 0;

    lock_take(&writer->lock);
    while (!has_memory_for(writer, codec))
        lock_wait(&writer->changed, &writer->lock);
    if (count_drafts(writer, DRAFT_STUCK) >= MOST_CLOSED)
        result = -EIO;
    lock_release(&writer->lock);
    return result;
}

static int open_draft(struct writer *writer, const struct codec *codec, struct draft **out)
{
    int result = await_memory(writer, codec);
    if (result == 0)
        result = draft_new(writer, codec, 0, out);
    if (result == 0 && (result = draft_publish(*out, place(*out, writer->turn))) == 0)
        writer->turn++;
    return result;
}

static struct draft *find_open(struct writer *writer, const struct codec *codec)
{
    struct draft *draft;

    lock_take(&writer->lock);
    TAILQ_FOREACH (draft, &writer->drafts, link)
        if (draft->state == DRAFT_OPEN && draft->stripe->codec == codec)
            break;
    lock_release(&writer->lock);
    return draft;
}

/* Takes up to `length` bytes from `start` on, and returns how many. */
static uint32_t take(struct draft *draft, uint32_t start, uint32_t length, struct append *append)
{
    uint32_t capacity = draft->stripe->codec->capacity, taken = MIN(length, capacity - start);

    memset(draft->stripe->memory->data + draft->used, 0, start - draft->used);
    draft->used = start + taken;
    if (draft->used == capacity)
        draft->state = DRAFT_CLOSED;
    if (taken) {
        draft->appends++;
        append->drafts[append->count] = draft;
        append->pieces[append->count++] = (struct piece){draft->stripe->id, start, taken};
    }
    return taken;
}

/* All or nothing: the next stripe is opened before any of this one is taken. */
static int reserve(struct writer *writer, const struct codec *codec, uint32_t length,
                   unsigned flags, struct append *append)
{
    struct draft *current = find_open(writer, codec), *next = NULL;
    uint32_t start = current ? current->used : codec->capacity;
    if (flags & APPEND_ALIGNED)
        start = MIN(round_up(start, BLOCK_BYTES), codec->capacity);
    bool overflows = length > codec->capacity - start;

    if (!(flags & APPEND_RESERVED)) {
        struct space space = space_for(writer->stripes, codec);
        if (space.available < length || (overflows && space.free_stripes <= space.floor))
            return -ENOSPC;
    }
    int result = overflows ? open_draft(writer, codec, &next) : 0;
    if (result < 0)
        return result;

    lock_take(&writer->lock);
    if (current)
        length -= take(current, start, length, append);
    if (next)
        take(next, 0, length, append);
    lock_release(&writer->lock);
    return 0;
}

int writer_append(struct writer *writer, const struct codec *codec, const void *bytes,
                  uint32_t length, unsigned flags, struct append *out)
{
    out->count = 0;
    lock_take(&writer->gate);
    int result = reserve(writer, codec, length, flags, out);
    lock_release(&writer->gate);

    const uint8_t *from = bytes;
    for (unsigned i = 0; i < out->count; from += out->pieces[i++].length)
        memcpy(out->drafts[i]->stripe->memory->data + out->pieces[i].position, from,
               out->pieces[i].length);
    return result;
}

void writer_finish(struct writer *writer, struct append *append)
{
    lock_take(&writer->lock);
    for (unsigned i = 0; i < append->count; i++)
        append->drafts[i]->appends--;
    pthread_cond_broadcast(&writer->changed);
    start_sealing(writer);
    lock_release(&writer->lock);
}

static size_t total_of_open(struct writer *writer, uint32_t (*measure)(const struct draft *))
{
    const struct draft *draft;
    size_t bytes = 0;

    lock_take(&writer->lock);
    TAILQ_FOREACH (draft, &writer->drafts, link)
        if (draft->state == DRAFT_OPEN)
            bytes += measure(draft);
    lock_release(&writer->lock);
    return bytes;
}

static uint32_t room_of(const struct draft *draft)
{
    return draft->stripe->codec->capacity - draft->used;
}

static uint32_t tail_of(const struct draft *draft)
{
    return draft->used - draft->journalled;
}

size_t writer_room_bytes(struct writer *writer)
{
    return total_of_open(writer, room_of);
}

size_t writer_tail_bytes(struct writer *writer)
{
    return total_of_open(writer, tail_of);
}

static bool is_busy(const struct writer *writer)
{
    const struct draft *draft;

    TAILQ_FOREACH (draft, &writer->drafts, link)
        if (draft->appends || draft->state == DRAFT_CLOSED || draft->state == DRAFT_SEALING)
            return true;
    return false;
}

/* One that has not grown since the last checkpoint may never, and would be copied at every one. */
static bool is_due(const struct draft *draft, enum sealing sealing)
{
    uint32_t capacity = draft->stripe->codec->capacity;

    if (draft->state != DRAFT_OPEN)
        return draft->state == DRAFT_STUCK;
    if (sealing != SEAL_SPENT)
        return sealing == SEAL_ALL;
    return draft->used == draft->carried || room_of(draft) <= capacity / NEGLIGIBLE_SHARE;
}

int writer_pause(struct writer *writer, enum sealing sealing)
{
    struct draft *draft;
    int result = 0;

    lock_take(&writer->gate);
    lock_take(&writer->lock);
    TAILQ_FOREACH (draft, &writer->drafts, link)
        if (is_due(draft, sealing))
            draft->state = DRAFT_CLOSED;
    start_sealing(writer);
    while (is_busy(writer))
        lock_wait(&writer->changed, &writer->lock);

    TAILQ_FOREACH (draft, &writer->drafts, link)
        if (draft->state == DRAFT_STUCK)
            result = draft->error;
    lock_release(&writer->lock);
    return result;
}

void writer_resume(struct writer *writer)
{
    lock_release(&writer->gate);
}

int writer_tails(struct writer *writer, tail_list *out)
{
    const struct draft *draft;

    TAILQ_FOREACH (draft, &writer->drafts, link) {
        assert(draft->state == DRAFT_OPEN && draft->appends == 0);
        struct tail tail = {draft->stripe->id, draft->journalled, draft->used - draft->journalled,
                            draft->stripe->memory->data + draft->journalled};
        if (tail.length && array_push(out, tail) < 0)
            return -ENOMEM;
    }
    return 0;
}

int writer_carry(struct writer *writer, struct carry *out)
{
    struct draft *draft;

    TAILQ_FOREACH (draft, &writer->drafts, link) {
        const struct stripe *stripe = draft->stripe;
        draft->carried = draft->used;
        if (carry_add(out, stripe->id, stripe->memory, draft->used, stripe->codec->capacity) < 0)
            return -ENOMEM;
    }
    return 0;
}

void writer_tails_recorded(struct writer *writer)
{
    struct draft *draft;

    lock_take(&writer->lock);
    TAILQ_FOREACH (draft, &writer->drafts, link)
        draft->journalled = draft->used;
    lock_release(&writer->lock);
}
