#include "backend/node/roster.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/text.h"

void roster_init(struct roster *roster, const struct label *label, uint64_t deadline)
{
    roster->label = *label;
    roster->seed = label_pool_seed(label);
    roster->slot_bytes = slot_bytes_for(label->column_bytes);
    roster->deadline = deadline;
    pthread_mutex_init(&roster->lock, NULL);
}

void roster_destroy(struct roster *roster)
{
    for (unsigned i = 0; i < roster->count; i++) {
        store_release(roster->nodes[i].store);
        free(roster->nodes[i].taken);
    }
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

    pthread_mutex_lock(&roster->lock);
    struct node *node = &roster->nodes[index];
    node->member = *member;
    node->taken = taken;
    node->slots = node->free = slots;
    node->absent_since = clock_now();
    text_copy(node->cause, sizeof node->cause, "it was not found");
    roster->count = MAX(roster->count, index + 1);
    roster_changed(roster);
    pthread_mutex_unlock(&roster->lock);
    return 0;
}

void roster_drop(struct roster *roster, unsigned index)
{
    pthread_mutex_lock(&roster->lock);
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
    pthread_mutex_unlock(&roster->lock);
    store_release(store);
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

int roster_find(struct roster *roster, const uint8_t uuid[UUID_BYTES])
{
    int found = -1;

    pthread_mutex_lock(&roster->lock);
    for (unsigned i = 0; i < roster->count; i++) {
        const struct member *member = &roster->nodes[i].member;
        if (member->role != ROLE_VACANT && memcmp(member->uuid, uuid, UUID_BYTES) == 0)
            found = (int)i;
    }
    pthread_mutex_unlock(&roster->lock);
    return found;
}

struct member roster_member(struct roster *roster, unsigned index)
{
    pthread_mutex_lock(&roster->lock);
    struct member member = roster->nodes[index].member;
    pthread_mutex_unlock(&roster->lock);
    return member;
}

enum role roster_role(struct roster *roster, unsigned index)
{
    pthread_mutex_lock(&roster->lock);
    enum role role = roster->nodes[index].member.role;
    pthread_mutex_unlock(&roster->lock);
    return role;
}

struct label roster_label(struct roster *roster, unsigned index)
{
    const struct node *node = &roster->nodes[index];
    struct label label = roster->label;

    pthread_mutex_lock(&roster->lock);
    memcpy(label.node, node->member.uuid, UUID_BYTES);
    label.size = node->member.size;
    label.features |= node->features;
    pthread_mutex_unlock(&roster->lock);
    return label;
}

void roster_attach(struct roster *roster, unsigned index, struct store *store, unsigned root_place)
{
    pthread_mutex_lock(&roster->lock);
    struct node *node = &roster->nodes[index];
    node->store = store_hold(store);
    node->root_place = root_place;
    node->features = 0;
    node->failed = false;
    node->cause[0] = '\0';
    node->unfit = UNFIT_NOT;
    node->errors_in_a_row = node->slow_strikes = 0;
    node->slow_until = node->latency = 0;
    node->member.rotating = store->rotating;
    text_copy(node->member.path, sizeof node->member.path, store->path);
    node->life++;
    node->online = true;
    roster->version++;
    pthread_mutex_unlock(&roster->lock);
}

bool roster_note_cause(struct roster *roster, unsigned index, const char *path,
                       enum unfitness unfit, const char *cause)
{
    struct node *node = &roster->nodes[index];

    pthread_mutex_lock(&roster->lock);
    bool news = node->unfit != unfit;
    node->unfit = unfit;
    text_copy(node->cause, sizeof node->cause, cause);
    text_copy(node->member.path, sizeof node->member.path, path);
    pthread_mutex_unlock(&roster->lock);
    return news;
}

bool roster_fit_slots(struct roster *roster, unsigned index, uint64_t store_size)
{
    struct node *node = &roster->nodes[index];
    bool fits = true;

    pthread_mutex_lock(&roster->lock);
    uint32_t slots = MIN(slots_in(node->member.size, roster->label.column_bytes),
                         excess(store_size, LABEL_BYTES) / roster->slot_bytes);
    for (uint32_t slot = slots; fits && slot < node->slots; slot++)
        fits = !bitset_has(node->taken, slot);
    if (fits) {
        node->free = slots - (node->slots - node->free);
        node->slots = slots;
    }
    pthread_mutex_unlock(&roster->lock);
    return fits;
}

struct store *roster_store(struct roster *roster, unsigned index)
{
    pthread_mutex_lock(&roster->lock);
    struct store *store = store_hold(roster->nodes[index].store);
    pthread_mutex_unlock(&roster->lock);
    return store;
}

unsigned roster_active_nodes(struct roster *roster, unsigned *domains)
{
    struct node_set seen = {0};
    unsigned active = 0;

    pthread_mutex_lock(&roster->lock);
    for (unsigned i = 0; i < roster->count; i++) {
        if (roster->nodes[i].member.role == ROLE_ACTIVE) {
            bitset_add(seen.bits, roster->nodes[i].domain);
            active++;
        }
    }
    pthread_mutex_unlock(&roster->lock);
    if (domains)
        *domains = bitset_count(seen.bits, MAX_NODES);
    return active;
}

struct node_set roster_absent(struct roster *roster)
{
    struct node_set absent = {0};

    pthread_mutex_lock(&roster->lock);
    for (unsigned i = 0; i < roster->count; i++)
        if (roster->nodes[i].member.role != ROLE_VACANT && !roster->nodes[i].online)
            bitset_add(absent.bits, i);
    pthread_mutex_unlock(&roster->lock);
    return absent;
}

void roster_name_nodes(struct roster *roster, const struct node_set *nodes, struct error *error)
{
    const char *separator = "";

    for (unsigned i = 0; i < roster->count; i++) {
        if (!bitset_has(nodes->bits, i))
            continue;
        struct member member = roster_member(roster, i);
        error_append(error, "%s%u (%s)", separator, member.id, member.path);
        separator = ", ";
    }
}
