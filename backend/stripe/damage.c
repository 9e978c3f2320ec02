#include "backend/stripe/damage.h"

#include "backend/stripe/frame_codec.h"
#include "backend/stripe/internal.h"
#include "base/parallel.h"

#define RECONSIDER_BATCH 256

static const char INSERT_DAMAGE[] =
    "INSERT OR REPLACE INTO damage SELECT id, ?2, ?3 FROM stripe WHERE id = ?1";

static int suspect(struct catalog *catalog, uint64_t id, uint32_t position, uint32_t length)
{
    int known = catalog_any(
        catalog,
        "SELECT 1 FROM damage WHERE stripe = ?1 AND position < ?3 AND position + length > ?2"
        " UNION ALL SELECT 1 FROM suspect WHERE stripe = ?1",
        ARGS(id, position, (int64_t)position + length));
    if (known != 0)
        return known;
    return catalog_run(catalog, "INSERT INTO suspect SELECT id FROM stripe WHERE id = ?1",
                       ARGS(id));
}

void damage_suspect(struct stripes *stripes, uint64_t id, uint32_t position, uint32_t length)
{
    (void)CATALOG_CHANGE(stripes->catalog, suspect(stripes->catalog, id, position, length));
    stripes->alarm = true;
}

static const char NEXT_DAMAGED[] = "SELECT stripe FROM damage WHERE stripe > ?1 ORDER BY stripe";

/* Takes a batch of the damaged stripes after `start`, up to `*id`. 1 if there may be more. */
static int reconsider_some(struct catalog *catalog, int64_t start, int64_t *id)
{
    *id = start;
    for (unsigned i = 0; i < RECONSIDER_BATCH; i++) {
        int result = catalog_next(catalog, NEXT_DAMAGED, ARGS(*id), id);
        if (result == 0)
            result = catalog_run(catalog, "INSERT OR IGNORE INTO suspect VALUES (?1)", ARGS(*id));
        if (result < 0)
            return result == -ENOENT ? 0 : result;
    }
    return 1;
}

int damage_reconsider(struct stripes *stripes)
{
    int64_t id = 0;
    int result;

    do {
        int64_t start = id;
        result = CATALOG_CHANGE(stripes->catalog, reconsider_some(stripes->catalog, start, &id));
    } while (result > 0);
    return result;
}

static int next(struct stripes *stripes, const char *sql, uint64_t *id)
{
    int64_t found = 0;

    int result =
        CATALOG_LOCKED(stripes->catalog, catalog_next(stripes->catalog, sql, ARGS(*id), &found));
    if (result == 0)
        *id = found;
    return result;
}

int damage_any_suspect(struct stripes *stripes)
{
    return catalog_any(stripes_catalog(stripes), "SELECT 1 FROM suspect", NO_ARGS);
}

int damage_next_suspect(struct stripes *stripes, uint64_t *id)
{
    return next(stripes, "SELECT stripe FROM suspect WHERE stripe > ?1 ORDER BY stripe", id);
}

int damage_next(struct stripes *stripes, uint64_t *id)
{
    return next(stripes, NEXT_DAMAGED, id);
}

int damage_next_range(struct stripes *stripes, uint64_t id, uint32_t position, uint32_t *start,
                      uint32_t *end)
{
    static const char NEXT_RANGE[] = "SELECT position, length FROM damage WHERE stripe = ?1 AND "
                                     "position >= ?2 ORDER BY position";
    struct catalog *catalog = stripes->catalog;
    int64_t row[2] = {UINT32_MAX, 1};

    int result = CATALOG_LOCKED(catalog, catalog_get(catalog, NEXT_RANGE, ARGS(id, position), row));
    if (result < 0 && result != -ENOENT)
        return result;
    if (row[0] < position || row[0] > UINT32_MAX || row[1] <= 0)
        return -EUCLEAN;

    *start = row[0];
    *end = MIN((uint64_t)row[0] + row[1], UINT32_MAX);
    return 0;
}

/* Looks before it deletes, so that a clean scrub leaves nothing to commit. */
static int clear(struct catalog *catalog, uint64_t id, bool suspicion)
{
    int result = catalog_any(catalog, "SELECT 1 FROM damage WHERE stripe = ?1", ARGS(id));
    if (result > 0)
        result = catalog_run(catalog, "DELETE FROM damage WHERE stripe = ?1", ARGS(id));
    if (result >= 0 && suspicion &&
        (result = catalog_any(catalog, "SELECT 1 FROM suspect WHERE stripe = ?1", ARGS(id))) > 0)
        result = catalog_run(catalog, "DELETE FROM suspect WHERE stripe = ?1", ARGS(id));
    return result;
}

/* Ascending ranges of stored bytes, on their way to rows of plain ones. Two may spoil one frame. */
struct listing {
    struct catalog *catalog;
    const struct stripe *stripe;
    struct stripe_range last;
};

static int list_lost(struct listing *listing, uint32_t start, uint32_t end)
{
    struct stripe_range range =
        frames_plain_range(listing->stripe->frames, (struct stripe_range){start, end});
    if (range.start >= range.end)
        return 0;

    if (listing->last.end && range.start <= listing->last.end)
        range.start = listing->last.start;
    listing->last = range;
    return catalog_run(listing->catalog, INSERT_DAMAGE,
                       ARGS(listing->stripe->id, range.start, range.end - range.start));
}

typedef ARRAY(struct stripe_range) range_list;

/* A frame may pass its checksums and still not decode, if it was wrong before they were made. */
struct decoding {
    const struct image *image;
    const struct frames *frames;
    int *results;
};

static void try_decoding(void *context, size_t index)
{
    const struct decoding *decoding = context;
    const struct frame *frame = &decoding->frames->of[index];
    if (frame_is_raw(frame))
        return;

    struct buffer *buffer = buffer_new(2 * FRAME_BYTES);
    if (!buffer)
        decoding->results[index] = -ENOMEM;
    else if (image_copy(decoding->image, frame->start, frame->size, buffer->data) == 0)
        decoding->results[index] = frame_decode(frame, buffer->data, buffer->data + FRAME_BYTES);
    buffer_release(buffer);
}

static int find_bad_frames(const struct frames *frames, const struct image *image, range_list *out)
{
    struct decoding decoding = {image, frames, calloc(frames->count + 1, sizeof(int))};
    if (!decoding.results)
        return -ENOMEM;

    int result = 0;
    parallel_for(frames->count, try_decoding, &decoding);
    for (unsigned i = 0; result == 0 && i < frames->count; i++) {
        const struct frame *frame = &frames->of[i];
        if ((result = decoding.results[i]) == -EIO)
            result = array_push(out, (struct stripe_range){frame->start, frame_stored_end(frame)});
    }
    free(decoding.results);
    return result;
}

static int by_start(const void *left, const void *right)
{
    const struct stripe_range *a = left, *b = right;
    return (a->start > b->start) - (a->start < b->start);
}

/* Lists the stored bytes that are of no use, in order. */
static int find_losses(const struct stripe *stripe, const struct image *image, range_list *out)
{
    int result = stripe->frames ? find_bad_frames(stripe->frames, image, out) : 0;

    for (uint32_t position = 0, length; result == 0 && position < stripe->stored;
         position += length) {
        bool good = true;
        length = image_run(image, position, stripe->stored - position, &good);
        if (!good)
            result = array_push(out, (struct stripe_range){position, position + length});
    }
    if (out->count)
        qsort(out->items, out->count, sizeof *out->items, by_start);
    return result;
}

static int record(struct catalog *catalog, const struct stripe *stripe, const range_list *losses,
                  bool cleared, int64_t *lost)
{
    struct listing listing = {.catalog = catalog, .stripe = stripe};
    int result = clear(catalog, stripe->id, cleared);

    *lost = 0;
    for (size_t i = 0; result >= 0 && i < losses->count; i++) {
        uint32_t before = listing.last.end;
        result = list_lost(&listing, losses->items[i].start, losses->items[i].end);
        *lost += listing.last.end - MAX(listing.last.start, before);
    }
    return result;
}

int64_t damage_record(struct stripes *stripes, const struct stripe *stripe,
                      const struct image *image, bool cleared)
{
    struct catalog *catalog = stripes->catalog;
    range_list losses = {0};
    int64_t lost = 0;

    int result = find_losses(stripe, image, &losses);
    if (result == 0)
        result = CATALOG_CHANGE(catalog, record(catalog, stripe, &losses, cleared, &lost));
    free(losses.items);
    if (lost)
        stripes->new_damage = true;
    return result < 0 ? result : lost;
}

/* Records the data symbols of the `lost` columns as damaged. */
static int presume(struct catalog *catalog, const struct stripe *stripe, uint64_t lost)
{
    const struct codec *codec = stripe->codec;
    struct listing listing = {.catalog = catalog, .stripe = stripe};
    int result = clear(catalog, stripe->id, false);

    for (uint64_t start = 0, i = 0; result >= 0 && i <= codec->shape->data; i++) {
        uint64_t end = MIN(stripe_stored_at(stripe, i * stripe->symbol_bytes), stripe->stored);
        if (i < codec->shape->data &&
            lost >> code_data_symbol(codec->code, i) / codec->shape->alpha & 1)
            continue;
        if (end > start)
            result = list_lost(&listing, start, end);
        start = stripe_stored_at(stripe, (i + 1) * stripe->symbol_bytes);
    }
    return MIN(result, 0);
}

int damage_presume(struct stripes *stripes, const struct stripe *stripe)
{
    uint64_t lost = stripe_lost_columns(stripe);
    if (code_survives(stripe->codec->code, lost))
        return 0;
    return CATALOG_CHANGE(stripes->catalog, presume(stripes->catalog, stripe, lost));
}

bool damage_take_alarm(struct stripes *stripes)
{
    return atomic_exchange(&stripes->alarm, false);
}

bool damage_take_news(struct stripes *stripes)
{
    return atomic_exchange(&stripes->new_damage, false);
}
