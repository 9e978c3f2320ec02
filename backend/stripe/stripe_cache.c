/* Reading stripes from the catalog, and keeping them while they are held and a while after. */
#include "backend/stripe/frame_rows.h"
#include "backend/stripe/internal.h"

#define CACHE_BYTES (32 * MIB)

/* What a cached stripe takes once its tables are read. */
static size_t weight(const struct stripe *stripe)
{
    size_t frames = stripe->frames ? stripe->frames->most * sizeof(struct frame) : 0;
    return frames + stripe->codec->shape->columns * table_bytes_for(stripe_column_bytes(stripe));
}

static void leave_idle(struct stripes *stripes, struct stripe *stripe)
{
    TAILQ_REMOVE(&stripes->idle, stripe, link);
    stripes->idle_bytes -= weight(stripe);
}

static void evict(struct stripes *stripes, struct table_entry *entry)
{
    struct stripe *stripe = entry->value;

    table_remove(&stripes->by_id, entry);
    stripe->current = false;
    if (stripe->references) {
        TAILQ_INSERT_TAIL(&stripes->superseded, stripe, link);
    } else {
        leave_idle(stripes, stripe);
        stripe_free(stripe);
    }
}

void stripes_forget(struct stripes *stripes, uint64_t id)
{
    lock_take(&stripes->lock);
    struct table_entry *entry = table_find(&stripes->by_id, id);
    if (entry)
        evict(stripes, entry);
    lock_release(&stripes->lock);
}

void stripes_forget_all(struct stripes *stripes)
{
    lock_take(&stripes->lock);
    for (size_t i = 0; i < stripes->by_id.capacity; i++) {
        struct table_entry *entry = &stripes->by_id.entries[i];
        while (entry->key && !((struct stripe *)entry->value)->memory)
            evict(stripes, entry);
    }
    lock_release(&stripes->lock);
}

struct stripe *stripe_hold(struct stripe *stripe)
{
    lock_take(&stripe->owner->lock);
    stripe->references++;
    lock_release(&stripe->owner->lock);
    return stripe;
}

void stripe_release(struct stripe *stripe)
{
    struct stripes *stripes = stripe ? stripe->owner : NULL;
    if (!stripes) {
        stripe_free(stripe);
        return;
    }

    lock_take(&stripes->lock);
    if (--stripe->references == 0 && !stripe->current) {
        TAILQ_REMOVE(&stripes->superseded, stripe, link);
        stripe_free(stripe);
    } else if (stripe->references == 0) {
        TAILQ_INSERT_TAIL(&stripes->idle, stripe, link);
        stripes->idle_bytes += weight(stripe);
        while (stripes->idle_bytes > CACHE_BYTES)
            evict(stripes, table_find(&stripes->by_id, TAILQ_FIRST(&stripes->idle)->id));
    }
    lock_release(&stripes->lock);
}

int stripes_remember(struct stripes *stripes, struct stripe *stripe)
{
    lock_take(&stripes->lock);
    struct table_entry *entry = table_insert(&stripes->by_id, stripe->id);
    if (entry) {
        entry->value = stripe;
        stripe->owner = stripes;
        stripe->current = true;
    }
    lock_release(&stripes->lock);
    return entry ? 0 : -ENOMEM;
}

bool place_is_real(struct roster *roster, uint64_t node, uint64_t slot)
{
    return node < MAX_NODES && slot < roster_node(roster, node).slots;
}

static int load_columns(struct stripes *stripes, struct stripe *stripe)
{
    unsigned count = 0;
    struct query query = query_start(
        stripes->catalog,
        "SELECT position, node, slot, missing, hash FROM col WHERE stripe = ?1 ORDER BY position",
        ARGS(stripe->id));

    while (query_next(&query)) {
        uint64_t node = query_number(&query, 1), slot = query_number(&query, 2);
        if (query_number(&query, 0) != count || count == stripe->codec->shape->columns ||
            !place_is_real(stripes->roster, node, slot)) {
            query.result = -EUCLEAN;
            break;
        }
        struct column *column = &stripe->columns[count++];
        column->place = (struct place){node, slot};
        column->missing = query_number(&query, 3);
        column->hash = query_number(&query, 4);
    }
    int result = query_end(&query);
    return result == 0 && count < stripe->codec->shape->columns ? -EUCLEAN : result;
}

static int load(struct stripes *stripes, uint64_t id, struct stripe **out)
{
    int64_t row[4];
    int result = catalog_get(stripes->catalog,
                             "SELECT code, length, symbol_bytes, salt FROM stripe WHERE id = ?1",
                             ARGS(id), row);
    if (result < 0)
        return result;

    const struct codec *codec = codecs_get(&stripes->codecs, row[0]);
    if (!codec || id == 0 || row[2] <= 0 || row[2] > codec->symbol_bytes ||
        row[2] % codec->granule || (uint64_t)row[1] > codec->data_bytes ||
        codec_encoded_bytes(codec, row[1]) > row[2] * codec->shape->data)
        return -EUCLEAN;

    struct stripe *stripe = stripe_new(stripes->roster, codec, id);
    if (!stripe)
        return -ENOMEM;
    stripe->length = stripe->stored = row[1];
    stripe->symbol_bytes = row[2];
    stripe->salt = row[3];
    result = load_columns(stripes, stripe)
                 ?: frames_load(stripes->catalog, id, stripe->stored, &stripe->frames);
    if (stripe->frames)
        stripe->length = frames_end(stripe->frames);
    if (result == 0)
        result = stripes_remember(stripes, stripe);
    if (result < 0)
        stripe_free(stripe);
    else
        *out = stripe;
    return result;
}

int stripes_get(struct stripes *stripes, uint64_t id, struct stripe **out)
{
    assert_held(LOCK_CATALOG);
    lock_take(&stripes->lock);
    struct stripe *stripe = *out = table_get(&stripes->by_id, id);
    if (stripe && stripe->references++ == 0)
        leave_idle(stripes, stripe);
    lock_release(&stripes->lock);
    return stripe ? 0 : load(stripes, id, out);
}

int stripes_fetch(struct stripes *stripes, uint64_t id, struct stripe **out)
{
    return CATALOG_LOCKED(stripes->catalog, stripes_get(stripes, id, out));
}
