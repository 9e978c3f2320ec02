#include "fs/data/shares.h"

#include "backend/stripe/frame_rows.h"

/* Changing this many frames takes as long, and so as much of a budget, as changing a share. */
#define FRAMES_FOR_A_SHARE 4

static const char SCHEMA[] = "CREATE TABLE share (stripe, position, length, current, old,"
                             "                    PRIMARY KEY (stripe, position)) WITHOUT ROWID;";

#define SELECT_SHARES "SELECT position, length, current, old FROM share WHERE stripe = ?1"

bool shares_exist(const struct catalog *catalog)
{
    return catalog_peek(catalog, COUNTER_WRITE_FEATURES) & WRITE_FEATURE_SHARING;
}

int shares_create(struct catalog *catalog)
{
    if (shares_exist(catalog))
        return 0;
    catalog_set(catalog, COUNTER_WRITE_FEATURES,
                catalog_peek(catalog, COUNTER_WRITE_FEATURES) | WRITE_FEATURE_SHARING);
    return catalog_script(catalog, SCHEMA);
}

static bool read_share(struct query *query, uint64_t stripe, struct share *out)
{
    if (!query_next(query))
        return false;

    int64_t position = query_number(query, 0), length = query_number(query, 1);
    *out = (struct share){{stripe, position, length},
                          {query_number(query, 2), query_number(query, 3)}};
    if (position < 0 || length <= 0 || length > UINT32_MAX - position ||
        (uint64_t)(out->owners[CURRENT] | out->owners[OLD]) > INT64_MAX / 4)
        query->result = -EUCLEAN;
    return query->result == 0;
}

int shares_in(struct catalog *catalog, struct piece range, size_t most, share_list *out)
{
    uint32_t reach = range.position;
    struct share share;
    if (!shares_exist(catalog))
        return 0;

    struct query query =
        query_start(catalog, SELECT_SHARES " AND position <= ?2 ORDER BY position DESC",
                    ARGS(range.stripe, range.position));
    if (read_share(&query, range.stripe, &share) && piece_end(&share.piece) > reach) {
        query.result = array_push(out, share);
        reach = piece_end(&share.piece);
        most--;
    }
    int result = query_end(&query);
    if (result < 0 || !most || reach >= piece_end(&range))
        return result;

    query =
        query_start(catalog, SELECT_SHARES " AND position > ?2 AND position < ?3 ORDER BY position",
                    ARGS(range.stripe, range.position, piece_end(&range)));
    for (; most && read_share(&query, range.stripe, &share); most--) {
        query.result = share.piece.position < reach ? -EUCLEAN : array_push(out, share);
        reach = piece_end(&share.piece);
    }
    return query_end(&query);
}

int shares_any_in(struct catalog *catalog, struct piece range)
{
    share_list found = {0};
    int result = shares_in(catalog, range, 1, &found);

    free(found.items);
    return result < 0 ? result : found.count > 0;
}

static int64_t count_in_stripe(struct catalog *catalog, const char *sql, uint64_t stripe)
{
    int64_t count = 0;
    int result = shares_exist(catalog) ? catalog_get(catalog, sql, ARGS(stripe), &count) : 0;
    return result < 0 ? result : MAX(count, 0);
}

int64_t extents_count_sharers(struct catalog *catalog, uint64_t stripe)
{
    return count_in_stripe(catalog, "SELECT total(current + old) FROM share WHERE stripe = ?1",
                           stripe);
}

int64_t extents_largest_crowd(struct catalog *catalog, uint64_t stripe)
{
    return count_in_stripe(catalog, "SELECT max(current + old) FROM share WHERE stripe = ?1",
                           stripe);
}

/* Keeps those of the rows from `first` on that overlap the range. True if no more can. */
static bool sift(struct owner_walk *walk, struct piece range, const struct share *at_start,
                 owner_list *rows, size_t first)
{
    size_t count = rows->count;

    rows->count = first;
    for (size_t i = first; i < count; i++) {
        struct owner row = rows->items[i];
        const struct piece *piece = &row.extent.piece;
        walk->extent = row.extent;
        walk->born = row.born;
        walk->died = row.died;
        if (piece_end(piece) > range.position)
            rows->items[rows->count++] = row;
        if (piece->position > range.position)
            continue;

        walk->crossing += piece_end(piece) > range.position;
        if (!at_start || walk->crossing >= at_start->owners[walk->age])
            return true;
    }
    return false;
}

int shares_walk_owners(struct catalog *catalog, struct piece range, struct owner_walk *walk,
                       size_t most, owner_list *out)
{
    share_list at_start = {0};
    size_t first = out->count;

    if (!walk->begun)
        walk->extent.piece = (struct piece){range.stripe, piece_end(&range), 0};
    walk->begun = true;
    int result = shares_in(catalog, (struct piece){range.stripe, range.position, 1}, 1, &at_start);
    if (result == 0)
        result = owners_down_stripe(
            catalog, walk->age, &(struct owner){walk->extent, walk->born, walk->died}, most, out);

    bool is_last_batch = out->count - first < most;
    if (sift(walk, range, at_start.items, out, first) || is_last_batch)
        *walk = (struct owner_walk){.age = walk->age + 1};
    free(at_start.items);
    return result < 0 ? result : walk->age < AGES;
}

static int64_t owners_of(const struct share *share)
{
    return share->owners[CURRENT] + share->owners[OLD];
}

static bool is_only_old(const struct share *share)
{
    return share->owners[OLD] && !share->owners[CURRENT];
}

static int flush(struct tally *tally)
{
    int64_t bytes = tally->live_bytes;
    int result = bytes ? stripes_add_live(tally->stripes, tally->stripe, bytes) : 0;

    tally->live_bytes = 0;
    if (result != -ENOENT)
        return result;
    /* A file whose stripe is gone from the catalog can still be deleted. */
    return bytes > 0 ? -EUCLEAN : 0;
}

static int account_in_frames(struct tally *tally, struct piece piece, int sign)
{
    struct stripe_range range = {piece.position, piece_end(&piece)};
    int frames = frames_add_live(stripes_catalog(tally->stripes), piece.stripe, range, sign);

    tally->shares += MAX(frames, 0) / FRAMES_FOR_A_SHARE;
    return MIN(frames, 0);
}

/* Changes the owners of a range, and with them the live bytes and those kept for snapshots. */
static int account(struct tally *tally, struct share *share, const int64_t change[AGES])
{
    struct share before = *share;
    int64_t length = share->piece.length;

    for (enum age age = CURRENT; age < AGES; age++)
        if ((share->owners[age] += change[age]) < 0)
            return -EUCLEAN;
    if (is_only_old(share) != is_only_old(&before))
        catalog_count(stripes_catalog(tally->stripes), COUNTER_SNAPSHOT_BYTES,
                      is_only_old(share) ? length : -length);

    int result = tally->stripe == share->piece.stripe ? 0 : flush(tally);
    tally->stripe = share->piece.stripe;
    int sign = (owners_of(share) > 0) - (owners_of(&before) > 0);
    tally->live_bytes += sign * length;
    return result < 0 || !sign ? result : account_in_frames(tally, share->piece, sign);
}

/* For an owner that overlaps no other, before the change or after it. */
static int account_alone(struct tally *tally, struct piece piece, const int64_t change[AGES])
{
    return account(tally, &(struct share){piece, {change[CURRENT] < 0, change[OLD] < 0}}, change);
}

/* One change to the owners of a range, as it is worked out in memory. */
struct revision {
    struct piece range;
    const int64_t *change;
    share_list stored; /* the rows that overlap the range, or touch it */
    share_list before; /* the same, and one for each owner in the range that was alone */
    share_list after;
};

static int adopt_gap(struct catalog *catalog, struct revision *revision, uint32_t start,
                     uint32_t end)
{
    struct piece gap = piece_within(revision->range, start, end);
    owner_list alone = {0};

    int result = gap.length ? owners_alone_in(catalog, gap, SIZE_MAX, &alone) : 0;
    for (size_t i = 0; result == 0 && i < alone.count; i++) {
        struct share share = {.piece = alone.items[i].extent.piece};
        share.owners[age_of(&alone.items[i])] = 1;
        result = array_push(&revision->before, share);
    }
    free(alone.items);
    return result;
}

/* Fills in `before`. Owners that were alone are about to have company if there are `newcomers`. */
static int survey(struct catalog *catalog, struct revision *revision, bool newcomers)
{
    uint32_t reach = 0;

    for (size_t i = 0; i < revision->stored.count; i++) {
        const struct share *share = &revision->stored.items[i];
        int result = newcomers ? adopt_gap(catalog, revision, reach, share->piece.position) : 0;
        if (result < 0 || (result = array_push(&revision->before, *share)) < 0)
            return result;
        reach = piece_end(&share->piece);
    }
    return newcomers ? adopt_gap(catalog, revision, reach, UINT32_MAX) : 0;
}

static bool touches(const struct share *a, const struct share *b)
{
    return piece_end(&a->piece) == b->piece.position;
}

static int append_joined(share_list *list, struct share share)
{
    struct share *last = list->count ? &list->items[list->count - 1] : NULL;

    if (!owners_of(&share))
        return 0;
    if (!last || !touches(last, &share) ||
        memcmp(last->owners, share.owners, sizeof share.owners) != 0)
        return array_push(list, share);
    last->piece.length += share.piece.length;
    return 0;
}

/* Adds to `after` what lies before the range, in it and past it. */
static int revise_share(struct tally *tally, struct revision *revision, struct share share)
{
    uint32_t bounds[] = {0, revision->range.position, piece_end(&revision->range), UINT32_MAX};

    for (size_t i = 0; i + 1 < LENGTH(bounds); i++) {
        struct share part = share;
        part.piece = piece_within(share.piece, bounds[i], bounds[i + 1]);
        if (!part.piece.length)
            continue;
        int result = i == 1 ? account(tally, &part, revision->change) : 0;
        if (result < 0 || (result = append_joined(&revision->after, part)) < 0)
            return result;
    }
    return 0;
}

/* Fills in `after`. What `before` does not cover had no owner. */
static int revise(struct tally *tally, struct revision *revision)
{
    struct piece range = revision->range;
    uint32_t reach = 0;

    for (size_t i = 0; i < revision->before.count; i++) {
        struct share share = revision->before.items[i];
        struct share gap = {.piece = piece_within(range, reach, share.piece.position)};
        int result = share.piece.position < reach ? -EUCLEAN : revise_share(tally, revision, gap);
        if (result < 0 || (result = revise_share(tally, revision, share)) < 0)
            return result;
        reach = piece_end(&share.piece);
    }
    return revise_share(tally, revision,
                        (struct share){.piece = piece_within(range, reach, UINT32_MAX)});
}

static int delete_row(struct catalog *catalog, const struct share *share)
{
    int result = catalog_run(catalog, "DELETE FROM share WHERE stripe = ?1 AND position = ?2",
                             ARGS(share->piece.stripe, share->piece.position));
    return MIN(result, 0);
}

static int write_row(struct catalog *catalog, const struct share *share)
{
    int result = catalog_run(catalog, "REPLACE INTO share VALUES (?1, ?2, ?3, ?4, ?5)",
                             ARGS(share->piece.stripe, share->piece.position, share->piece.length,
                                  share->owners[CURRENT], share->owners[OLD]));
    return MIN(result, 0);
}

/* Writes only the rows that differ. */
static int store(struct catalog *catalog, const share_list *stored, const share_list *after)
{
    int result = 0;

    for (size_t i = 0, j = 0; result == 0 && (i < stored->count || j < after->count);) {
        uint32_t was = i < stored->count ? stored->items[i].piece.position : UINT32_MAX;
        uint32_t is = j < after->count ? after->items[j].piece.position : UINT32_MAX;
        if (was < is)
            result = delete_row(catalog, &stored->items[i]);
        else if (is < was || memcmp(&stored->items[i], &after->items[j], sizeof(struct share)) != 0)
            result = write_row(catalog, &after->items[j]);
        i += was <= is;
        j += is <= was;
    }
    return result;
}

/* With a byte more at each end, so that it overlaps what it touched. */
static struct piece widen(struct piece piece)
{
    uint32_t start = excess(piece.position, 1);
    uint32_t end = MIN(piece_end(&piece) + UINT64_C(1), UINT32_MAX);
    return (struct piece){piece.stripe, start, end - start};
}

/* A share of one owner that touches no other holds whole rows, which are alone again. */
static int delete_needless(struct catalog *catalog, const share_list *list)
{
    share_list around = {0};
    int result = 0;

    for (size_t i = 0; result == 0 && i < list->count; i++) {
        const struct share *share = &list->items[i];
        if (owners_of(share) > 1 || (i && touches(share - 1, share)) ||
            (i + 1 < list->count && touches(share, share + 1)))
            continue;
        around.count = 0;
        result = shares_in(catalog, widen(share->piece), 2, &around);
        if (result == 0 && around.count == 1)
            result = delete_row(catalog, share);
    }
    free(around.items);
    return result;
}

static bool is_alone(const struct revision *revision, int64_t newcomers)
{
    /* One that arrives beside a share is counted, or it could not be joined to its row there. */
    if (newcomers > 0)
        return newcomers == 1 && !revision->before.count;

    for (size_t i = 0; i < revision->stored.count; i++) {
        struct piece piece = revision->stored.items[i].piece;
        if (piece_within(piece, revision->range.position, piece_end(&revision->range)).length)
            return false;
    }
    return true;
}

static int carry_out(struct tally *tally, struct revision *revision)
{
    struct catalog *catalog = stripes_catalog(tally->stripes);
    int64_t newcomers = revision->change[CURRENT] + revision->change[OLD];

    int result = shares_in(catalog, widen(revision->range), SIZE_MAX, &revision->stored);
    if (result < 0 || (result = survey(catalog, revision, newcomers > 0)) < 0)
        return result;
    if (is_alone(revision, newcomers))
        return account_alone(tally, revision->range, revision->change);

    /* No more than it has bytes, so that a budget for a block's worth of extents covers a block. */
    tally->shares += clamp(revision->before.count, 1, revision->range.length);
    if ((result = revise(tally, revision)) < 0 ||
        (result = store(catalog, &revision->stored, &revision->after)) < 0)
        return result;
    return delete_needless(catalog, &revision->after);
}

static int change_owners(struct tally *tally, struct piece piece, const int64_t change[AGES])
{
    if (!shares_exist(stripes_catalog(tally->stripes)))
        return account_alone(tally, piece, change);

    struct revision revision = {.range = piece, .change = change};
    int result = carry_out(tally, &revision);
    free(revision.stored.items);
    free(revision.before.items);
    free(revision.after.items);
    return result;
}

int tally_add_fresh(struct tally *tally, struct piece piece)
{
    return account_alone(tally, piece, (int64_t[AGES]){[CURRENT] = 1});
}

int tally_add(struct tally *tally, struct piece piece, enum age age, int64_t owners)
{
    int64_t change[AGES] = {0};

    change[age] = owners;
    return change_owners(tally, piece, change);
}

int tally_remove(struct tally *tally, struct piece piece, enum age age, int64_t owners)
{
    return tally_add(tally, piece, age, -owners);
}

int tally_change_age(struct tally *tally, struct piece piece, enum age age)
{
    int64_t change[AGES] = {-1, -1};

    change[age] = 1;
    return change_owners(tally, piece, change);
}

void tally_charge(struct tally *tally, size_t *budget)
{
    *budget = excess(*budget, MAX(tally->shares, 1));
    tally->shares = 0;
}

int tally_end(struct tally *tally, int result)
{
    int flushed = result < 0 ? result : flush(tally);
    return flushed < 0 ? flushed : result;
}

/* 1 if both are counted or neither is, so that one row may hold them. */
static int are_counted_alike(struct catalog *catalog, const struct owner *a, const struct owner *b)
{
    int of_a = shares_any_in(catalog, a->extent.piece);
    int of_b = of_a < 0 ? of_a : shares_any_in(catalog, b->extent.piece);
    return of_b < 0 ? of_b : of_a == of_b;
}

static int absorb_next(struct catalog *catalog, struct owner *owner)
{
    struct owner next;
    int result = owner_find_after(catalog, owner, &next);
    if (result <= 0 || (result = are_counted_alike(catalog, owner, &next)) <= 0)
        return result;

    owner->extent.piece.length += next.extent.piece.length;
    return owner_resize(catalog, &next, 0);
}

int shares_place_owner(struct catalog *catalog, const struct owner *owner, bool both_ways)
{
    struct owner whole = *owner, before;

    int result = both_ways ? absorb_next(catalog, &whole) : 0;
    if (result < 0)
        return result;

    result = owner_find_before(catalog, &whole, &before);
    if (result > 0)
        result = are_counted_alike(catalog, &before, &whole);
    if (result <= 0)
        return result < 0 ? result : owner_insert(catalog, &whole);
    return owner_resize(catalog, &before, before.extent.piece.length + whole.extent.piece.length);
}
