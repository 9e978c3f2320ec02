#include "backend/catalog/mirrors.h"

#include <assert.h>

#define GROUP 64 /* mirrors that share a stamp */

void mirrors_init(struct mirrors *row, struct roster *roster)
{
    row->roster = roster;
    lock_init(&row->lock, LOCK_MIRRORS);
}

void mirrors_destroy(struct mirrors *row)
{
    free(row->list.entries);
    free(row->stamps.items);
    free(row->retired.items);
}

static int reserve_stamps(struct mirrors *row, size_t mirrors)
{
    while (row->stamps.count < divide_up(mirrors, GROUP))
        if (array_push(&row->stamps, 0) < 0)
            return -ENOMEM;
    return 0;
}

int mirrors_load(struct mirrors *row, struct mirror_list *list)
{
    row->list = *list;
    *list = (struct mirror_list){0};

    for (size_t i = 0; i < row->list.count; i++) {
        struct mirror mirror = mirror_list_get(&row->list, i);
        for (unsigned copy = 0; copy < mirror.count; copy++) {
            struct place place = mirror.places[copy];
            uint64_t bit = UINT64_C(1) << place.slot % 64;
            if (slots_mark(row->roster, place.node, place.slot / 64, bit) < 0)
                return -EUCLEAN;
        }
    }
    return reserve_stamps(row, row->list.count);
}

size_t mirrors_count(struct mirrors *row)
{
    lock_take(&row->lock);
    size_t count = row->list.count;
    lock_release(&row->lock);
    return count;
}

/* These two need the row's lock. */
static struct mirror look_up(const struct mirrors *row, size_t index)
{
    return index < row->list.count ? mirror_list_get(&row->list, index) : (struct mirror){0};
}

static void update(struct mirrors *row, size_t index, const struct mirror *mirror)
{
    mirror_list_set(&row->list, index, mirror);
    row->stamps.items[index / GROUP] = ++row->stamp;
}

struct mirror mirrors_get(struct mirrors *row, size_t index)
{
    lock_take(&row->lock);
    struct mirror mirror = look_up(row, index);
    lock_release(&row->lock);
    return mirror;
}

uint64_t mirrors_stamp(struct mirrors *row)
{
    lock_take(&row->lock);
    uint64_t stamp = row->stamp;
    lock_release(&row->lock);
    return stamp;
}

bool mirrors_have_changed(struct mirrors *row, size_t first, size_t count, uint64_t stamp)
{
    bool changed = false;

    lock_take(&row->lock);
    for (size_t i = first / GROUP; i * GROUP < MIN(first + count, row->list.count); i++)
        changed |= row->stamps.items[i] > stamp;
    lock_release(&row->lock);
    return changed;
}

int mirrors_set_width(struct mirrors *row, unsigned width)
{
    lock_take(&row->lock);
    int result = mirror_list_set_width(&row->list, width);
    lock_release(&row->lock);
    return result;
}

/* Where there are several domains, no one of them gets every copy. */
static unsigned domain_limit(struct roster *roster, unsigned copies)
{
    unsigned domains;
    roster_active_nodes(roster, &domains);
    return domains > 1 ? MAX(copies - 1, 1) : 0;
}

int mirror_place(struct roster *roster, unsigned copies, struct mirror *out)
{
    struct vacancy vacancy = {.others = out->places,
                              .domain_limit = domain_limit(roster, copies),
                              .spread = true,
                              .successor_of = -1,
                              .only = -1};
    int result = 0;

    *out = (struct mirror){0};
    while (result == 0 && out->count < copies) {
        result = slots_place_one(roster, &vacancy, &out->places[out->count]);
        if (result == 0) {
            vacancy.other_count = ++out->count;
            vacancy.absent_too = true;
        } else if (vacancy.domain_limit) {
            vacancy.domain_limit = 0;
            result = 0;
        }
    }
    if (result == 0)
        result = slots_reserve(roster, out->places, out->count);
    if (result < 0)
        slots_release(roster, out->places, out->count, false);
    return result;
}

int mirrors_append(struct mirrors *row, const struct mirror *mirror)
{
    lock_take(&row->lock);
    int result = reserve_stamps(row, row->list.count + 1);
    if (result == 0 && (result = mirror_list_push(&row->list, mirror)) == 0)
        update(row, row->list.count - 1, mirror);
    lock_release(&row->lock);
    return result;
}

int mirrors_grow(struct mirrors *row, unsigned copies)
{
    struct mirror mirror;
    int result = mirror_place(row->roster, copies, &mirror);

    if (result == 0 && (result = mirrors_append(row, &mirror)) < 0)
        slots_release(row->roster, mirror.places, mirror.count, false);
    return result;
}

int mirrors_grow_like(struct mirrors *row, size_t index, unsigned copies)
{
    struct mirror model = mirrors_get(row, index), mirror = {0};
    int result = model.count == copies ? 0 : -ENOSPC;

    while (result == 0 && mirror.count < copies) {
        struct vacancy vacancy = {.successor_of = -1, .only = model.places[mirror.count].node};
        result = slots_place_one(row->roster, &vacancy, &mirror.places[mirror.count]);
        mirror.count += result == 0;
    }
    if (result == 0 && (result = slots_reserve(row->roster, mirror.places, mirror.count)) == 0)
        result = mirrors_append(row, &mirror);
    if (result < 0)
        slots_release(row->roster, mirror.places, mirror.count, false);
    return result == -ENOSPC ? mirrors_grow(row, copies) : result;
}

static unsigned known_copy(const struct mirror *mirror, unsigned node)
{
    int copy = mirror_copy_on(mirror, node);
    assert(copy >= 0 && mirror->count > 0);
    return copy;
}

static void drop_copy(struct mirror *mirror, unsigned copy)
{
    unsigned last = --mirror->count;
    uint32_t last_stale = copy_is_stale(mirror, last);

    mirror->places[copy] = mirror->places[last];
    mirror->stale = ((mirror->stale & ~(1U << copy)) | last_stale << copy) & ~(1U << last);
}

void mirrors_cede(struct mirrors *row, size_t index, unsigned node)
{
    lock_take(&row->lock);
    struct mirror mirror = look_up(row, index);
    drop_copy(&mirror, known_copy(&mirror, node));
    update(row, index, &mirror);
    lock_release(&row->lock);
}

int mirrors_retire_copy(struct mirrors *row, size_t index, unsigned node)
{
    struct mirror mirror = mirrors_get(row, index);
    struct place place = mirror.places[known_copy(&mirror, node)];

    if (array_push(&row->retired, place) < 0)
        return -ENOMEM;
    mirrors_cede(row, index, node);
    slot_retire(row->roster, place);
    return 0;
}

static void reverse(struct mirrors *row, size_t first, size_t end)
{
    for (; first + 1 < end; first++, end--) {
        struct mirror low = look_up(row, first), high = look_up(row, end - 1);
        update(row, first, &high);
        update(row, end - 1, &low);
    }
}

void mirrors_rotate(struct mirrors *row, size_t count)
{
    lock_take(&row->lock);
    reverse(row, 0, count);
    reverse(row, count, row->list.count);
    reverse(row, 0, row->list.count);
    lock_release(&row->lock);
}

int mirrors_prepare_shrink(struct mirrors *row, size_t count)
{
    return array_reserve(&row->retired, count * MIRROR_MAX_COPIES);
}

int mirrors_shrink(struct mirrors *row, size_t count)
{
    while (mirrors_count(row) > count) {
        size_t last = row->list.count - 1;
        struct mirror mirror = mirrors_get(row, last);
        if (array_reserve(&row->retired, mirror.count) < 0)
            return -ENOMEM;

        lock_take(&row->lock);
        row->list.count--;
        lock_release(&row->lock);
        for (unsigned copy = 0; copy < mirror.count; copy++) {
            row->retired.items[row->retired.count++] = mirror.places[copy];
            slot_retire(row->roster, mirror.places[copy]);
        }
    }
    return 0;
}

static bool is_at_home(struct roster *roster, struct place place)
{
    return node_is_online(roster, place.node) && roster_role(roster, place.node) == ROLE_ACTIVE;
}

static unsigned width_of(struct mirrors *row)
{
    lock_take(&row->lock);
    unsigned width = mirror_list_width(&row->list);
    lock_release(&row->lock);
    return width;
}

/* Describes the next copy that the mirror needs, if it needs one. `staying` is scratch space. */
static bool find_vacancy(struct mirrors *row, const struct mirror *mirror, unsigned copies,
                         struct place *staying, struct vacancy *vacancy)
{
    struct roster *roster = row->roster;
    unsigned at_home = 0;

    *vacancy = (struct vacancy){.others = staying,
                                .domain_limit = domain_limit(roster, copies),
                                .spread = true,
                                .successor_of = -1,
                                .only = -1,
                                .keep_free = CLEANER_SLOTS};
    for (unsigned copy = 0; copy < mirror->count; copy++) {
        struct place place = mirror->places[copy];
        if (roster_role(roster, place.node) == ROLE_LEAVING) {
            vacancy->successor_of = place.node;
        } else {
            staying[vacancy->other_count++] = place;
            at_home += node_is_online(roster, place.node);
        }
    }
    return at_home < copies && mirror->count < width_of(row);
}

static int fill_vacancy(struct mirrors *row, size_t index, const struct vacancy *vacancy)
{
    struct place place;
    int result = slots_place_one(row->roster, vacancy, &place);
    if (result < 0)
        return result;
    if ((result = slots_reserve(row->roster, &place, 1)) < 0) {
        slots_release(row->roster, &place, 1, false);
        return result;
    }

    lock_take(&row->lock);
    struct mirror mirror = look_up(row, index);
    mirror.places[mirror.count] = place;
    mirror.stale |= 1U << mirror.count++;
    update(row, index, &mirror);
    lock_release(&row->lock);
    return 0;
}

int mirrors_recruit(struct mirrors *row, size_t index, unsigned copies)
{
    for (;;) {
        struct mirror mirror = mirrors_get(row, index);
        struct place staying[MIRROR_MAX_COPIES];
        struct vacancy vacancy;

        if (!find_vacancy(row, &mirror, copies, staying, &vacancy))
            return 0;
        int result = fill_vacancy(row, index, &vacancy);
        if (result < 0)
            return result == -ENOSPC ? 0 : result;
    }
}

int mirrors_add_copy(struct mirrors *row, size_t index, unsigned node)
{
    return fill_vacancy(row, index, &(struct vacancy){.successor_of = -1, .only = (int)node});
}

bool mirrors_is_whole(struct mirrors *row, size_t index)
{
    struct mirror mirror = mirrors_get(row, index);

    for (unsigned copy = 0; copy < mirror.count; copy++)
        if (!is_at_home(row->roster, mirror.places[copy]))
            return false;
    return !mirror.stale;
}

/* How many of the mirror's copies are in the same failure domain as this one. */
static int crowd_of(struct roster *roster, const struct mirror *mirror, struct place place)
{
    unsigned domain = roster_node(roster, place.node).domain;
    int crowd = 0;

    for (unsigned copy = 0; copy < mirror->count; copy++)
        crowd += roster_node(roster, mirror->places[copy].node).domain == domain;
    return crowd;
}

bool mirrors_may_move(struct mirrors *row, size_t index, unsigned from, unsigned to)
{
    struct mirror mirror = mirrors_get(row, index);
    int copy = mirror_copy_on(&mirror, from);
    if (copy < 0 || mirror_copy_on(&mirror, to) >= 0 || mirror.count >= width_of(row))
        return false;

    int limit = (int)domain_limit(row->roster, mirror.count);
    mirror.places[copy].node = to;
    return (!limit || crowd_of(row->roster, &mirror, mirror.places[copy]) <= limit) &&
           mirrors_is_whole(row, index);
}

/* Whether the copy is on a node that is leaving, and its replacement has a fresh one. */
static bool is_superseded(struct roster *roster, const struct mirror *mirror, struct place place)
{
    int successor = roster_node(roster, place.node).successor;

    int copy = successor < 0 ? -1 : mirror_copy_on(mirror, successor);
    return copy >= 0 && !copy_is_stale(mirror, copy) && node_is_online(roster, successor);
}

/* The copy that the mirror can best do without, or -1. Fresh copies make others surplus. */
static int find_surplus(struct roster *roster, const struct mirror *mirror, unsigned copies)
{
    unsigned unfilled = 0;
    int worst = -1, worst_rank = 0, worst_crowd = 0;

    for (unsigned copy = 0; copy < mirror->count; copy++) {
        struct place place = mirror->places[copy];

        /* Even in a mirror that is short of copies, or a full pool could not replace a node. */
        if (is_superseded(roster, mirror, place))
            return (int)copy;

        bool leaving = roster_role(roster, place.node) == ROLE_LEAVING;
        int rank = 1 + 2 * leaving + !node_is_online(roster, place.node);
        int crowd = crowd_of(roster, mirror, place);

        unfilled += is_at_home(roster, place) && copy_is_stale(mirror, copy);
        if (rank > worst_rank || (rank == worst_rank && crowd > worst_crowd)) {
            worst = (int)copy;
            worst_rank = rank;
            worst_crowd = crowd;
        }
    }
    return mirror->count - unfilled > copies && (worst_rank > 1 || !unfilled) ? worst : -1;
}

int mirrors_dismiss(struct mirrors *row, size_t index, unsigned copies)
{
    for (;;) {
        struct mirror mirror = mirrors_get(row, index);
        int copy = find_surplus(row->roster, &mirror, copies);
        int result = copy < 0 ? 0 : mirrors_retire_copy(row, index, mirror.places[copy].node);
        if (copy < 0 || result < 0)
            return result;
    }
}

bool mirrors_can_improve(struct mirrors *row, size_t index, unsigned copies)
{
    struct mirror mirror = mirrors_get(row, index);
    struct place staying[MIRROR_MAX_COPIES];
    struct vacancy vacancy;

    for (unsigned copy = 0; copy < mirror.count; copy++)
        if (copy_is_stale(&mirror, copy) && is_at_home(row->roster, mirror.places[copy]))
            return true;
    return find_surplus(row->roster, &mirror, copies) >= 0 ||
           (find_vacancy(row, &mirror, copies, staying, &vacancy) &&
            slots_have_place(row->roster, &vacancy));
}

void mirrors_release_retired(struct mirrors *row)
{
    if (row->retired.count)
        slots_release(row->roster, row->retired.items, row->retired.count, true);
    row->retired.count = 0;
}

void mirrors_set_stale(struct mirrors *row, size_t index, unsigned node, bool stale)
{
    lock_take(&row->lock);
    struct mirror mirror = look_up(row, index);
    for (unsigned copy = 0; copy < mirror.count; copy++) {
        if (mirror.places[copy].node == node && copy_is_stale(&mirror, copy) != stale) {
            mirror.stale ^= 1U << copy;
            update(row, index, &mirror);
        }
    }
    lock_release(&row->lock);
}

unsigned mirrors_note_absences(struct mirrors *row, size_t index)
{
    struct mirror mirror = mirrors_get(row, index);
    unsigned online = 0;

    for (unsigned copy = 0; copy < mirror.count; copy++) {
        if (node_is_online(row->roster, mirror.places[copy].node))
            online++;
        else
            mirrors_set_stale(row, index, mirror.places[copy].node, true);
    }
    return online;
}

static unsigned count_online(const struct roster *roster, const struct mirror *mirror,
                             bool fresh_only)
{
    unsigned copies = 0;

    for (unsigned copy = 0; copy < mirror->count; copy++)
        copies += node_is_online(roster, mirror->places[copy].node) &&
                  !(fresh_only && copy_is_stale(mirror, copy));
    return copies;
}

/* A group at a time, since those who read pages wait for the lock. */
unsigned mirrors_fewest_copies(struct mirrors *row, bool fresh_only)
{
    unsigned fewest = MIRROR_MAX_COPIES;

    for (size_t first = 0; first < mirrors_count(row); first += GROUP) {
        lock_take(&row->lock);
        for (size_t i = first; i < MIN(first + GROUP, row->list.count); i++) {
            struct mirror mirror = look_up(row, i);
            unsigned copies = count_online(row->roster, &mirror, fresh_only);
            fewest = MIN(fewest, copies);
        }
        lock_release(&row->lock);
    }
    return fewest;
}

void mirrors_request(struct mirrors *row, size_t index, struct batch *batch, struct io io,
                     struct node_set *nodes)
{
    struct mirror mirror = mirrors_get(row, index);
    uint64_t within = io.offset;

    for (unsigned copy = 0; copy < mirror.count; copy++) {
        io.offset = slot_offset(row->roster, mirror.places[copy].slot) + within;
        node_request(row->roster, batch, mirror.places[copy].node, io);
        bitset_add(nodes->bits, mirror.places[copy].node);
    }
}
