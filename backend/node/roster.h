/*
 * The nodes of a pool: who they are, whether they work, and which of their slots are taken.
 *
 * A node has an index, which columns and mirrors refer to, and an id, which users see. A
 * replacement gets a new index and the old node's id, and the old node is then LEAVING until its
 * last slot has been moved. So replacing, removing and using a spare are one mechanism.
 *
 * `lock` guards every field that is not atomic. It is the innermost lock, and is never held across
 * I/O. Members are added, changed and dropped only with the pool's commit lock held as well.
 */
#pragma once

#include "backend/node/label.h"
#include "base/bitset.h"

#define MAX_NODES 128
#define DOMAIN_MAX_NAME 64 /* with the terminator */

enum role {
    ROLE_VACANT,
    ROLE_ACTIVE,
    ROLE_SPARE,
    ROLE_LEAVING,
};

enum fault {
    FAULT_READ,
    FAULT_WRITE,
    FAULT_CHECKSUM,
    FAULT_KINDS,
};

/* What the root records about a node. */
struct member {
    enum role role;
    unsigned id;
    uint8_t uuid[UUID_BYTES];
    uint64_t size;
    uint64_t seen;        /* the generation of the last root known to be durable on it */
    uint64_t rolled_back; /* if not 0, what it got from this generation on may be gone */
    uint64_t faults[FAULT_KINDS];
    bool rotating;
    bool barred; /* it kept failing, and stays out until the user lets it in */
    char domain[DOMAIN_MAX_NAME];
    char path[STORE_MAX_PATH];
};

/* Why a node that has its label must not be written. */
enum unfitness {
    UNFIT_NOT,
    UNFIT_FOREIGN, /* another program has put its signature on it */
    UNFIT_SECTORS, /* larger than a block, so that a torn write could take committed ones along */
    UNFIT_CUT,     /* its store has shrunk, by slots that are in use */
};

#define FLAP_LIMIT 6

struct node {
    struct member member;

    struct store *store; /* NULL while the node is absent */
    atomic_bool online;
    atomic_uint life; /* counts its arrivals: a write in one life is not flushed by the next */
    bool failed;      /* absent because of errors, rather than gone */
    char cause[160];  /* of its absence, or of its being unfit */
    enum unfitness unfit;
    uint64_t absent_since;
    uint64_t departures[FLAP_LIMIT]; /* the times of the last few, newest first */
    unsigned root_place;             /* where its newest root is */
    unsigned label_flaws;
    uint64_t features; /* that its headers are known to have */

    unsigned errors_in_a_row;
    uint64_t slow_until;
    unsigned slow_strikes;
    uint64_t latency; /* a moving average over its reads */
    uint64_t bytes_read, bytes_written, requests, busy_time;

    unsigned domain; /* the lowest index in its failure domain */
    uint64_t *taken; /* a bit for each slot */
    uint32_t slots, free;
    uint32_t retiring;   /* taken, but free after the next commit */
    uint32_t first_free; /* no free slot is below this */
};

struct node_set {
    uint64_t bits[BITSET_WORDS(MAX_NODES)];
};

/* Something that an administrator wants to know. `node` is a node's id, or -1. */
struct event {
    const char *name;
    bool alarming;
    int node;
    const char *text;
};

struct listener {
    void (*hear)(void *context, const struct event *event);
    void *context;
};

struct roster {
    /* Fixed once the pool is open. */
    struct label label; /* the fields that all nodes share */
    uint64_t seed, slot_bytes;
    uint64_t deadline; /* a node that makes no progress for this long has failed */
    bool writable;
    struct listener listener;
    struct heartbeat *heartbeat; /* NULL unless writable */

    pthread_mutex_t lock;
    struct node nodes[MAX_NODES];
    atomic_uint count;   /* no index from here on is in use */
    atomic_uint version; /* changes whenever a node comes, goes or changes its role */
};

void roster_init(struct roster *roster, const struct label *label, uint64_t deadline);
void roster_destroy(struct roster *roster);

void roster_announce(struct roster *roster, const char *name, bool alarming, int node,
                     const char *format, ...) __attribute__((format(printf, 5, 6)));

/* Enrols an absent node with all its slots free. */
int roster_enrol(struct roster *roster, unsigned index, const struct member *member);
void roster_drop(struct roster *roster, unsigned index);

/* To be called, with the lock held, after a change to a member's role, id or domain. */
void roster_changed(struct roster *roster);

/* With the lock held: the index of the active node that replaces a leaving one, or -1. */
int roster_successor(const struct roster *roster, unsigned index);

/* The index of the member with this UUID, or -1. */
int roster_find(struct roster *roster, const uint8_t uuid[UUID_BYTES]);

struct member roster_member(struct roster *roster, unsigned index);
enum role roster_role(struct roster *roster, unsigned index);
struct label roster_label(struct roster *roster, unsigned index);

/* Brings a node online, taking a reference to the store. */
void roster_attach(struct roster *roster, unsigned index, struct store *store, unsigned root_place);

/* Says why the node, last seen at `path`, is absent or unfit. Returns whether that is news. */
bool roster_note_cause(struct roster *roster, unsigned index, const char *path,
                       enum unfitness unfit, const char *cause);

/* Gives the node the slots that a store of this size holds. False if it uses others. */
bool roster_fit_slots(struct roster *roster, unsigned index, uint64_t store_size);

/* A reference to the node's store, or NULL. */
struct store *roster_store(struct roster *roster, unsigned index);

static inline bool node_is_online(const struct roster *roster, unsigned index)
{
    return roster->nodes[index].online;
}

static inline uint64_t slot_offset(const struct roster *roster, uint32_t slot)
{
    return LABEL_BYTES + slot * roster->slot_bytes;
}

/* How many active nodes there are, and in how many failure domains. */
unsigned roster_active_nodes(struct roster *roster, unsigned *domains);

/* The members that are not online. */
struct node_set roster_absent(struct roster *roster);

/* Appends "2 (/dev/sdc), 4 (/dev/sde)". */
void roster_name_nodes(struct roster *roster, const struct node_set *nodes, struct error *error);
