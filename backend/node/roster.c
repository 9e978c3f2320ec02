#include "backend/node/roster.h"

#include <assert.h>
#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "backend/node/heartbeat.h"
#include "backend/node/internal.h"
#include "base/clock.h"
#include "base/text.h"

struct roster *roster_new(const struct roster_terms *terms)
{
    struct roster *roster = calloc(1, sizeof *roster);
    if (!roster)
        return NULL;

    roster->label = terms->label;
    roster->label.keys = (struct keyring){0};
    roster->keys = terms->label.keys;
    roster->seed = label_pool_seed(&terms->label);
    roster->slot_bytes = slot_bytes_for(terms->label.column_bytes);
    roster->deadline = terms->deadline;
    roster->writable = terms->writable;
    roster->listener = terms->listener;
    lock_init(&roster->lock, LOCK_ROSTER);
    if ((!terms->master || (roster->master = key_new(terms->master))) &&
        (!terms->writable || (roster->heartbeat = heartbeat_new(roster))))
        return roster;
    key_free(roster->master);
    free(roster);
    return NULL;
}

void roster_free(struct roster *roster)
{
    heartbeat_free(roster->heartbeat);
    for (unsigned i = 0; i < roster->count; i++) {
        store_release(roster->nodes[i].store);
        free(roster->nodes[i].taken);
    }
    key_free(roster->master);
    free(roster);
}

void roster_set_keyring(struct roster *roster, const struct keyring *ring)
{
    lock_take(&roster->lock);
    roster->keys = *ring;
    lock_release(&roster->lock);
}

void roster_announce(struct roster *roster, const char *name, bool alarming, int node,
                     const char *format, ...)
{
    char text[2048];
    va_list args;

    va_start(args, format);
    vsnprintf(text, sizeof text, format, args);
    va_end(args);
    if (roster->listener.hear)
        roster->listener.hear(roster->listener.context,
                              &(struct event){name, alarming, node, text});
}

static bool same_domain(const struct member *a, const struct member *b)
{
    if (a->role == ROLE_VACANT || b->role == ROLE_VACANT)
        return false;
    return *a->domain || *b->domain ? strcmp(a->domain, b->domain) == 0 : a->id == b->id;
}

void roster_changed(struct roster *roster)
{
    for (unsigned i = 0; i < roster->count; i++) {
        unsigned first = 0;
        while (first < i && !same_domain(&roster->nodes[first].member, &roster->nodes[i].member))
            first++;
        roster->nodes[i].domain = first;
    }
    roster->version++;
}

int roster_enrol(struct roster *roster, unsigned index, const struct member *member)
{
    uint32_t slots = slots_in(member->size, roster->label.column_bytes);
    uint64_t *taken = calloc(BITSET_WORDS(slots) + 1, sizeof *taken);
    if (!taken)
        return -ENOMEM;

    lock_take(&roster->lock);
    struct node *node = &roster->nodes[index];
    node->member = *member;
    node->taken = taken;
    node->slots = node->free = slots;
    node->absent_since = clock_now();
    text_copy(node->cause, sizeof node->cause, "it was not found");
    roster->count = MAX(roster->count, index + 1);
    roster_changed(roster);
    lock_release(&roster->lock);
    return 0;
}

void roster_drop(struct roster *roster, unsigned index)
{
    lock_take(&roster->lock);
    struct node *node = &roster->nodes[index];
    struct store *store = node->store;

    /* No heartbeat will renew its lease. */
    if (store)
        store->writable_until = NEVER;
    free(node->taken);
    node->member = (struct member){0};
    node->store = NULL;
    node->online = false;
    memset(&node->failed, 0, sizeof *node - offsetof(struct node, failed));
    roster_changed(roster);
    lock_release(&roster->lock);
    store_release(store);
}

void roster_set_media(struct roster *roster, enum media media)
{
    lock_take(&roster->lock);
    roster->media = media;
    for (struct node *node = roster->nodes; node < roster->nodes + roster->count; node++)
        if (node->store || media != MEDIA_DETECTED)
            node->member.rotating = media_rotates(media, node->store);
    lock_release(&roster->lock);
}

void roster_set_role(struct roster *roster, unsigned index, enum role role)
{
    lock_take(&roster->lock);
    roster->nodes[index].member.role = role;
    roster_changed(roster);
    lock_release(&roster->lock);
}

void roster_promote(struct roster *roster, unsigned spare, unsigned index)
{
    lock_take(&roster->lock);
    assert(roster->nodes[spare].member.role == ROLE_SPARE);
    roster->nodes[spare].member.id = roster->nodes[index].member.id;
    roster->nodes[spare].member.role = ROLE_ACTIVE;
    roster->nodes[index].member.role = ROLE_LEAVING;
    roster_changed(roster);
    lock_release(&roster->lock);
}

void roster_unbar(struct roster *roster, unsigned index)
{
    lock_take(&roster->lock);
    roster->nodes[index].member.barred = false;
    memset(roster->nodes[index].departures, 0, sizeof roster->nodes[index].departures);
    lock_release(&roster->lock);
}

void roster_keep_out(struct roster *roster, unsigned index)
{
    lock_take(&roster->lock);
    roster->nodes[index].failed = true;
    text_copy(roster->nodes[index].cause, CAUSE_BYTES, "it kept failing");
    lock_release(&roster->lock);
}

int roster_successor(const struct roster *roster, unsigned index)
{
    for (unsigned i = 0; i < roster->count; i++) {
        const struct member *member = &roster->nodes[i].member;
        if (i != index && member->role == ROLE_ACTIVE &&
            member->id == roster->nodes[index].member.id)
            return (int)i;
    }
    return -1;
}

void roster_attach(struct roster *roster, unsigned index, struct store *store, unsigned root_place)
{
    lock_take(&roster->lock);
    struct node *node = &roster->nodes[index];
    node->store = store_hold(store);
    node->root_place = root_place;
    node->features = 0;
    node->failed = false;
    node->cause[0] = '\0';
    node->unfit = UNFIT_NOT;
    node->errors_in_a_row = node->slow_strikes = 0;
    node->slow_until = node->latency = 0;
    node->member.rotating = media_rotates(roster->media, store);
    text_copy(node->member.path, sizeof node->member.path, store->path);
    node->life++;
    node->online = true;
    roster->version++;
    lock_release(&roster->lock);
}

void roster_note_headers(struct roster *roster, unsigned index, uint64_t features, unsigned flaws)
{
    lock_take(&roster->lock);
    roster->nodes[index].features = features;
    roster->nodes[index].label_flaws = flaws;
    lock_release(&roster->lock);
}

void roster_note_root(struct roster *roster, uint64_t generation)
{
    lock_take(&roster->lock);
    for (struct node *node = roster->nodes; node < roster->nodes + roster->count; node++) {
        if (node->online) {
            node->root_place ^= 1;
            node->member.seen = generation;
        }
    }
    lock_release(&roster->lock);
}

void roster_note_rollback(struct roster *roster, unsigned index, uint64_t since)
{
    lock_take(&roster->lock);
    struct member *member = &roster->nodes[index].member;
    member->rolled_back = member->rolled_back ? MIN(member->rolled_back, since) : since;
    lock_release(&roster->lock);
}

void roster_forget_rollbacks(struct roster *roster)
{
    lock_take(&roster->lock);
    for (unsigned i = 0; i < roster->count; i++)
        roster->nodes[i].member.rolled_back = 0;
    lock_release(&roster->lock);
}

bool roster_note_cause(struct roster *roster, unsigned index, const char *path,
                       enum unfitness unfit, const char *cause)
{
    struct node *node = &roster->nodes[index];

    lock_take(&roster->lock);
    bool news = node->unfit != unfit;
    node->unfit = unfit;
    text_copy(node->cause, sizeof node->cause, cause);
    text_copy(node->member.path, sizeof node->member.path, path);
    lock_release(&roster->lock);
    return news;
}

bool roster_fit_slots(struct roster *roster, unsigned index, uint64_t store_size)
{
    struct node *node = &roster->nodes[index];
    bool fits = true;

    lock_take(&roster->lock);
    uint32_t slots = MIN(slots_in(node->member.size, roster->label.column_bytes),
                         excess(store_size, LABEL_BYTES) / roster->slot_bytes);
    for (uint32_t slot = slots; fits && slot < node->slots; slot++)
        fits = !bitset_has(node->taken, slot);
    if (fits) {
        node->free = slots - (node->slots - node->free);
        node->slots = slots;
    }
    lock_release(&roster->lock);
    return fits;
}
