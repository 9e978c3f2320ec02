#include "backend/stripe/stripes.h"

#include "backend/stripe/frame_rows.h"
#include "backend/stripe/internal.h"
#include "base/clock.h"

#define DISTRUST_SLOTS 1024

/*
 * An open stripe has symbol_bytes = 0 and no columns. `born` is the generation in which a column
 * was written. slotmap repeats col's slots, 64 to a row, so that a mount need not read col.
 */
const char STRIPE_SCHEMA[] =
    "CREATE TABLE stripe (id INTEGER PRIMARY KEY, code, live, length, symbol_bytes, salt);"
    "CREATE INDEX stripe_open ON stripe (id) WHERE symbol_bytes = 0;"
    "CREATE INDEX stripe_by_live ON stripe (code, live) WHERE symbol_bytes > 0;"
    "CREATE TABLE col (stripe, position, node, slot, missing, hash, born,"
    "                  PRIMARY KEY (stripe, position)) WITHOUT ROWID;"
    "CREATE UNIQUE INDEX col_by_slot ON col (node, slot);"
    "CREATE INDEX col_missing ON col (node, slot) WHERE missing;"
    "CREATE TABLE slotmap (node, word, bits, PRIMARY KEY (node, word)) WITHOUT ROWID;"
    "CREATE TABLE suspect (stripe INTEGER PRIMARY KEY);"
    "CREATE TABLE damage (stripe, position, length, PRIMARY KEY (stripe, position)) WITHOUT ROWID;";

struct stripes *stripes_new(struct roster *roster, struct pages *pages, struct catalog *catalog)
{
    struct stripes *stripes = calloc(1, sizeof *stripes);
    if (!stripes)
        return NULL;

    stripes->roster = roster;
    stripes->pages = pages;
    stripes->catalog = catalog;
    lock_init(&stripes->lock, LOCK_STRIPES);
    TAILQ_INIT(&stripes->idle);
    TAILQ_INIT(&stripes->superseded);
    return stripes;
}

void stripes_free(struct stripes *stripes)
{
    if (!stripes)
        return;

    for (size_t i = 0; i < stripes->by_id.capacity; i++)
        stripe_free(stripes->by_id.entries[i].value);
    table_clear(&stripes->by_id);
    free(stripes->unflushed.items);
    free(stripes->retired.items);
    codecs_destroy(&stripes->codecs);
    free(stripes);
}

struct roster *stripes_roster(const struct stripes *stripes)
{
    return stripes->roster;
}

struct catalog *stripes_catalog(const struct stripes *stripes)
{
    return stripes->catalog;
}

const struct codec *stripes_codec(const struct stripes *stripes, uint64_t id)
{
    return codecs_get(&stripes->codecs, id);
}

bool stripes_have_several_codes(const struct stripes *stripes)
{
    return stripes_codec(stripes, 1) != NULL;
}

int stripes_add_code(struct stripes *stripes, struct code *code, const struct codec **out,
                     struct error *error)
{
    return codecs_add(&stripes->codecs, stripes->catalog, stripes->roster, code, out, error);
}

void stripes_note_use(struct stripes *stripes)
{
    stripes->last_use = clock_now();
}

uint64_t stripes_last_use(const struct stripes *stripes)
{
    return stripes->last_use;
}

int stripes_load(struct stripes *stripes, struct error *error)
{
    struct catalog *catalog = stripes->catalog;
    int result = codecs_load(&stripes->codecs, catalog, stripes->roster, error);
    if (result < 0)
        return result;
    if (!stripes_default_codec(stripes))
        return -EUCLEAN;

    catalog_lock(catalog);
    struct query query =
        query_start(catalog, "SELECT node, word, bits FROM slotmap WHERE bits", NO_ARGS);
    while (query_next(&query))
        query.result =
            slots_mark(stripes->roster, MIN((uint64_t)query_number(&query, 0), MAX_NODES),
                       query_number(&query, 1), query_number(&query, 2));
    result = query_end(&query);
    catalog_unlock(catalog);
    return result;
}

const struct codec *stripes_default_codec(const struct stripes *stripes)
{
    return codecs_get(&stripes->codecs, catalog_peek(stripes->catalog, COUNTER_DEFAULT_CODE));
}

bool stripes_use_codec(const struct stripes *stripes, const struct codec *codec)
{
    return codec && (codec == stripes_default_codec(stripes) ||
                     catalog_peek(stripes->catalog, COUNTER_STRIPES + codec->id));
}

int stripes_add_live(struct stripes *stripes, uint64_t id, int64_t bytes)
{
    struct catalog *catalog = stripes->catalog;
    int64_t row[2];

    int result = catalog_get(catalog, "SELECT code, live FROM stripe WHERE id = ?1", ARGS(id), row);
    if (result < 0)
        return result;
    if ((uint64_t)row[0] >= MAX_CODES || (uint64_t)row[1] > UINT32_MAX || row[1] + bytes < 0)
        return -EUCLEAN;

    catalog_count(catalog, COUNTER_LIVE_BYTES + row[0], bytes);
    result =
        catalog_run(catalog, "UPDATE stripe SET live = ?2 WHERE id = ?1", ARGS(id, row[1] + bytes));
    return MIN(result, 0);
}

int64_t stripes_live_bytes(struct stripes *stripes, uint64_t id)
{
    struct catalog *catalog = stripes->catalog;
    int64_t live;

    int result = CATALOG_LOCKED(
        catalog, catalog_get(catalog, "SELECT live FROM stripe WHERE id = ?1", ARGS(id), &live));
    return result < 0 ? result : live;
}

static int list_open(struct catalog *catalog, number_list *out)
{
    out->count = 0;
    return catalog_list(catalog, "SELECT id, code FROM stripe WHERE symbol_bytes = 0", NO_ARGS,
                        out);
}

int stripes_next(struct stripes *stripes, uint64_t *id)
{
    static const char NEXT[] =
        "SELECT id, symbol_bytes > 0 AND live > 0 FROM stripe WHERE id > ?1 ORDER BY id";
    int64_t row[2] = {0};

    int result =
        CATALOG_LOCKED(stripes->catalog, catalog_next(stripes->catalog, NEXT, ARGS(*id), row));
    *id = row[0];
    return result < 0 ? result : row[1] != 0;
}

int stripes_list_open(struct stripes *stripes, number_list *out)
{
    return CATALOG_LOCKED(stripes->catalog, list_open(stripes->catalog, out));
}

int stripes_list_emptiest(struct stripes *stripes, const struct codec *codec, uint32_t most_live,
                          unsigned count, number_list *out)
{
    return catalog_list(stripes->catalog,
                        "SELECT id, live FROM stripe INDEXED BY stripe_by_live"
                        " WHERE code = ?1 AND live BETWEEN 1 AND ?2 AND symbol_bytes > 0"
                        " AND NOT EXISTS (SELECT 1 FROM damage WHERE damage.stripe = +id)"
                        " ORDER BY live LIMIT ?3",
                        ARGS(codec->id, most_live, count), out);
}

static int insert_open(struct catalog *catalog, struct stripe *stripe)
{
    stripe->id = catalog_count(catalog, COUNTER_NEXT_STRIPE, 1) + 1;
    catalog_count(catalog, COUNTER_STRIPES + stripe->codec->id, 1);
    int result = catalog_run(catalog, "INSERT INTO stripe VALUES (?1, ?2, 0, 0, 0, 0)",
                             ARGS(stripe->id, stripe->codec->id));
    return MIN(result, 0);
}

static int open_stripe(struct stripes *stripes, struct stripe *stripe, bool is_new)
{
    struct catalog *catalog = stripes->catalog;
    int result = catalog_start(catalog);

    if (result == 0 && is_new)
        result = insert_open(catalog, stripe);
    result = catalog_settle(catalog, result ?: stripes_remember(stripes, stripe));
    if (result < 0 && stripe->owner)
        stripes_forget(stripes, stripe->id);
    return result;
}

int stripes_open(struct stripes *stripes, struct stripe *stripe)
{
    bool is_new = !stripe->id;
    return CATALOG_LOCKED(stripes->catalog, open_stripe(stripes, stripe, is_new));
}

int slotmap_set(struct catalog *catalog, struct place place, bool taken)
{
    int64_t bit = (int64_t)(UINT64_C(1) << place.slot % 64);
    int result = catalog_run(catalog,
                             "INSERT INTO slotmap VALUES (?1, ?2, ?4)"
                             " ON CONFLICT DO UPDATE SET bits = bits & ~?3 | ?4",
                             ARGS(place.node, place.slot / 64, bit, taken ? bit : 0));
    return MIN(result, 0);
}

static int insert_column(struct stripes *stripes, const struct stripe *stripe, unsigned position)
{
    const struct column *column = &stripe->columns[position];
    int result =
        catalog_run(stripes->catalog, "INSERT INTO col VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)",
                    ARGS(stripe->id, position, column->place.node, column->place.slot,
                         column->missing, column->hash, pages_generation(stripes->pages)));
    return result < 0 ? result : slotmap_set(stripes->catalog, column->place, true);
}

static int insert_sealed(struct stripes *stripes, const struct stripe *sealed)
{
    unsigned columns = sealed->codec->shape->columns;
    if (array_reserve(&stripes->unflushed, columns) < 0)
        return -ENOMEM;

    int result =
        catalog_run(stripes->catalog,
                    "UPDATE stripe SET length = ?2, symbol_bytes = ?3, salt = ?4 WHERE id = ?1",
                    ARGS(sealed->id, sealed->stored, sealed->symbol_bytes, sealed->salt));
    for (unsigned i = 0; result >= 0 && i < columns; i++)
        result = insert_column(stripes, sealed, i);
    return result;
}

static int seal(struct stripes *stripes, const struct stripe *sealed, const unsigned *lives)
{
    int result = CATALOG_TRANSACTION(stripes->catalog, insert_sealed(stripes, sealed));
    if (result < 0)
        return result;

    for (unsigned i = 0; i < sealed->codec->shape->columns; i++)
        if (!sealed->columns[i].missing)
            stripes->unflushed.items[stripes->unflushed.count++] =
                (struct unflushed){sealed->id, i, sealed->columns[i].place, lives[i], true};
    stripes_forget(stripes, sealed->id);
    return 0;
}

int stripes_seal(struct stripes *stripes, const struct stripe *sealed, const unsigned *lives)
{
    return CATALOG_LOCKED(stripes->catalog, seal(stripes, sealed, lives));
}

static int delete_if_unused(struct catalog *catalog, const struct stripe *stripe)
{
    int deleted =
        catalog_run(catalog, "DELETE FROM stripe WHERE id = ?1 AND live = 0", ARGS(stripe->id));
    if (deleted <= 0)
        return deleted;

    catalog_count(catalog, COUNTER_STRIPES + stripe->codec->id, -1);
    int result = frames_delete(catalog, stripe->id);
    return result < 0 ? result : 1;
}

static int discard(struct stripes *stripes, const struct stripe *stripe)
{
    int deleted = CATALOG_TRANSACTION(stripes->catalog, delete_if_unused(stripes->catalog, stripe));
    if (deleted > 0)
        stripes_forget(stripes, stripe->id);
    return deleted;
}

int stripes_discard(struct stripes *stripes, const struct stripe *stripe)
{
    return CATALOG_LOCKED(stripes->catalog, discard(stripes, stripe));
}

static int correct_hash(struct stripes *stripes, uint64_t id, unsigned column, uint64_t hash)
{
    stripes_forget(stripes, id);
    int result =
        catalog_run(stripes->catalog,
                    "UPDATE col SET hash = ?3, missing = 1 WHERE stripe = ?1 AND position = ?2",
                    ARGS(id, column, hash));
    return MIN(result, 0);
}

int stripes_correct_hash(struct stripes *stripes, const struct stripe *stripe, unsigned column,
                         uint64_t hash)
{
    return CATALOG_CHANGE(stripes->catalog, correct_hash(stripes, stripe->id, column, hash));
}

static bool has_moved(struct place old, const struct rewritten *rewritten)
{
    return rewritten->place.node != old.node || rewritten->place.slot != old.slot;
}

static int update_column(struct stripes *stripes, const struct stripe *stripe, unsigned column,
                         const struct rewritten *rewritten)
{
    struct catalog *catalog = stripes->catalog;
    struct place old = stripe->columns[column].place, place = rewritten->place;
    if (array_reserve(&stripes->unflushed, 1) < 0 || retired_reserve(stripes, 1) < 0)
        return -ENOMEM;

    int result =
        catalog_run(catalog,
                    "UPDATE col SET node = ?5, slot = ?6, missing = 0, born = ?7, hash = ?8"
                    " WHERE stripe = ?1 AND position = ?2 AND node = ?3 AND slot = ?4",
                    ARGS(stripe->id, column, old.node, old.slot, place.node, place.slot,
                         pages_generation(stripes->pages), rewritten->hash));
    if (result <= 0)
        return result < 0 ? result : -ESTALE;
    if (!has_moved(old, rewritten))
        return 0;
    return slotmap_set(catalog, old, false) ?: slotmap_set(catalog, place, true);
}

static int record_rewrite(struct stripes *stripes, const struct stripe *stripe, unsigned column,
                          const struct rewritten *rewritten)
{
    int result =
        CATALOG_TRANSACTION(stripes->catalog, update_column(stripes, stripe, column, rewritten));
    if (result < 0)
        return result;

    struct place old = stripe->columns[column].place;
    bool moved = has_moved(old, rewritten);
    bool copied = moved && !(stripe_lost_columns(stripe) >> column & 1);
    stripes->unflushed.items[stripes->unflushed.count++] =
        (struct unflushed){stripe->id, column, rewritten->place, rewritten->life, copied};
    stripes_forget(stripes, stripe->id);
    if (moved)
        retired_add(stripes, stripe->id, old);
    return 0;
}

int stripes_rewrote(struct stripes *stripes, const struct stripe *stripe, unsigned column,
                    const struct rewritten *rewritten)
{
    return CATALOG_LOCKED(stripes->catalog, record_rewrite(stripes, stripe, column, rewritten));
}

static int distrust_batch(struct stripes *stripes, unsigned node, uint64_t since, uint64_t until,
                          int64_t start, int64_t *slot)
{
    int64_t first;
    int result = catalog_get(stripes->catalog,
                             "SELECT slot FROM col WHERE node = ?1 AND slot >= ?2 ORDER BY slot",
                             ARGS(node, start), &first);
    if (result < 0)
        return result == -ENOENT ? 0 : result;
    if (first < start || first > INT32_MAX)
        return -EUCLEAN;

    *slot = first + DISTRUST_SLOTS;
    result = catalog_run(stripes->catalog,
                         "UPDATE col SET missing = 1 WHERE node = ?1 AND slot >= ?2 AND slot < ?3"
                         " AND born >= ?4 AND born < ?5 AND NOT missing",
                         ARGS(node, first, *slot, since, MIN(until, INT64_MAX)));
    if (result > 0)
        stripes_forget_all(stripes);
    return result < 0 ? result : 1;
}

int stripes_distrust(struct stripes *stripes, unsigned node, uint64_t since, uint64_t until,
                     int64_t *slot)
{
    int64_t start = *slot;
    return CATALOG_CHANGE(stripes->catalog,
                          distrust_batch(stripes, node, since, until, start, slot));
}
