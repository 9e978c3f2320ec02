#include "backend/repair/scrub.h"

#include <time.h>

#include "backend/pool/redundancy.h"
#include "backend/repair/inspect.h"
#include "backend/repair/pace.h"
#include "backend/repair/parity.h"
#include "backend/repair/rebuild.h"
#include "backend/stripe/damage.h"
#include "backend/stripe/space.h"

static uint64_t count_blocks(const struct image *image, unsigned column, uint8_t state)
{
    const uint8_t *states = image->panes[column].states;
    uint64_t count = 0;

    for (uint32_t block = 0; states && block < image->blocks; block++)
        count += (states[block] & state) == state;
    return count;
}

/* Returns whether every block that can be made good now is. */
static int heal(struct stripes *stripes, struct image *image, struct scrub_report *report)
{
    const struct stripe *stripe = image->stripe;
    struct place places[CODE_MAX_COLUMNS];
    uint64_t faulty = 0, written = 0;

    for (unsigned i = 0; i < stripe->codec->shape->columns; i++) {
        const struct pane *pane = &image->panes[i];
        uint64_t bad = count_blocks(image, i, BLOCK_BAD) + pane->table_bad;

        places[i] = stripe->columns[i].place;
        if (!pane->gone && (bad || stripe->columns[i].missing))
            faulty |= UINT64_C(1) << i;
        if (!pane->gone && !stripe->columns[i].missing)
            report->bad_blocks += bad;
    }
    if (!faulty || !roster_is_writable(stripes_roster(stripes)))
        return !image->troubled;

    int result = rebuild_write(stripes, image, faulty, places, &written);
    for (unsigned i = 0; i < stripe->codec->shape->columns; i++) {
        if (faulty >> i & 1 && !stripe->columns[i].missing &&
            node_is_online(stripes_roster(stripes), places[i].node))
            report->healed_blocks += count_blocks(image, i, BLOCK_BAD | BLOCK_COMPUTED) +
                                     (image->panes[i].table_bad && written >> i & 1);
    }
    return result < 0 && result != -ESTALE ? result : 1;
}

static int examine(struct stripes *stripes, struct image *image, struct scrub_report *report)
{
    const struct stripe *stripe = image->stripe;
    int obtained = image_obtain(image);
    if (obtained == -ENOMEM)
        return obtained;
    report->stripes++;
    report->read_bytes += image->costs.read;

    int wrong = parity_is_wrong(image);
    int settled = wrong < 0 ? wrong : heal(stripes, image, report);
    if (settled < 0)
        return settled;
    report->bad_parity += wrong;
    if (wrong && roster_is_writable(stripes_roster(stripes))) {
        settled = parity_heal(stripes, image) == 0;
        report->unhealed_parity += !settled;
    }

    int64_t lost = damage_record(stripes, stripe, image, settled);
    report->lost_bytes += MAX(lost, 0);
    if (!settled)
        damage_suspect(stripes, stripe->id, 0, 0);
    return (int)MIN(lost, 0);
}

/* What a read has found, such as a forged block, may be more than a host can see. */
static bool has_record(struct stripes *stripes, uint64_t id)
{
    uint64_t suspect = id - 1, damaged = id - 1;

    return (damage_next_suspect(stripes, &suspect) == 0 && suspect == id) ||
           (damage_next(stripes, &damaged) == 0 && damaged == id);
}

static int read_and_examine(struct stripes *stripes, struct image *image,
                            struct scrub_report *report)
{
    /* A lost column too: if its hash is that of wrong parity, it could never be rebuilt. */
    for (unsigned i = 0; i < image->codec->shape->columns; i++)
        if (image_want_column(image, i) < 0)
            return -ENOMEM;
    return examine(stripes, image, report);
}

static int scrub_stripe(struct stripes *stripes, struct stripe *stripe, bool on_hosts,
                        struct scrub_report *report)
{
    struct image *image = NULL;
    if (stripe->memory)
        return 0;

    int result = image_of_columns(stripe, &image);
    if (result < 0)
        return result;

    image->rereads_tables = true;
    if (on_hosts && !has_record(stripes, stripe->id))
        result = inspect_stripe(image, report);
    if (result == 0)
        result = read_and_examine(stripes, image, report);
    image_free(image);
    return MIN(result, 0);
}

/* Releases the stripe. Healing its parity takes new slots, which a full pool needs back at once. */
static int scrub_and_release(struct pool *pool, struct stripe *stripe, bool on_hosts,
                             struct scrub_report *report)
{
    struct stripes *stripes = pool_stripes(pool);
    const struct codec *codec = stripe->codec;
    uint64_t bad_parity = report->bad_parity;

    int result = scrub_stripe(stripes, stripe, on_hosts, report);
    stripe_release(stripe);
    if (result < 0 || report->bad_parity == bad_parity ||
        !roster_is_writable(stripes_roster(stripes)))
        return result;
    return space_for(stripes, codec).free_stripes < SPACE_FLOOR ? pool_free_retired(pool) : 0;
}

int scrub_suspects(struct pool *pool, const struct progress *progress, struct scrub_report *report)
{
    struct stripes *stripes = pool_stripes(pool);
    uint64_t id = 0;
    int result;

    while ((result = damage_next_suspect(stripes, &id)) == 0) {
        struct stripe *stripe;
        if (!progress_update(progress, 0, 0))
            return -EINTR;
        if (stripes_fetch(stripes, id, &stripe) == 0)
            scrub_and_release(pool, stripe, false, report);
    }
    return result == -ENOENT ? 0 : result;
}

static int check_codes(struct stripes *stripes, struct scrub_report *report)
{
    const struct codec *codec;

    for (unsigned id = 0; (codec = stripes_codec(stripes, id)); id++) {
        int result = stripes_use_codec(stripes, codec) ? code_audit(codec->code) : 0;
        if (result == -ENOMEM)
            return result;
        if (result < 0)
            report->weak_code = codec;
    }
    return 0;
}

static int mend_metadata(struct pool *pool, enum mend_depth depth, struct scrub_report *report)
{
    bool writable = roster_is_writable(pool_roster(pool));
    struct mend_report mended = {0};

    int result = check_codes(pool_stripes(pool), report);
    if (result < 0 || (result = pool_mend_labels(pool)) < 0)
        return result;
    report->bad_labels += result;
    report->healed_blocks += writable ? result : 0;

    for (size_t i = 0; i < pages_mirror_count(pool_pages(pool)); i++) {
        uint64_t lost = mended.lost_blocks;
        result = pool_mend_mirror(pool, i, depth, &mended);
        if (result < 0 && mended.lost_blocks == lost)
            return result;
    }
    report->read_bytes += mended.read_bytes;
    report->hosted_bytes += mended.hosted_bytes;
    report->bad_pages += mended.bad_blocks;
    report->lost_pages += mended.lost_blocks;
    report->healed_blocks += writable && !mended.lost_blocks ? mended.bad_blocks : 0;

    /* A checkpoint empties the journal, which is quicker than checking it. */
    return writable ? pool_checkpoint(pool) : 0;
}

int scrub_metadata(struct pool *pool, struct scrub_report *report)
{
    return mend_metadata(pool, MEND_THOROUGH, report);
}

static int set_progress(struct catalog *catalog, uint64_t cursor)
{
    catalog_set(catalog, COUNTER_SCRUB_CURSOR, cursor);
    if (cursor == 0)
        catalog_set(catalog, COUNTER_SCRUB_TIME, time(NULL));
    return 0;
}

static int record_progress(struct catalog *catalog, uint64_t cursor)
{
    return CATALOG_CHANGE(catalog, set_progress(catalog, cursor));
}

/* The first stripe after `*id`, up to `last`. NULL if it is open or dead, or makes no sense. */
static int next_stripe(struct stripes *stripes, uint64_t *id, uint64_t last, struct stripe **out)
{
    *out = NULL;
    int result = stripes_next(stripes, id);
    if (result < 0)
        return result;
    if (*id > last)
        return -ENOENT;

    /* It may have been deleted meanwhile. */
    result = result ? stripes_fetch(stripes, *id, out) : 0;
    return result == -EUCLEAN || result == -ENOENT ? 0 : result;
}

static int scrub_one(struct pool *pool, struct stripe *stripe, const struct scrub_options *options,
                     struct scrub_report *report)
{
    uint64_t start = clock_now(), id = stripe->id;

    /* With too many nodes away, everything would look lost. */
    int result = roster_is_writable(pool_roster(pool)) ? pool_admit(pool, INTENT_SHRINK) : 0;
    if (result == 0)
        result = scrub_and_release(pool, stripe, options->on_hosts, report);
    else
        stripe_release(stripe);

    if (result == 0 && options->resume)
        result = record_progress(pool_catalog(pool), id);
    uint64_t rest = pace_rest(pool_stripes(pool), start, 0, 0);
    if (rest)
        clock_sleep(rest);
    return result;
}

static uint64_t count_stripes(const struct catalog *catalog)
{
    uint64_t count = 0;

    for (unsigned code = 0; code < MAX_CODES; code++)
        count += catalog_peek(catalog, COUNTER_STRIPES + code);
    return count;
}

int scrub_data(struct pool *pool, const struct scrub_options *options, struct scrub_report *report)
{
    struct catalog *catalog = pool_catalog(pool);
    uint64_t last = catalog_peek(catalog, COUNTER_NEXT_STRIPE);
    uint64_t id = options->resume ? catalog_peek(catalog, COUNTER_SCRUB_CURSOR) : 0;
    uint64_t total = MIN(count_stripes(catalog), excess(last, id)); /* at most, if it resumes */
    int result = 0;

    for (uint64_t done = 0; result == 0; done++) {
        struct stripe *stripe;
        if (!progress_update(options->progress, done, total))
            return -EINTR;
        result = next_stripe(pool_stripes(pool), &id, last, &stripe);
        if (result == 0 && stripe)
            result = scrub_one(pool, stripe, options, report);
    }
    if (result != -ENOENT)
        return result;
    result = options->resume ? record_progress(catalog, 0) : 0;
    return result < 0 ? result : pool_commit(pool);
}

int scrub_pool(struct pool *pool, const struct scrub_options *options, struct scrub_report *report)
{
    int result = mend_metadata(pool, options->on_hosts ? MEND_ON_HOSTS : MEND_THOROUGH, report);
    return result < 0 ? result : scrub_data(pool, options, report);
}
