/* What the files of this folder share. */
#pragma once

#include "backend/node/probe.h"
#include "backend/pool/pool.h"
#include "backend/pool/throttle.h"
#include "base/lock.h"

#define CHECKPOINT_BYTES (32 * MIB) /* of changed pages in memory */

/* A path at which a node of the pool may turn up. */
struct watched_path {
    char path[STORE_MAX_PATH];
    struct probe *probe; /* one that has not answered yet */
    bool listed;         /* by the user, rather than found by a scan */
    uint64_t retry_at;
    uint64_t pulse, pulse_since; /* the heartbeat that was last found there */
};

/* Times by clock_now(), or 0. Only the first is shared with other threads. */
struct commit_timer {
    atomic_uint_least64_t last_change; /* that a user made */
    uint64_t last_commit;              /* when the timer began one */
    uint64_t dirty_since;
};

struct pool {
    struct pool_options options;
    struct roster *roster;
    struct pages *pages;
    struct catalog *catalog;
    struct stripes *stripes;
    struct writer *writer;
    struct reader *reader;
    bool lost_commits;

    /* commit.c */
    struct lock commit_lock;
    atomic_uint_least64_t durable;  /* the catalog's version at the last commit */
    atomic_uint rooted;             /* the roster's version at the last root */
    atomic_bool needs_checkpoint;   /* the journal cannot take the next commit */
    bool owes_root;                 /* the current checkpoint's root may not be durable */
    atomic_bool more_dead, failing; /* after the last commit */

    /* admit.c */
    atomic_bool cramped; /* there were free stripes, but the last mirror found no place */

    /* overdraft.c */
    bool unrooted_loans; /* slots have changed hands, and the next root would not say so */

    /* rollback.c */
    atomic_bool owes_marks; /* the catalog does not yet say all that rolled-back nodes lack */

    /* timer.c */
    struct service committer;
    struct commit_timer timer;

    /* redundancy.c */
    struct lock assess_lock;
    atomic_uint assessed; /* the roster's version that `past_tolerance` is for */
    atomic_bool past_tolerance;
    atomic_uint seen_whole; /* the roster's version at which no stripe was seen to lack a column */

    /* throttle.c */
    struct throttle throttle;

    /* stall.c */
    struct service stall_watch;
    atomic_bool stalled;
    atomic_int stalls_allowed;

    /* watch.c */
    struct service monitor;
    unsigned watched_version, drained_nodes;
    bool was_suspended, catalog_was_full;
    uint64_t checksum_faults[MAX_NODES];
    struct lock hook_lock;
    void (*hook)(void *);
    void *hook_context;

    /* rejoin.c */
    struct service rejoiner;
    struct lock paths_lock; /* also held while a store is being handed over */
    ARRAY(struct watched_path) watched_paths;
    struct table known_devices;
};

/* pool.c */
struct pool *pool_new(const struct pool_options *options, const struct label *label,
                      const struct key *master);
int pool_open_catalog(struct pool *pool);
int pool_open_data_path(struct pool *pool);
void pool_call_hook(struct pool *pool);
uint64_t options_deadline(const struct pool_options *options);

/* commit.c. The first needs the commit lock. */
int commit_checkpoint(struct pool *pool, bool last);
int commit_now(struct pool *pool); /* even if no transaction is waiting */
bool commit_is_owed(const struct pool *pool);

/*
 * overdraft.c, with the commit lock held. Both get mirrors for `count` pages, whatever it takes.
 * The first is for a checkpoint, which must start again after -EAGAIN. The second commits by
 * itself.
 */
int overdraft_cover(struct pool *pool, uint32_t count);
int overdraft_take(struct pool *pool, uint32_t count);

/* members.c. Fails, with the reason, if the pool is read-only or suspended. */
int pool_check_writable(struct pool *pool, struct error *error);

/* stall.c. It takes no lock that is held across I/O. */
uint64_t stall_round(void *context);

/* timer.c */
uint64_t commit_round(void *context);

/* watch.c */
uint64_t watch_round(void *context);

/* Takes a node offline if its store no longer has its label, or has a foreign signature. */
void watch_check_identity(struct pool *pool, unsigned index);

/* rejoin.c */
int rejoin_watch_path(struct pool *pool, const char *path);
void rejoin_note_devices(struct pool *pool);
uint64_t rejoin_round(void *context);
void rejoin_destroy(struct pool *pool);

/* Whether a node's own root says that it was used apart from this pool. */
bool rejoin_has_diverged(const struct lineage *lineage, const struct labels *labels, uint64_t seen);

/*
 * Lets an absent node back in, from a locked probe whose beat has been the same since `since`.
 * `force` erases a foreign signature on it. Needs the paths lock, and not the commit lock.
 */
int rejoin_admit(struct pool *pool, struct probe_result *found, uint64_t since, bool force,
                 struct error *error);
