#include "backend/stripe/writer.h"

#include "backend/stripe/draft.h"
#include "backend/stripe/frame_rows.h"
#include "backend/stripe/seal.h"
#include "backend/stripe/space.h"

/* In one stage. Past that many changes of level, the bytes keep the last. */
#define MOST_LEVEL_RUNS 65536

struct writer *writer_new(struct stripes *stripes)
{
    struct writer *writer = calloc(1, sizeof *writer);
    if (writer) {
        writer->stripes = stripes;
        writer->turn = catalog_peek(stripes_catalog(stripes), COUNTER_NEXT_STRIPE);
        lock_init(&writer->gate, LOCK_GATE);
        lock_init(&writer->framing, LOCK_FRAMING);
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
    free(draft->levels.items);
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

struct draft *draft_find_open(const struct writer *writer, const struct codec *codec,
                              enum draft_kind kind)
{
    struct draft *draft;

    TAILQ_FOREACH (draft, &writer->drafts, link)
        if (draft->state == DRAFT_OPEN && draft->kind == kind && draft->stripe->codec == codec)
            break;
    return draft;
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
    bool kept_as_stage = result == 0 && draft->kind == DRAFT_STAGE;
    if (draft->kind == DRAFT_STAGE)
        writer->kept_last_stage = kept_as_stage;
    if (result > 0)
        unplace(draft);
    if (result == 0 && !draft->placed)
        result = place(draft, draft->stripe->id);
    if (result == 0)
        result = seal_stripe(writer->stripes, draft->stripe, draft->used, draft->places);

    lock_take(&writer->lock);
    struct draft *framed = draft_find_open(writer, draft->stripe->codec, DRAFT_FRAMED);
    if (framed && kept_as_stage)
        framed->passed_over = true;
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
    if (writer->pack && draft->kind == DRAFT_STAGE)
        writer->pack(writer->pack_context, &(struct closed){draft->stripe, draft->used, draft});
    draft->levels.count = 0; /* if it gets stuck, it is not compressed at the next try */

    struct draft *twin = draft->twin;
    seal(draft);
    if (twin)
        seal(twin);
}

/* Starts sealing every closed draft that no append is using. Drops the lock meanwhile. */
void drafts_start_sealing(struct writer *writer)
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

void draft_close(struct draft *draft)
{
    struct writer *writer = draft->writer;

    lock_take(&writer->lock);
    draft->state = DRAFT_CLOSED;
    drafts_start_sealing(writer);
    lock_release(&writer->lock);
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

/* Wide stripes are large, so beside readers or the packer only one of them may be on its way. */
static bool is_tight(const struct codec *codec, unsigned more)
{
    size_t bytes = seal_memory_bytes(codec);
    return bytes > BUFFERS_AIM / 5 && buffer_bytes_in_use() + more * bytes > BUFFERS_AIM;
}

static bool is_framing(struct writer *writer, const struct codec *codec)
{
    lock_take(&writer->lock);
    bool framing = draft_find_open(writer, codec, DRAFT_FRAMED);
    lock_release(&writer->lock);
    return framing;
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
    if (is_framing(draft->writer, draft->stripe->codec) && is_tight(draft->stripe->codec, 1))
        return -ENOMEM;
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

static int recover_frames(struct draft *draft)
{
    struct catalog *catalog = stripes_catalog(draft->writer->stripes);
    struct stripe *stripe = draft->stripe;

    int result =
        CATALOG_LOCKED(catalog, frames_load(catalog, stripe->id, draft->used, &stripe->frames));
    if (stripe->frames) {
        draft->kind = DRAFT_FRAMED;
        stripe->length = frames_end(stripe->frames);
    }
    return result;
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
    return draft_publish(draft, result ?: recover_frames(draft));
}

int writer_recover(struct writer *writer, const tail_list *tails)
{
    struct stripes *stripes = writer->stripes;
    number_list open = {0};

    int result = stripes_list_open(stripes, &open);
    if (result == 0 && open.count / 2 > 2 * MAX_CODES) /* a stage and a framed one for each */
        result = -EUCLEAN;
    for (size_t i = 0; result == 0 && i < open.count; i += 2)
        result =
            recover_stripe(writer, open.items[i], stripes_codec(stripes, open.items[i + 1]), tails);
    free(open.items);
    return result;
}

/*
 * A stage waits for any that are on their way. A framed stripe waits only for its like, since a
 * closed stage is what fills it.
 */
static bool has_memory_for(const struct writer *writer, const struct codec *codec,
                           enum draft_kind kind)
{
    const struct draft *draft;
    unsigned closed = 0;

    TAILQ_FOREACH (draft, &writer->drafts, link)
        if (kind == DRAFT_STAGE || draft->kind == kind)
            closed += draft->state == DRAFT_CLOSED || draft->state == DRAFT_SEALING;
    return closed < (is_tight(codec, 1) ? 1 : MOST_CLOSED);
}

static int await_memory(struct writer *writer, const struct codec *codec, enum draft_kind kind)
{
    int result = 0;

    lock_take(&writer->lock);
    while (!has_memory_for(writer, codec, kind))
        lock_wait(&writer->changed, &writer->lock);
    if (count_drafts(writer, DRAFT_STUCK) >= MOST_CLOSED)
        result = -EIO;
    lock_release(&writer->lock);
    return result;
}

static int make_framed(struct draft *draft)
{
    struct stripe *stripe = draft->stripe;

    draft->kind = DRAFT_FRAMED;
    stripe->length = MOST_PLAIN_BYTES;
    stripe->frames = frames_new(MOST_FRAMES);
    return stripe->frames ? 0 : -ENOMEM;
}

int draft_open(struct writer *writer, const struct codec *codec, enum draft_kind kind,
               struct draft **out)
{
    int result = await_memory(writer, codec, kind) ?: draft_new(writer, codec, 0, out);
    if (result != 0)
        return result;

    result = kind == DRAFT_FRAMED ? make_framed(*out) : 0;
    if ((result = draft_publish(*out, result ?: place(*out, writer->turn))) == 0)
        writer->turn++;
    return result;
}

static struct draft *find_open(struct writer *writer, const struct codec *codec)
{
    lock_take(&writer->lock);
    struct draft *draft = draft_find_open(writer, codec, DRAFT_STAGE);
    lock_release(&writer->lock);
    return draft;
}

/* If memory is short, the bytes keep the last level. */
static void note_level(struct draft *draft, uint32_t start, unsigned level)
{
    size_t count = draft->levels.count;

    if (level != (count ? draft->levels.items[count - 1].level : 0) && count < MOST_LEVEL_RUNS)
        (void)array_push(&draft->levels, (struct level_run){start, level});
}

unsigned closed_level(const struct closed *closed, uint32_t position, uint32_t *until)
{
    const struct level_run *runs = closed->draft->levels.items;
    size_t count = closed->draft->levels.count, low = 0, high = count;

    while (low < high) {
        size_t middle = (low + high) / 2;
        if (runs[middle].start <= position)
            low = middle + 1;
        else
            high = middle;
    }
    *until = low < count ? runs[low].start : closed->length;
    return low ? runs[low - 1].level : 0;
}

/* Takes up to `length` bytes from `start` on, and returns how many. */
static uint32_t take(struct draft *draft, uint32_t start, uint32_t length, unsigned level,
                     struct append *append)
{
    uint32_t capacity = draft->stripe->codec->capacity, taken = MIN(length, capacity - start);

    memset(draft->stripe->memory->data + draft->used, 0, start - draft->used);
    draft->used = start + taken;
    if (draft->used == capacity)
        draft->state = DRAFT_CLOSED;
    if (taken) {
        note_level(draft, start, level);
        draft->appends++;
        append->drafts[append->count] = draft;
        append->pieces[append->count++] = (struct piece){draft->stripe->id, start, taken};
    }
    return taken;
}

/*
 * If there is no memory for two stages beside a framed stripe, this closes a stage that is likely
 * to be compressed, and waits until it has been. Returns whether it did.
 */
static bool make_way(struct draft *stage)
{
    struct writer *writer = stage->writer;
    const struct codec *codec = stage->stripe->codec;
    if (!stage->levels.count || writer->kept_last_stage || !draft_is_nearly_full(stage) ||
        !is_tight(codec, is_framing(writer, codec) ? 1 : 2))
        return false;

    draft_close(stage);
    lock_take(&writer->lock);
    while (count_drafts(writer, DRAFT_CLOSED) + count_drafts(writer, DRAFT_SEALING))
        lock_wait(&writer->changed, &writer->lock);
    lock_release(&writer->lock);
    return true;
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
    if (overflows && current && make_way(current))
        current = NULL;
    int result = overflows ? draft_open(writer, codec, DRAFT_STAGE, &next) : 0;
    if (result < 0)
        return result;

    lock_take(&writer->lock);
    if (current)
        length -= take(current, start, length, flags / APPEND_LEVEL, append);
    if (next)
        take(next, 0, length, flags / APPEND_LEVEL, append);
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
    drafts_start_sealing(writer);
    lock_release(&writer->lock);
}
