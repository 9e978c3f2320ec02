/*
 * Admission: what every change to the catalog waits for, or is refused by (invariants 10 and 13).
 *
 * Any change may take pages, even one that deletes: a number gets wider, and its page splits. So
 * some of the pages that the mirrors have room for are kept *spare*, and the more a kind of change
 * is needed to get out of a full pool, the deeper it may go into them:
 *
 *     spare pages   128         96         64         40         16          0
 *                    |   grow   |  alter   |  shrink  |  delete  | the pool's own records
 *
 * Each kind asks for more mirrors when it finds less than its band, and takes their slots from its
 * own share of the free stripes. If there are none it goes ahead all the same. Its transaction is
 * then measured before it is kept, and undone if it would pass the end of the band. That happens
 * under the catalog's lock, so it holds however many threads were admitted at once.
 */
#include "backend/pool/internal.h"
#include "backend/pool/redundancy.h"
#include "backend/stripe/space.h"

/* An intent's band goes from its entry to the next. */
static const uint32_t BANDS[] = {[INTENT_GROW] = SPARE_PAGES,
                                 [INTENT_ALTER] = 96,
                                 [INTENT_SHRINK] = 64,
                                 [INTENT_DELETE] = 40,
                                 16};

/* A deletion that finds fewer spare pages than this, and no free slot, has the pool borrow. */
#define DESPERATE 28

/* Of what the format allows, this part is left to the changes that do not grow. */
#define FORMAT_RESERVE_SHARE 64

static uint32_t spare_pages(struct pool *pool)
{
    return excess(pages_capacity(pool->pages), catalog_used_pages(pool->catalog));
}

static struct space space_of(struct pool *pool)
{
    return space_for(pool->stripes, stripes_default_codec(pool->stripes));
}

/* How many of the free stripes an intent may turn into mirrors. */
static uint64_t share_of(const struct space *space, enum intent intent)
{
    if (intent == INTENT_GROW && space->available == 0)
        return 0;
    if (intent == INTENT_DELETE)
        return space->free_stripes;
    return excess(space->free_stripes, intent == INTENT_SHRINK ? CLEANER_SLOTS : space->floor);
}

static uint32_t format_limit(struct pool *pool, enum intent intent)
{
    uint32_t most = ledger_most_pages(pages_ledger(pool->pages), pages_copies(pool->pages));
    return most - (most / FORMAT_RESERVE_SHARE >> intent);
}

/* What the mirrors would have room for, given the slots of this many stripes as well. */
static uint32_t capacity_with(struct pool *pool, double stripes, enum intent intent)
{
    double slots = stripes * stripes_default_codec(pool->stripes)->shape->columns;
    uint64_t mirrors = (uint64_t)MIN(slots / pages_copies(pool->pages), UINT32_MAX);
    uint32_t capacity = ledger_capacity_with(pages_ledger(pool->pages), mirrors);
    uint32_t most = format_limit(pool, intent);

    return MAX(MIN(capacity, most), pages_capacity(pool->pages));
}

/* With the commit lock held. */
static int fill_band(struct pool *pool, enum intent intent)
{
    int result = 0;

    assert_held(LOCK_COMMIT);
    while (result == 0 && spare_pages(pool) < BANDS[intent]) {
        struct space space = space_of(pool);
        uint32_t capacity = pages_capacity(pool->pages);
        if (capacity >= format_limit(pool, intent) ||
            (intent != INTENT_DELETE && share_of(&space, intent) == 0))
            return -ENOSPC;

        result = pages_grow(pool->pages, capacity + 1, pages_copies(pool->pages));
        pool->cramped = result == -ENOSPC;
    }
    return result;
}

static int make_room(struct pool *pool, enum intent intent)
{
    if (spare_pages(pool) >= BANDS[intent])
        return 0;

    /* A full pool stays in this state, so the answer must not wait for a commit. */
    struct space space = space_of(pool);
    bool desperate = intent == INTENT_DELETE && spare_pages(pool) < DESPERATE;
    if (share_of(&space, intent) == 0 && !desperate)
        return intent == INTENT_GROW || (intent == INTENT_ALTER && space.available) ? -ENOSPC : 0;

    lock_take(&pool->commit_lock);
    int result = fill_band(pool, intent);
    if (result == -ENOSPC && desperate)
        overdraft_take(pool, catalog_used_pages(pool->catalog) + BANDS[INTENT_DELETE]);
    if (ledger_is_new(pages_ledger(pool->pages)))
        commit_checkpoint(pool, false);
    lock_release(&pool->commit_lock);
    return intent == INTENT_GROW ? result : 0;
}

int pool_admit(struct pool *pool, enum intent intent)
{
    if (!roster_is_writable(pool->roster))
        return -EROFS;
    if (pool_is_suspended(pool))
        return -EIO;

    int result = throttle_change(pool);
    return result < 0 ? result : make_room(pool, intent);
}

/*
 * Mirrors that are not there yet count, if nothing has said that they cannot be had: in a pool with
 * room, no change fails for being large or for losing a race. The next admission adds them.
 */
static uint32_t most_pages(struct pool *pool, enum intent intent)
{
    struct space space = space_of(pool);

    /* The spare pages have come out of the floor by now, and are only for making room. */
    if (intent == INTENT_ALTER && space.available == 0 && space.free_stripes < space.floor / 2)
        return 0;

    bool refused = pool->cramped && spare_pages(pool) < BANDS[intent];
    uint64_t stripes = refused ? 0 : share_of(&space, intent);
    return excess(capacity_with(pool, (double)stripes, intent), BANDS[intent + 1]);
}

/* Measuring takes time. Only a change that goes through many extents can take all spare pages. */
void pool_confine(struct pool *pool, enum intent intent)
{
    if (intent == INTENT_SHRINK || spare_pages(pool) < SPARE_PAGES)
        catalog_limit(pool->catalog, most_pages(pool, intent));
}

struct catalog_space pool_catalog_space(struct pool *pool)
{
    const struct codec *codec = stripes_default_codec(pool->stripes);
    double stripes = (double)space_of(pool).available / codec->capacity;
    uint64_t used = catalog_used_pages(pool->catalog);
    uint64_t limit = excess(capacity_with(pool, stripes, INTENT_GROW), BANDS[INTENT_GROW]);

    return (struct catalog_space){used * BLOCK_BYTES, MAX(used, limit) * BLOCK_BYTES};
}
