#include "backend/catalog/mirrors.h"

int mirrors_load(struct mirrors *row, struct roster *roster, mirror_list *list)
{
    row->roster = roster;
    row->list = *list;
    *list = (mirror_list){0};
    pthread_mutex_init(&row->lock, NULL);

    for (size_t i = 0; i < row->list.count; i++) {
        const struct mirror *mirror = &row->list.items[i];
        for (unsigned copy = 0; copy < mirror->count; copy++) {
            struct place place = mirror->places[copy];
            if (slots_mark(roster, place.node, place.slot / 64, UINT64_C(1) << place.slot % 64) < 0)
                return -EUCLEAN;
        }
    }
    return 0;
}

void mirrors_destroy(struct mirrors *row)
{
    free(row->list.items);
    free(row->retired.items);
}

size_t mirrors_count(struct mirrors *row)
{
    pthread_mutex_lock(&row->lock);
    size_t count = row->list.count;
    pthread_mutex_unlock(&row->lock);
    return count;
}

struct mirror mirrors_get(struct mirrors *row, size_t index)
{
    pthread_mutex_lock(&row->lock);
    struct mirror mirror = index < row->list.count ? row->list.items[index] : (struct mirror){0};
    pthread_mutex_unlock(&row->lock);
    return mirror;
}

/* Where there are several domains, no one of them gets every copy. */
static unsigned domain_limit(struct roster *roster, unsigned copies)
{
    unsigned domains;
    roster_active_nodes(roster, &domains);
    return domains > 1 ? MAX(copies - 1, 1) : 0;
}

int mirrors_grow(struct mirrors *row, unsigned copies, uint32_t keep_free)
{
    struct mirror mirror = {0};
    struct vacancy vacancy = {.others = mirror.places,
                              .domain_limit = domain_limit(row->roster, copies),
                              .spread = true,
                              .successor_of = -1,
                              .only = -1,
                              .absent_too = true,
                              .keep_free = keep_free};
    int result = 0;

    while (result == 0 && mirror.count < copies) {
        result = slots_place_one(row->roster, &vacancy, &mirror.places[mirror.count]);
        if (result == 0) {
            vacancy.other_count = ++mirror.count;
        } else if (vacancy.domain_limit) {
            vacancy.domain_limit = 0;
            result = 0;
        }
    }
    if (result == 0)
        result = slots_reserve(row->roster, mirror.places, mirror.count);
    if (result == 0) {
        pthread_mutex_lock(&row->lock);
        result = array_push(&row->list, mirror);
        pthread_mutex_unlock(&row->lock);
    }
    if (result < 0)
        slots_release(row->roster, mirror.places, mirror.count, false);
    return result;
}

static int retire_copy(struct mirrors *row, size_t index, unsigned copy)
{
    if (array_reserve(&row->retired, 1) < 0)
        return -ENOMEM;

    pthread_mutex_lock(&row->lock);
    struct mirror *mirror = &row->list.items[index];
    struct place place = mirror->places[copy];
    unsigned last = --mirror->count;
    uint32_t last_stale = copy_is_stale(mirror, last);

    mirror->places[copy] = mirror->places[last];
    mirror->stale = ((mirror->stale & ~(1U << copy)) | last_stale << copy) & ~(1U << last);
    pthread_mutex_unlock(&row->lock);

    row->retired.items[row->retired.count++] = place;
    slot_retire(row->roster, place);
    return 0;
}

int mirrors_shrink(struct mirrors *row, size_t count)
{
    while (mirrors_count(row) > count) {
        size_t last = row->list.count - 1;
        struct mirror mirror = mirrors_get(row, last);
        if (array_reserve(&row->retired, mirror.count) < 0)
            return -ENOMEM;

        pthread_mutex_lock(&row->lock);
        row->list.count--;
        pthread_mutex_unlock(&row->lock);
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

/* Describes the next copy that the mirror needs, if it needs one. `staying` is scratch space. */
static bool find_vacancy(struct roster *roster, const struct mirror *mirror, unsigned copies,
                         struct place *staying, struct vacancy *vacancy)
{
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
    return at_home < copies && mirror->count < MIRROR_MAX_COPIES;
}

int mirrors_recruit(struct mirrors *row, size_t index, unsigned copies)
{
    for (;;) {
        struct mirror mirror = mirrors_get(row, index);
        struct place staying[MIRROR_MAX_COPIES], place;
        struct vacancy vacancy;

        if (!find_vacancy(row->roster, &mirror, copies, staying, &vacancy) ||
            slots_place_one(row->roster, &vacancy, &place) < 0)
            return 0;
        int result = slots_reserve(row->roster, &place, 1);
        if (result < 0) {
            slots_release(row->roster, &place, 1, false);
            return result == -ENOSPC ? 0 : result;
        }

        pthread_mutex_lock(&row->lock);
        row->list.items[index].places[mirror.count] = place;
        row->list.items[index].stale |= 1U << row->list.items[index].count++;
        pthread_mutex_unlock(&row->lock);
    }
}

/* How many of the mirror's copies are in the same failure domain as this one. */
static int crowd_of(struct roster *roster, const struct mirror *mirror, struct place place)
{
    int crowd = 0;

    pthread_mutex_lock(&roster->lock);
    for (unsigned copy = 0; copy < mirror->count; copy++)
        crowd +=
            roster->nodes[mirror->places[copy].node].domain == roster->nodes[place.node].domain;
    pthread_mutex_unlock(&roster->lock);
    return crowd;
}

/* The copy that the mirror can best do without, or -1. Fresh copies make others surplus. */
static int find_surplus(struct roster *roster, const struct mirror *mirror, unsigned copies)
{
    unsigned unfilled = 0;
    int worst = -1, worst_rank = 0, worst_crowd = 0;

    for (unsigned copy = 0; copy < mirror->count; copy++) {
        struct place place = mirror->places[copy];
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
        int result = copy < 0 ? 0 : retire_copy(row, index, copy);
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
           (find_vacancy(row->roster, &mirror, copies, staying, &vacancy) &&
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
    pthread_mutex_lock(&row->lock);
    struct mirror *mirror = index < row->list.count ? &row->list.items[index] : NULL;
    for (unsigned copy = 0; mirror && copy < mirror->count; copy++)
        if (mirror->places[copy].node == node)
            mirror->stale = (mirror->stale & ~(1U << copy)) | (uint32_t)stale << copy;
    pthread_mutex_unlock(&row->lock);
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

unsigned mirrors_fewest_copies(struct mirrors *row, bool fresh_only)
{
    unsigned fewest = MIRROR_MAX_COPIES;

    pthread_mutex_lock(&row->lock);
    for (size_t i = 0; i < row->list.count; i++) {
        const struct mirror *mirror = &row->list.items[i];
        unsigned copies = 0;
        for (unsigned copy = 0; copy < mirror->count; copy++)
            copies += node_is_online(row->roster, mirror->places[copy].node) &&
                      !(fresh_only && copy_is_stale(mirror, copy));
        fewest = MIN(fewest, copies);
    }
    pthread_mutex_unlock(&row->lock);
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
