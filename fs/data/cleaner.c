#include "fs/data/cleaner.h"

#include "backend/pool/redundancy.h"
#include "backend/repair/pace.h"
#include "backend/stripe/damage.h"
#include "backend/stripe/frame_rows.h"
#include "backend/stripe/space.h"
#include "base/lock.h"
#include "fs/data/cargo.h"
#include "fs/data/mover.h"
#include "fs/data/reframe.h"
#include "fs/data/victims.h"
#include "fs/deletion.h"

/* In 256ths of a stripe: the most live bytes that are worth moving, when idle and when pressed. */
#define IDLE_LIVE 192
#define PRESSED_LIVE 255
#define CHEAP_LIVE 128 /* so few that the stripe is due soon in any case */

/* A full pool compresses partly dead frames again, if that is likely to save this part of all. */
#define HOPEFUL_SHARE 64

/* Deletions are gathered for this long, and done in a few large transactions. */
#define GATHERING (200 * MILLISECOND)

/* The kernel lets go of a deleted file a moment after the deletion returns. */
#define FORGET_DELAY (250 * MILLISECOND)

/* Whoever needs room deletes for this long at a time, since a deletion may be of any size. */
#define DELETION_SLICE (50 * MILLISECOND)

/* For one change. That wins back the floor and a stripe more, even from the fullest victims. */
#define MOST_ROUNDS (64 * (SPACE_FLOOR + 1))

/* Another writer may take the room first, or a host may turn out to have less than it said. */
#define MOST_ATTEMPTS 8

#define RESCUE_RETRY (60 * SECOND)

struct cleaner {
    struct pool *pool;
    struct stripes *stripes;
    struct packer *packer;
    const struct holds *holds;
    struct service service;

    struct lock deleting;
    atomic_bool deletions_due;
    atomic_uint_least64_t last_deletion;
    bool shrink_due;

    struct lock moving;
    struct lock next_turn; /* held by the one who gets `moving` next */
    atomic_uint_least64_t moved_bytes;
    uint64_t fruitless_version; /* of the catalog, when there was last nothing to gain */
    uint64_t next_rescue;
};

struct cleaner *cleaner_new(struct pool *pool, struct packer *packer, const struct holds *holds)
{
    struct cleaner *cleaner = calloc(1, sizeof *cleaner);
    if (cleaner) {
        cleaner->pool = pool;
        cleaner->stripes = pool_stripes(pool);
        cleaner->packer = packer;
        cleaner->holds = holds;
        cleaner->deletions_due = roster_is_writable(pool_roster(pool));
        cleaner->fruitless_version = UINT64_MAX;
        lock_init(&cleaner->deleting, LOCK_DELETING);
        lock_init(&cleaner->moving, LOCK_MOVING);
        lock_init(&cleaner->next_turn, LOCK_NEXT_TURN);
    }
    return cleaner;
}

void cleaner_free(struct cleaner *cleaner)
{
    if (cleaner)
        service_stop(&cleaner->service);
    free(cleaner);
}

uint64_t cleaner_moved_bytes(const struct cleaner *cleaner)
{
    return cleaner->moved_bytes;
}

void cleaner_note_deletion(struct cleaner *cleaner)
{
    cleaner->last_deletion = clock_now();
    cleaner->deletions_due = true;
}

int cleaner_finish_deletions(struct cleaner *cleaner, uint64_t deadline)
{
    if (!lock_take_until(&cleaner->deleting, deadline))
        return -ETIMEDOUT;

    int result = atomic_exchange(&cleaner->deletions_due, false);
    for (uint64_t cursor = 0; result > 0;) {
        result = clock_now() > deadline || cleaner->service.stopping
                     ? -ETIMEDOUT
                     : pool_admit(cleaner->pool, INTENT_SHRINK);
        if (result == 0 && (result = deletion_step(cleaner->pool, cleaner->holds, &cursor)) > 0)
            deletion_give_way();
    }
    if (result < 0)
        cleaner->deletions_due = true;
    lock_release(&cleaner->deleting);
    return result;
}

/* A mutex alone would let one who cleans round after round keep a writer waiting through them all.
 */
static void start_moving(struct cleaner *cleaner)
{
    lock_take(&cleaner->next_turn);
    lock_take(&cleaner->moving);
    lock_release(&cleaner->next_turn);
}

static int append_reserved(void *context, const struct codec *codec, const void *bytes,
                           uint32_t length, unsigned flags, struct append *out)
{
    struct cleaner *cleaner = context;
    struct writer *writer = pool_writer(cleaner->pool);

    int result = writer_append(writer, codec, bytes, length, flags | APPEND_RESERVED, out);
    if (result == -ENOSPC && (result = pool_free_retired(cleaner->pool)) == 0)
        result = writer_append(writer, codec, bytes, length, flags | APPEND_RESERVED, out);
    if (result == 0)
        cleaner->moved_bytes += length;
    return result;
}

static int move_out(struct cleaner *cleaner, uint64_t id, const struct destination *destination)
{
    extent_list extents = {0};
    int64_t result = 0;

    for (uint32_t start = 0; result >= 0; extents.count = 0) {
        result = cargo_pick_stripe(cleaner->pool, id, &start, MOVE_EXTENTS, &extents);
        if (result < 0 || extents.count == 0)
            break;
        result = mover_move(cleaner->pool, cleaner->packer, &extents, destination);
    }
    free(extents.items);
    return (int)MIN(result, 0);
}

/* With `moving` held. Of the frames that cannot be read whole, the mover saves what it can. */
static int evacuate(struct cleaner *cleaner, uint64_t id)
{
    struct stripe *stripe;
    int result = stripes_fetch(cleaner->stripes, id, &stripe);
    if (result < 0)
        return result == -ENOENT ? 0 : result;

    struct destination destination = {stripe->codec, append_reserved, cleaner, 0};
    bool framed = stripe->frames;
    stripe_release(stripe);

    uint64_t moved = 0;
    result = framed ? reframe_stripe(cleaner->pool, id, &moved) : 1;
    cleaner->moved_bytes += moved;
    return result > 0 ? move_out(cleaner, id, &destination) : result;
}

int cleaner_evacuate(struct cleaner *cleaner, uint64_t id)
{
    start_moving(cleaner);
    int result = evacuate(cleaner, id);
    lock_release(&cleaner->moving);
    return result;
}

/*
 * Freeing stripes takes a commit, which writes the open stripe's new bytes to every copy of the
 * journal. That can cost more than the cleaning did, unless a stripe has just been sealed.
 */
static bool commit_is_cheap(struct cleaner *cleaner, const struct codec *codec)
{
    return writer_tail_bytes(pool_writer(cleaner->pool)) <= codec->capacity / 4;
}

/* One round, with `moving` held: empties a few stripes and frees them. 0 if none were worth it. */
static int clean(struct cleaner *cleaner, unsigned most_live)
{
    struct victims victims;
    int result = victims_find(cleaner->stripes, most_live, &victims);

    uint64_t gained = 0;
    for (unsigned i = 0; result == 0 && i < victims.count; i++) {
        bool enough = gained >= 2 * (uint64_t)victims.codec->capacity &&
                      commit_is_cheap(cleaner, victims.codec);
        if (i >= 2 && (enough || cleaner->service.stopping))
            break;
        result = evacuate(cleaner, victims.of[i].stripe);
        gained += victims.of[i].dead;
    }
    if (result == 0 && gained)
        result = pool_free_retired(cleaner->pool);
    return result < 0 ? result : gained > 0;
}

/* If it has `least` unused pages. 1 if it has stopped at the deadline, and may have more. */
static int shrink_catalog(struct cleaner *cleaner, uint32_t least, uint64_t deadline)
{
    int result, shrunk = 0;

    while ((result = pool_admit(cleaner->pool, INTENT_SHRINK)) == 0 && !cleaner->service.stopping &&
           (result = catalog_shrink(stripes_catalog(cleaner->stripes), shrunk ? 1 : least)) > 0) {
        shrunk = 1;
        if (clock_now() > deadline)
            break;
        deletion_give_way();
    }
    int saved = result >= 0 && shrunk ? pool_checkpoint(cleaner->pool) : 0;
    return saved < 0 ? saved : result;
}

int cleaner_await_deletions(struct cleaner *cleaner, const struct codec *codec, uint64_t length)
{
    uint64_t patience = cleaner->last_deletion + FORGET_DELAY;

    for (;;) {
        int result = cleaner_finish_deletions(cleaner, clock_now() + DELETION_SLICE);
        bool more = result == -ETIMEDOUT && !cleaner->service.stopping;
        if (result < 0 && !more)
            return result;
        if (space_for(cleaner->stripes, codec).available >= length ||
            (!more && clock_now() >= patience))
            return 0;
        if (!more)
            clock_sleep(2 * MILLISECOND);
    }
}

static bool is_beyond_cleaning(struct cleaner *cleaner, const struct codec *codec, uint32_t length)
{
    struct space space = space_for(cleaner->stripes, codec);
    return space.available < length || space.free_stripes < CLEANER_SLOTS;
}

/* Frees some of what can be freed without moving anything: all of it, if less is not enough. */
static int collect(struct cleaner *cleaner, const struct codec *codec, uint32_t length)
{
    uint32_t least = codec->capacity / BLOCK_BYTES / 4;
    int result = cleaner_await_deletions(cleaner, codec, length);

    for (bool more = result == 0; more && is_beyond_cleaning(cleaner, codec, length); least = 1)
        more = (result = shrink_catalog(cleaner, least, clock_now() + DELETION_SLICE)) > 0;
    return result < 0 ? result : pool_free_retired(cleaner->pool);
}

/* What cleaning is likely to gain beyond the dead bytes: see frame_rows.h. */
static uint64_t hoped_for(struct cleaner *cleaner)
{
    struct catalog *catalog = stripes_catalog(cleaner->stripes);
    struct frame_totals totals;

    if (!frames_exist(catalog) || CATALOG_LOCKED(catalog, frames_totals(catalog, &totals)) < 0)
        return 0;
    return excess(totals.charge, totals.estimate);
}

/* The room that one change waits for, and what has been tried. */
struct demand {
    const struct codec *codec;
    uint32_t length;
    unsigned rounds, attempts;
};

/* With `moving` held. -ENOSPC if there is nothing more to gain. */
static int take_step(struct cleaner *cleaner, struct demand *demand)
{
    struct space before = space_for(cleaner->stripes, demand->codec);
    bool first = demand->rounds++ == 0;

    /* A commit alone may free enough, so the first step moves only what makes that cheaper. */
    if (before.available >= demand->length && !(first && commit_is_cheap(cleaner, demand->codec))) {
        int result = clean(cleaner, first ? CHEAP_LIVE : PRESSED_LIVE);
        if (result != 0 && result != -ENOSPC)
            return MIN(result, 0);
    }
    int result = collect(cleaner, demand->codec, demand->length);
    if (result < 0)
        return result;

    struct space after = space_for(cleaner->stripes, demand->codec);
    if (after.available < demand->length &&
        hoped_for(cleaner) >= MAX(demand->codec->capacity, after.used / HOPEFUL_SHARE)) {
        result = clean(cleaner, PRESSED_LIVE);
        return result == 0 ? -ENOSPC : MIN(result, 0);
    }
    bool gained = after.free_stripes > before.free_stripes || after.available > before.available;
    return after.available >= demand->length && (first || gained) ? 0 : -ENOSPC;
}

/*
 * With `moving` held. Returns 0 as soon as the change is worth trying again. A round may free no
 * stripe and still be enough: it gathers the dead bytes of its victims in the open stripe. So a
 * small write waits for one round, however few dead bytes each stripe has.
 */
static int make_room(struct cleaner *cleaner, struct demand *demand)
{
    struct space space = space_for(cleaner->stripes, demand->codec);
    if (space.available >= demand->length && space.free_stripes > space.floor)
        return demand->attempts++ < MOST_ATTEMPTS ? 0 : -ENOSPC;

    while (demand->rounds < MOST_ROUNDS) {
        int result = take_step(cleaner, demand);
        if (result < 0 || space_for(cleaner->stripes, demand->codec).free_stripes >= space.floor)
            return result;
    }
    return -ENOSPC;
}

int cleaner_admit(struct cleaner *cleaner, enum intent intent)
{
    int result = pool_admit(cleaner->pool, intent);
    if (result != -ENOSPC)
        return result;

    struct demand demand = {.codec = stripes_default_codec(cleaner->stripes), .length = 1};
    start_moving(cleaner);
    while ((result = pool_admit(cleaner->pool, intent)) == -ENOSPC)
        if ((result = make_room(cleaner, &demand)) < 0)
            break;
    lock_release(&cleaner->moving);
    return result;
}

int cleaner_append(struct cleaner *cleaner, const struct codec *codec, const void *bytes,
                   uint32_t length, unsigned flags, struct append *out)
{
    struct writer *writer = pool_writer(cleaner->pool);
    int result = writer_append(writer, codec, bytes, length, flags, out);
    if (result != -ENOSPC)
        return result;

    struct demand demand = {.codec = codec, .length = length};
    start_moving(cleaner);
    while ((result = writer_append(writer, codec, bytes, length, flags, out)) == -ENOSPC)
        if ((result = make_room(cleaner, &demand)) < 0)
            break;
    lock_release(&cleaner->moving);
    return result;
}

int cleaner_reclaim(struct cleaner *cleaner, uint64_t *moved)
{
    const struct codec *codec = stripes_default_codec(cleaner->stripes);
    uint64_t free_stripes = space_for(cleaner->stripes, codec).free_stripes;

    int result = cleaner_finish_deletions(cleaner, clock_now() + DELETION_SLICE);
    if (result == -ETIMEDOUT)
        return 1;
    if (result < 0 || (result = collect(cleaner, codec, 1)) < 0)
        return result;
    if (space_for(cleaner->stripes, codec).free_stripes > free_stripes)
        return 1;

    start_moving(cleaner);
    uint64_t before = cleaner->moved_bytes;
    result = clean(cleaner, PRESSED_LIVE);
    *moved += cleaner->moved_bytes - before;
    lock_release(&cleaner->moving);
    return result;
}

/* The stripe may stay for its lost bytes, so the copy must not come out of the reserve. */
static int append_rescued(void *cleaner, const struct codec *codec, const void *bytes,
                          uint32_t length, unsigned flags, struct append *out)
{
    return cleaner_append(cleaner, codec, bytes, length, flags, out);
}

/* 1 if some extent lies in a gap between the stripe's damaged ranges. */
static int has_sound_bytes(struct stripes *stripes, uint64_t id)
{
    struct catalog *catalog = stripes_catalog(stripes);
    extent_list found = {0};
    int result = 0;

    for (uint32_t gap = 0, start, end; result == 0 && !found.count && gap < UINT32_MAX; gap = end) {
        if ((result = damage_next_range(stripes, id, gap, &start, &end)) < 0)
            break;
        if (gap < start)
            result = CATALOG_LOCKED(
                catalog, (found.count = 0, extents_of_stripe(catalog, id, gap, start, 1, &found)));
    }
    free(found.items);
    return result < 0 ? result : found.count > 0;
}

/* 1 if any of its live bytes lay outside its damage. */
static int rescue_stripe(struct cleaner *cleaner, uint64_t id)
{
    struct stripe *stripe;
    int result = has_sound_bytes(cleaner->stripes, id);
    if (result <= 0)
        return result;
    if ((result = stripes_fetch(cleaner->stripes, id, &stripe)) < 0)
        return result == -ENOENT || result == -EUCLEAN ? 0 : result;

    struct destination destination = {stripe->codec, append_rescued, cleaner,
                                      stripe->frames ? frames_level(stripe->frames) : 0};
    stripe_release(stripe);
    result = move_out(cleaner, id, &destination);
    return result < 0 ? result : 1;
}

int cleaner_rescue(struct cleaner *cleaner)
{
    bool moved = false;
    int result = 0;

    for (uint64_t id = 0; result >= 0 && (result = damage_next(cleaner->stripes, &id)) == 0;) {
        /* The copy would be short of redundancy too, and an absent node may yet cure the damage. */
        if (cleaner->service.stopping || !pool_writes_whole_stripes(cleaner->pool))
            return -EAGAIN;
        result = rescue_stripe(cleaner, id);
        moved |= result > 0;
    }
    if (result != -ENOENT)
        return result;
    return moved ? pool_drain_retired(cleaner->pool) : 0;
}

/* 1 if it did some work. */
static int clean_in_background(struct cleaner *cleaner)
{
    const struct codec *codec = stripes_default_codec(cleaner->stripes);
    struct space space = space_for(cleaner->stripes, codec);
    struct node_set absent = roster_absent(stripes_roster(cleaner->stripes));

    /* Rewriting a degraded pool would only make more to repair. */
    bool quiet = clock_now() > stripes_last_use(cleaner->stripes) + 2 * SECOND &&
                 bitset_count(absent.bits, MAX_NODES) == 0;
    bool pressed = space.free_stripes <= space.reserve;
    if (!(quiet || pressed))
        return 0;

    uint64_t version = catalog_version(stripes_catalog(cleaner->stripes));
    if (version == cleaner->fruitless_version ||
        space.dead + hoped_for(cleaner) < MAX(8 * (uint64_t)codec->capacity, space.used / 8))
        return 0;
    start_moving(cleaner);
    int result = clean(cleaner, IDLE_LIVE);
    lock_release(&cleaner->moving);
    if (result <= 0)
        cleaner->fruitless_version = catalog_version(stripes_catalog(cleaner->stripes));
    return result;
}

static uint64_t run_round(void *context)
{
    struct cleaner *cleaner = context;
    uint64_t start = clock_now();

    if (pool_is_suspended(cleaner->pool))
        return SECOND;
    if (cleaner->deletions_due) {
        cleaner_finish_deletions(cleaner, NEVER);
        cleaner->shrink_due = true;
        return GATHERING;
    }
    if (cleaner->shrink_due && start > cleaner->last_deletion + 2 * SECOND) {
        cleaner->shrink_due = false;
        shrink_catalog(cleaner, MAX(1024, pages_count(pool_pages(cleaner->pool)) / 4), NEVER);
    }
    if (damage_take_news(cleaner->stripes) || start >= cleaner->next_rescue)
        cleaner->next_rescue = cleaner_rescue(cleaner) < 0 ? clock_now() + RESCUE_RETRY : NEVER;
    return clean_in_background(cleaner) > 0 ? pace_rest(cleaner->stripes, start, 0, 0) : SECOND;
}

int cleaner_start(struct cleaner *cleaner)
{
    return service_start(&cleaner->service, "mendfs-clean", run_round, cleaner);
}
