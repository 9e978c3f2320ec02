/* Looking at the roster. What changes it is in roster.c. */
#include <string.h>

#include "backend/node/internal.h"

const struct label *roster_pool_label(const struct roster *roster)
{
    return &roster->label;
}

uint32_t roster_column_bytes(const struct roster *roster)
{
    return roster->label.column_bytes;
}

uint64_t roster_slot_bytes(const struct roster *roster)
{
    return roster->slot_bytes;
}

uint64_t roster_seed(const struct roster *roster)
{
    return roster->seed;
}

uint64_t roster_deadline(const struct roster *roster)
{
    return roster->deadline;
}

bool roster_is_writable(const struct roster *roster)
{
    return roster->writable;
}

struct heartbeat *roster_heartbeat(const struct roster *roster)
{
    return roster->heartbeat;
}

unsigned roster_count(const struct roster *roster)
{
    return roster->count;
}

unsigned roster_version(const struct roster *roster)
{
    return roster->version;
}

bool node_is_online(const struct roster *roster, unsigned index)
{
    return roster->nodes[index].online;
}

unsigned node_life(const struct roster *roster, unsigned index)
{
    return roster->nodes[index].life;
}

uint64_t slot_offset(const struct roster *roster, uint32_t slot)
{
    return LABEL_BYTES + slot * roster->slot_bytes;
}

static struct node_state state_of(const struct roster *roster, unsigned index)
{
    const struct node *node = &roster->nodes[index];
    bool leaving = node->member.role == ROLE_LEAVING;

    return (struct node_state){.role = node->member.role,
                               .id = node->member.id,
                               .domain = node->domain,
                               .successor = leaving ? roster_successor(roster, index) : -1,
                               .online = node->online,
                               .rotating = node->member.rotating,
                               .unfit = node->unfit,
                               .label_flaws = node->label_flaws,
                               .absent_since = node->absent_since,
                               .departed = node->departures[0],
                               .slots = node->slots,
                               .free = node->free,
                               .retiring = node->retiring};
}

void roster_census(struct roster *roster, struct census *out)
{
    lock_take(&roster->lock);
    out->count = roster->count;
    for (unsigned i = 0; i < out->count; i++)
        out->of[i] = state_of(roster, i);
    lock_release(&roster->lock);
}

struct node_state roster_node(struct roster *roster, unsigned index)
{
    lock_take(&roster->lock);
    struct node_state state = state_of(roster, index);
    lock_release(&roster->lock);
    return state;
}

int roster_find(struct roster *roster, const uint8_t uuid[UUID_BYTES])
{
    int found = -1;

    lock_take(&roster->lock);
    for (unsigned i = 0; i < roster->count; i++) {
        const struct member *member = &roster->nodes[i].member;
        if (member->role != ROLE_VACANT && memcmp(member->uuid, uuid, UUID_BYTES) == 0)
            found = (int)i;
    }
    lock_release(&roster->lock);
    return found;
}

struct member roster_member(struct roster *roster, unsigned index)
{
    lock_take(&roster->lock);
    struct member member = roster->nodes[index].member;
    lock_release(&roster->lock);
    return member;
}

enum role roster_role(struct roster *roster, unsigned index)
{
    lock_take(&roster->lock);
    enum role role = roster->nodes[index].member.role;
    lock_release(&roster->lock);
    return role;
}

const struct key *roster_key(const struct roster *roster)
{
    return roster->master;
}

struct keyring roster_keyring(struct roster *roster)
{
    lock_take(&roster->lock);
    struct keyring ring = roster->keys;
    lock_release(&roster->lock);
    return ring;
}

struct label roster_label(struct roster *roster, unsigned index)
{
    const struct node *node = &roster->nodes[index];
    struct label label = roster->label;

    lock_take(&roster->lock);
    memcpy(label.node, node->member.uuid, UUID_BYTES);
    label.size = node->member.size;
    label.features |= node->features;
    label.keys = roster->keys;
    lock_release(&roster->lock);
    return label;
}

uint64_t roster_features(struct roster *roster, unsigned index)
{
    lock_take(&roster->lock);
    uint64_t features = roster->nodes[index].features;
    lock_release(&roster->lock);
    return features;
}

unsigned roster_root_place(struct roster *roster, unsigned index)
{
    lock_take(&roster->lock);
    unsigned place = roster->nodes[index].root_place;
    lock_release(&roster->lock);
    return place;
}

bool roster_uses_path(struct roster *roster, const char *path)
{
    bool used = false;

    lock_take(&roster->lock);
    for (unsigned i = 0; i < roster->count; i++) {
        const struct store *store = roster->nodes[i].store;
        used |= store && strcmp(store->path, path) == 0;
    }
    lock_release(&roster->lock);
    return used;
}

struct store *roster_store(struct roster *roster, unsigned index)
{
    lock_take(&roster->lock);
    struct store *store = store_hold(roster->nodes[index].store);
    lock_release(&roster->lock);
    return store;
}

bool roster_is_rotating(struct roster *roster)
{
    unsigned active = 0, rotating = 0;

    lock_take(&roster->lock);
    for (const struct node *node = roster->nodes; node < roster->nodes + roster->count; node++) {
        active += node->member.role == ROLE_ACTIVE;
        rotating += node->member.role == ROLE_ACTIVE && node->member.rotating;
    }
    lock_release(&roster->lock);
    return 2 * rotating > active;
}

unsigned roster_active_nodes(struct roster *roster, unsigned *domains)
{
    struct node_set seen = {0};
    unsigned active = 0;

    lock_take(&roster->lock);
    for (unsigned i = 0; i < roster->count; i++) {
        if (roster->nodes[i].member.role == ROLE_ACTIVE) {
            bitset_add(seen.bits, roster->nodes[i].domain);
            active++;
        }
    }
    lock_release(&roster->lock);
    if (domains)
        *domains = bitset_count(seen.bits, MAX_NODES);
    return active;
}

struct node_set roster_absent(struct roster *roster)
{
    struct node_set absent = {0};

    lock_take(&roster->lock);
    for (unsigned i = 0; i < roster->count; i++)
        if (roster->nodes[i].member.role != ROLE_VACANT && !roster->nodes[i].online)
            bitset_add(absent.bits, i);
    lock_release(&roster->lock);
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
