/*
 * A pool: opening and closing it, committing it, and keeping watch over its nodes.
 *
 * Its locks, and their order among all others, are in base/lock_order.h.
 */
#pragma once

#include "backend/pool/unlock.h"
#include "backend/stripe/reader.h"
#include "backend/stripe/writer.h"
#include "base/clock.h"

#define DEFAULT_DEADLINE (20 * SECOND)

struct lineup;
struct pool;

/* All zero opens the pool for writing, with the defaults. */
struct pool_options {
    bool read_only;   /* nothing at all is written */
    bool degraded;    /* go ahead without a majority of the nodes */
    bool salvage;     /* with read_only: go ahead past tolerance, or with part of the journal */
    bool unbar;       /* let in the nodes that kept failing */
    bool heartbeat;   /* keep one even if no node is an NBD export */
    bool reads_unfit; /* pool_open() decides this: see unfit.h */
    const char *const *reclaim; /* ids or absolute paths of nodes to erase foreign signatures on */
    size_t reclaim_count;
    uint64_t deadline;
    store_opener *opener; /* NULL for store_open() */
    struct listener listener;
    struct lineup *lineup; /* if set, it is filled in even if the pool then fails to open */

    /* An encrypted pool needs one of these, during the call that opens it. */
    struct unlocker *unlocker;
    const struct key *master; /* for tests. pool_create() then encrypts with it */

    /* Asked while the nodes are locked by someone else. Fails if waiting for them is pointless. */
    int (*check_busy)(const uint8_t uuid[UUID_BYTES], struct error *error);

    /* For fsck: may look at the catalog, and change it, before anything relies on it. */
    int (*inspect)(void *context, struct catalog *catalog);
    void *inspect_context;
};

/* A store that the user hands over. */
struct node_spec {
    const char *path;
    const char *domain; /* may be NULL */
};

struct pool_spec {
    const struct node_spec *nodes;
    size_t count;
    const char *code; /* as for code_choose() */
    const char *name; /* may be NULL */
    uint64_t size;    /* the most that a directory may take, or 0 */
    enum media media;
    unsigned spare_space;      /* the rebuilds to hold back room for */
    const struct new_key *key; /* for the first slot of an encrypted pool, or NULL */
    bool force;
};

/*
 * Labels the nodes and returns the empty pool, which exists once it has been committed or closed.
 * -EINVAL means a bad code, name or size. `reason` says why the code was picked, if it was.
 */
int pool_create(const struct pool_spec *spec, const struct pool_options *options, struct pool **out,
                char reason[256], struct error *error);

/* The paths may be in any order. One that is not a node is a warning to the listener. */
int pool_open(const char *const *paths, size_t count, const struct pool_options *options,
              struct pool **out, struct error *error);

/* Starts the commit timer and the watch over the nodes. */
int pool_start(struct pool *pool);

/* Commits, unless the pool is read-only, and frees it whatever the result. */
int pool_close(struct pool *pool);

/* Frees the pool with no final commit, as a crash would. */
void pool_abandon(struct pool *pool);

struct roster *pool_roster(struct pool *pool);
struct pages *pool_pages(struct pool *pool);
struct catalog *pool_catalog(struct pool *pool);
struct stripes *pool_stripes(struct pool *pool);
struct writer *pool_writer(struct pool *pool);
struct reader *pool_reader(struct pool *pool);

/* Whether a salvage had to leave out commits that the journal once held. */
bool pool_lost_commits(const struct pool *pool);

/* `hook` is called, from any thread, when there may be something new to repair. NULL stops that. */
void pool_set_hook(struct pool *pool, void (*hook)(void *), void *context);

/* Makes every transaction so far durable. Callers that arrive together share one record. */
int pool_commit(struct pool *pool);

/* A user has changed something, which is to be committed as soon as such changes pause. */
void pool_note_change(struct pool *pool);

/* Like pool_commit(), and also writes the root, with any change to the nodes or mirrors. */
int pool_checkpoint(struct pool *pool);

/* Commits, and waits until the slots of dead stripes and moved columns are free. */
int pool_drain_retired(struct pool *pool);

/* The same with one commit, which frees only a batch of the dead stripes. */
int pool_free_retired(struct pool *pool);

/* The later its place here, the longer a change goes on working as the pool fills. */
enum intent {
    INTENT_GROW,   /* makes or writes a file */
    INTENT_ALTER,  /* changes what is there: a name, an attribute, a hole */
    INTENT_SHRINK, /* frees space or repairs */
    INTENT_DELETE, /* removes a name */
};

/*
 * Comes before each change, with no lock held. Fails if the pool cannot be written, and waits if
 * too much of the catalog is in memory. -ENOSPC means that the catalog cannot grow until room is
 * made. That stops only INTENT_GROW: a change that alters may well need no page.
 */
int pool_admit(struct pool *pool, enum intent intent);

/* Has the current transaction fail with -ENOSPC if it takes pages that others must have. */
void pool_confine(struct pool *pool, enum intent intent);

/* CATALOG_CHANGE(), confined. */
#define POOL_CHANGE(pool, intent, step) \
    CATALOG_CHANGE(pool_catalog(pool), (pool_confine(pool, intent), (step)))

/* In bytes, without copies. The limit is where changes that grow stop, if nothing else is written.
 */
struct catalog_space {
    uint64_t used, limit;
};

struct catalog_space pool_catalog_space(struct pool *pool);

/* Registers a code that files may then be written in. Takes over `code`. */
int pool_add_code(struct pool *pool, struct code *code, const struct codec **out,
                  struct error *error);
int pool_set_default_code(struct pool *pool, const struct codec *codec);

/* Gives one mirror of the catalog its full redundancy. */
int pool_mend_mirror(struct pool *pool, size_t mirror, enum mend_depth depth,
                     struct mend_report *report);

/* Moves one copy of a mirror to another node. Its old slot is free after the next checkpoint. */
int pool_move_mirror(struct pool *pool, size_t mirror, unsigned from, unsigned to,
                     struct mend_report *report);

/* Reads every online node's labels, and rewrites bad ones if it may. Returns how many were bad. */
int pool_mend_labels(struct pool *pool);
