#include "fs/data/victims.h"

#include "backend/stripe/frame_rows.h"
#include "fs/data/shares.h"

/* While a node is being removed, some stripes are passed over. This many are looked at. */
#define MOST_CANDIDATES 4096

/* What repointing an owner may add to the catalog, with its copies, in bytes of a stripe. */
#define OWNER_COST 256

struct search {
    struct stripes *stripes;
    struct node_set draining; /* the nodes that leave with no replacement */
    bool any_draining;
};

static void find_draining(struct search *search)
{
    struct roster *roster = stripes_roster(search->stripes);

    for (unsigned i = 0; i < roster_count(roster); i++) {
        struct node_state node = roster_node(roster, i);
        if (node_is_draining(&node)) {
            bitset_add(search->draining.bits, i);
            search->any_draining = true;
        }
    }
}

static bool is_on_draining_node(const struct search *search, uint64_t id)
{
    struct stripe *stripe;
    bool found = false;

    if (!search->any_draining || stripes_fetch(search->stripes, id, &stripe) < 0)
        return false;
    for (unsigned i = 0; !stripe->memory && i < stripe->codec->shape->columns; i++)
        found |= bitset_has(search->draining.bits, stripe->columns[i].place.node);
    stripe_release(stripe);
    return found;
}

/* Moving it could take more room than a whole stripe has, and then stop halfway in a full pool. */
static bool is_too_crowded(struct catalog *catalog, uint64_t id, uint32_t capacity)
{
    return shares_exist(catalog) &&
           CATALOG_LOCKED(catalog, extents_largest_crowd(catalog, id)) > capacity / OWNER_COST;
}

/* The most room that its live bytes may need, given what they are expected to. */
static uint64_t room_needed(struct catalog *catalog, uint64_t id, uint64_t expected)
{
    int64_t charge = CATALOG_LOCKED(catalog, frames_charge(catalog, id));
    return charge < 0 ? expected : (uint64_t)charge;
}

/*
 * A stripe on a draining node leaves too few slots for a new one. So such stripes are taken only as
 * far as their live bytes fit without the last free stripe, or cleaning could never go on.
 */
static void pick(const struct search *search, const number_list *rows, uint64_t free_stripes,
                 struct victims *out)
{
    struct catalog *catalog = stripes_catalog(search->stripes);
    uint32_t capacity = out->codec->capacity;
    uint64_t spare = excess(free_stripes, 1) * capacity;

    out->count = 0;
    for (size_t i = 0; i < rows->count && out->count < MOST_VICTIMS; i += 2) {
        uint64_t id = rows->items[i], live = rows->items[i + 1];
        uint64_t cost = is_on_draining_node(search, id) ? room_needed(catalog, id, live) : 0;
        if (cost > spare || is_too_crowded(catalog, id, capacity))
            continue;
        spare -= cost;
        out->of[out->count++] = (struct victim){id, excess(capacity, live)};
    }
}

static int drop_framed(struct catalog *catalog, number_list *rows)
{
    size_t kept = 0;

    for (size_t i = 0; i < rows->count; i += 2) {
        int64_t result = frames_charge(catalog, rows->items[i]);
        if (result < 0 && result != -ENOENT)
            return (int)result;
        rows->items[kept] = rows->items[i];
        rows->items[kept + 1] = rows->items[i + 1];
        kept += result < 0 ? 2 : 0;
    }
    rows->count = kept;
    return 0;
}

static int by_bytes(const void *left, const void *right)
{
    const int64_t *a = left, *b = right;
    return ORDER(a[1], b[1]) ?: ORDER(a[0], b[0]);
}

/* The id of each, and the stored bytes that are live in it. */
static int list_candidates(struct stripes *stripes, const struct codec *codec, unsigned most_live,
                           size_t wanted, number_list *rows)
{
    struct catalog *catalog = stripes_catalog(stripes);
    uint32_t most = codec->capacity / 256 * most_live;

    rows->count = 0;
    int result = stripes_list_emptiest(stripes, codec, most, wanted, rows)
                     ?: drop_framed(catalog, rows)
                            ?: frames_list_emptiest(catalog, codec->id, most, wanted, rows);
    if (result == 0 && rows->count)
        qsort(rows->items, rows->count / 2, 2 * sizeof *rows->items, by_bytes);
    return result;
}

static int find_in_code(const struct search *search, unsigned most_live, uint64_t free_stripes,
                        struct victims *out)
{
    struct stripes *stripes = search->stripes;
    number_list rows = {0};
    int result = 0;

    for (size_t wanted = MOST_VICTIMS; result == 0 && wanted <= MOST_CANDIDATES; wanted *= 8) {
        result = CATALOG_LOCKED(stripes_catalog(stripes),
                                list_candidates(stripes, out->codec, most_live, wanted, &rows));
        if (result == 0)
            pick(search, &rows, free_stripes, out);
        if (out->count == MOST_VICTIMS || rows.count < 2 * wanted)
            break;
    }
    free(rows.items);
    return result;
}

/* A framed stripe and another go to two open stripes, and so give no more than one alone would. */
static bool is_odd_pair(struct catalog *catalog, const struct victims *victims)
{
    return victims->count == 2 && frames_exist(catalog) &&
           (CATALOG_LOCKED(catalog, frames_charge(catalog, victims->of[0].stripe)) < 0) !=
               (CATALOG_LOCKED(catalog, frames_charge(catalog, victims->of[1].stripe)) < 0);
}

/* Room to move them into counts first: narrow stripes may have used up a node that wide ones need.
 */
static uint64_t merit_of(const struct victims *victims, uint64_t free_stripes)
{
    uint64_t dead = 0;

    for (unsigned i = 0; i < victims->count; i++)
        dead += victims->of[i].dead;
    return victims->count < 2 ? 0 : MIN(free_stripes, CLEANER_SLOTS) << 48 | dead;
}

int victims_find(struct stripes *stripes, unsigned most_live, struct victims *out)
{
    struct search search = {.stripes = stripes};
    const struct codec *codec;
    uint64_t best = 0;

    *out = (struct victims){0};
    find_draining(&search);
    for (unsigned id = 0; (codec = stripes_codec(stripes, id)); id++) {
        struct victims found = {.codec = codec};
        uint64_t free_stripes = slots_stripes_free(stripes_roster(stripes), codec->code, false);
        int result = find_in_code(&search, most_live, free_stripes, &found);
        if (result < 0)
            return result;
        if (merit_of(&found, free_stripes) > best &&
            !is_odd_pair(stripes_catalog(stripes), &found)) {
            best = merit_of(&found, free_stripes);
            *out = found;
        }
    }
    return 0;
}
