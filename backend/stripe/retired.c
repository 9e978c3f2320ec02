/* Deleting dead stripes, and keeping their slots from reuse for as long as invariant 1 asks. */
#include "backend/stripe/frame_rows.h"
#include "backend/stripe/internal.h"

#define REAP_COLUMNS 3072 /* in one commit */

/* Deleting this many frames takes as much of that budget as a column. */
#define FRAMES_FOR_A_COLUMN 32

/* What one transaction has deleted. */
struct harvest {
    number_list freed; /* the stripe's id, node and slot for each column */
    size_t frames;
};

static size_t cost_of(const struct harvest *harvest)
{
    return harvest->freed.count / 3 + harvest->frames / FRAMES_FOR_A_COLUMN;
}

int retired_reserve(struct stripes *stripes, size_t count)
{
    lock_take(&stripes->lock);
    int result = array_reserve(&stripes->retired, count);
    lock_release(&stripes->lock);
    return result;
}

void retired_add(struct stripes *stripes, uint64_t id, struct place place)
{
    slot_retire(stripes->roster, place);
    lock_take(&stripes->lock);
    stripes->retired.items[stripes->retired.count++] =
        (struct retired){place, id, catalog_version(stripes->catalog)};
    lock_release(&stripes->lock);
}

static int delete_stripe(struct stripes *stripes, int64_t id, struct harvest *harvest)
{
    static const char *const DELETIONS[] = {
        "DELETE FROM col WHERE stripe = ?1", "DELETE FROM suspect WHERE stripe = ?1",
        "DELETE FROM damage WHERE stripe = ?1", "DELETE FROM stripe WHERE id = ?1"};
    struct catalog *catalog = stripes->catalog;
    number_list *freed = &harvest->freed;
    size_t first = freed->count;

    int result = frames_delete(catalog, id);
    if (result < 0)
        return result;
    harvest->frames += result;

    result = catalog_list(catalog, "SELECT stripe, node, slot FROM col WHERE stripe = ?1", ARGS(id),
                          freed);
    for (size_t i = first; result == 0 && i < freed->count; i += 3) {
        const int64_t *row = &freed->items[i];
        result = place_is_real(stripes->roster, row[1], row[2])
                     ? slotmap_set(catalog, (struct place){row[1], row[2]}, false)
                     : -EUCLEAN;
    }
    for (size_t i = 0; result >= 0 && i < LENGTH(DELETIONS); i++)
        result = catalog_run(catalog, DELETIONS[i], ARGS(id));
    return MIN(result, 0);
}

/* The codes share one budget of columns. 1 if it ran out. */
static int reap_code(struct stripes *stripes, unsigned code, size_t budget, struct harvest *harvest)
{
    size_t most = divide_up(excess(budget, cost_of(harvest)),
                            codecs_get(&stripes->codecs, code)->shape->columns);
    number_list dead = {0};
    int result = catalog_list(
        stripes->catalog,
        "SELECT id FROM stripe WHERE code = ?1 AND live = 0 AND symbol_bytes > 0 LIMIT ?2",
        ARGS(code, most), &dead);

    for (size_t i = 0; result == 0 && i < dead.count && cost_of(harvest) < budget; i++) {
        catalog_count(stripes->catalog, COUNTER_STRIPES + code, -1);
        result = delete_stripe(stripes, dead.items[i], harvest);
    }
    free(dead.items);
    return result < 0 ? result : dead.count == most || cost_of(harvest) >= budget;
}

static int delete_dead(struct stripes *stripes, size_t budget, struct harvest *harvest)
{
    bool more = false;

    harvest->freed.count = harvest->frames = 0;
    for (unsigned code = 0; codecs_get(&stripes->codecs, code); code++) {
        int result = reap_code(stripes, code, budget, harvest);
        if (result < 0)
            return result;
        more |= result > 0;
    }
    return retired_reserve(stripes, harvest->freed.count / 3) ?: more;
}

/* Each column may be on a cold page of its own, so every miss halves what is to be done over. */
static int reap_some(struct stripes *stripes, size_t budget, struct harvest *harvest)
{
    const number_list *freed = &harvest->freed;

    budget = MAX(budget >> MIN(catalog_misses(stripes->catalog), 31), 1);
    int more = CATALOG_TRANSACTION(stripes->catalog, delete_dead(stripes, budget, harvest));

    for (size_t i = 0; more >= 0 && i < freed->count; i += 3) {
        const int64_t *row = &freed->items[i];
        stripes_forget(stripes, row[0]);
        retired_add(stripes, row[0], (struct place){row[1], row[2]});
    }
    return more;
}

int stripes_reap(struct stripes *stripes)
{
    struct harvest harvest = {0};
    int more = 1;

    for (size_t budget = REAP_COLUMNS; more > 0 && budget;
         budget = excess(budget, MAX(cost_of(&harvest), 1)))
        more = CATALOG_LOCKED(stripes->catalog, reap_some(stripes, budget, &harvest));
    free(harvest.freed.items);
    return more;
}

static bool is_held(const struct stripes *stripes, uint64_t id)
{
    const struct stripe *stripe;

    TAILQ_FOREACH (stripe, &stripes->superseded, link)
        if (stripe->id == id && !stripe->memory)
            return true;
    return false;
}

void stripes_release_retired(struct stripes *stripes, uint64_t durable)
{
    place_list ready = {0};
    size_t kept = 0;

    lock_take(&stripes->lock);
    for (size_t i = 0; i < stripes->retired.count; i++) {
        struct retired retired = stripes->retired.items[i];
        if (retired.version > durable || is_held(stripes, retired.stripe) ||
            array_push(&ready, retired.place) < 0)
            stripes->retired.items[kept++] = retired;
    }
    stripes->retired.count = kept;
    stripes->releasing += ready.count > 0;
    lock_release(&stripes->lock);

    if (ready.count) {
        slots_release(stripes->roster, ready.items, ready.count, true);
        stripes->releasing--;
    }
    free(ready.items);
}

bool stripes_have_retired(struct stripes *stripes, uint64_t version)
{
    lock_take(&stripes->lock);
    bool any = stripes->releasing ||
               (stripes->retired.count && stripes->retired.items[0].version <= version);
    lock_release(&stripes->lock);
    return any;
}
