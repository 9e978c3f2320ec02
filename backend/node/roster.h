/*
 * The nodes of a pool: who they are, whether they work, and which of their slots are taken.
 *
 * A node has an index, which columns and mirrors refer to, and an id, which users see. A
 * replacement gets a new index and the old node's id, and the old node is then LEAVING until its
 * last slot has been moved. So replacing, removing and using a spare are one mechanism.
 *
 * Any thread may call any function, and gets copies. Members are added, changed and dropped only
 * with the pool's commit lock held.
 */
#pragma once

#include "backend/node/label.h"
#include "base/bitset.h"

#define MAX_NODES 128
#define CAUSE_BYTES 160
#define FLAP_LIMIT 6       /* departures in a short time, after which a node is barred */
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

/* What the nodes are taken for. The values are kept in the pool. */
enum media {
    MEDIA_DETECTED, /* what each store says of itself */
    MEDIA_DISK,
    MEDIA_FLASH,
};

/* Any other value is a later release's, and leaves it to the store. */
static inline bool media_rotates(enum media media, const struct store *store)
{
    return media == MEDIA_DISK || (media != MEDIA_FLASH && store && store->rotating);
}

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

/* A copy of what is known of a node, for decisions. */
struct node_state {
    enum role role;
    unsigned id;
    unsigned domain; /* the lowest index in its failure domain */
    int successor;   /* if it is leaving: the index of the node that replaces it. Otherwise -1 */
    bool online, rotating;
    enum unfitness unfit;
    unsigned label_flaws;  /* when the pool was opened */
    uint64_t absent_since; /* by clock_now() */
    uint64_t departed;     /* when it last failed or went missing, or 0 */
    uint32_t slots, free;
    uint32_t retiring; /* taken, but free after the next commit */
};

/* All nodes at one moment, by index. */
struct census {
    unsigned count;
    struct node_state of[MAX_NODES];
};

/* It is leaving with no replacement, so the others have to take its slots. */
static inline bool node_is_draining(const struct node_state *node)
{
    return node->role == ROLE_LEAVING && node->successor < 0;
}

static inline bool node_is_empty(const struct node_state *node)
{
    return node->free == node->slots;
}

struct roster;

struct roster_terms {
    struct label label; /* the fields that all nodes share */
    uint64_t deadline;  /* a node that makes no progress for this long has failed */
    bool writable;
    struct listener listener;
    const struct key *master; /* NULL unless the pool is encrypted. It is copied */
};

/* NULL if memory is short. */
struct roster *roster_new(const struct roster_terms *terms);
void roster_free(struct roster *roster);

/* These never change. */
const struct label *roster_pool_label(const struct roster *roster); /* without its keys */
const struct key *roster_key(const struct roster *roster); /* the master key; NULL if none */
uint32_t roster_column_bytes(const struct roster *roster);
uint64_t roster_slot_bytes(const struct roster *roster);
uint64_t roster_seed(const struct roster *roster);
uint64_t roster_deadline(const struct roster *roster);
bool roster_is_writable(const struct roster *roster);
struct heartbeat *roster_heartbeat(const struct roster *roster); /* NULL unless writable */

/* The ring that every header should have. */
struct keyring roster_keyring(struct roster *roster);
void roster_set_keyring(struct roster *roster, const struct keyring *ring);

/* No index from here on is in use. */
unsigned roster_count(const struct roster *roster);

/* Changes whenever a node comes, goes or changes its role. */
unsigned roster_version(const struct roster *roster);

void roster_announce(struct roster *roster, const char *name, bool alarming, int node,
                     const char *format, ...) __attribute__((format(printf, 5, 6)));

/* Enrols an absent node with all its slots free. */
int roster_enrol(struct roster *roster, unsigned index, const struct member *member);
void roster_drop(struct roster *roster, unsigned index);

/* Settles which members count as rotating, those that come later included. */
void roster_set_media(struct roster *roster, enum media media);

void roster_set_role(struct roster *roster, unsigned index, enum role role);

/* Gives a spare the id of a node, which is then leaving. */
void roster_promote(struct roster *roster, unsigned spare, unsigned index);

/* Lets a node that kept failing in again, with a clean record. */
void roster_unbar(struct roster *roster, unsigned index);

/* Notes that an absent node stays out because it is barred. */
void roster_keep_out(struct roster *roster, unsigned index);

/* The index of the member with this UUID, or -1. */
int roster_find(struct roster *roster, const uint8_t uuid[UUID_BYTES]);

void roster_census(struct roster *roster, struct census *out);
struct node_state roster_node(struct roster *roster, unsigned index);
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

/* Whether some node is online at this path. */
bool roster_uses_path(struct roster *roster, const char *path);

bool node_is_online(const struct roster *roster, unsigned index);

/* Counts the node's arrivals: a write in one life is not flushed by the next. */
unsigned node_life(const struct roster *roster, unsigned index);

uint64_t slot_offset(const struct roster *roster, uint32_t slot);

/* What a node's headers were found or made to have. */
void roster_note_headers(struct roster *roster, unsigned index, uint64_t features, unsigned flaws);
uint64_t roster_features(struct roster *roster, unsigned index);

/* Which of its two places holds the node's newest root. */
unsigned roster_root_place(struct roster *roster, unsigned index);

/* The root of this generation is durable on every online node, in the other place. */
void roster_note_root(struct roster *roster, uint64_t generation);

/* What the node was sent from this generation on may be gone. */
void roster_note_rollback(struct roster *roster, unsigned index, uint64_t since);
void roster_forget_rollbacks(struct roster *roster);

/* How many active nodes there are, and in how many failure domains. */
unsigned roster_active_nodes(struct roster *roster, unsigned *domains);

/* Whether most of the active nodes are rotating disks. */
bool roster_is_rotating(struct roster *roster);

/* The members that are not online. */
struct node_set roster_absent(struct roster *roster);

/* Appends "2 (/dev/sdc), 4 (/dev/sde)". */
void roster_name_nodes(struct roster *roster, const struct node_set *nodes, struct error *error);
