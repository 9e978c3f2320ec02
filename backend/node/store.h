/*
 * A store is a flat range of bytes: a directory, a block device, an image file or an NBD export.
 * It knows nothing of pools. A new kind of node is one implementation of `store_ops`.
 *
 * Offsets, lengths and buffers are multiples of BLOCK_BYTES. A store is counted, and each request
 * in flight holds a reference, so a store stays open and locked until its last request has ended.
 */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/queue.h>

#include "backend/node/strain.h"
#include "backend/node/uri.h"
#include "base/background.h"
#include "base/error.h"
#include "base/lock.h"
#include "base/util.h"

/* The first and last this many bytes of a store hold its labels. */
#define LABEL_BYTES MIB

#define STORE_MAX_PATH 1024 /* with the terminator */
#define STORE_MAX_WORKERS 8

enum io_kind {
    IO_READ,
    IO_WRITE,
    IO_FLUSH,   /* makes completed writes durable; at offset LABEL_BYTES, labels may be left out */
    IO_RESERVE, /* finds room for writes to a free slot, which it may clear, or gives -ENOSPC */
    IO_DISCARD, /* the range's contents are no longer needed */
    IO_TRIM,    /* and its room is to go back to the disk or host, or else -EOPNOTSUPP */
    IO_CHECK,   /* is the store still there? Must not wake a sleeping disk */
    IO_HELD,    /* has the server write a column that a job holds there: see backend/job/errand.h */
};

static inline bool io_writes(enum io_kind kind)
{
    return kind == IO_WRITE || kind == IO_HELD;
}

/* These need the store's lease. */
static inline bool io_destroys(enum io_kind kind)
{
    return io_writes(kind) || kind == IO_DISCARD || kind == IO_TRIM;
}

struct store_request {
    enum io_kind kind;
    uint64_t offset, length;
    uint8_t *data;

    /* Called once, on any thread, with 0 or an error. -ENODEV means that the store is gone. */
    void (*done)(struct store_request *request, int result);
    STAILQ_ENTRY(store_request) link;
};

/* A place in the line of those who wait for a store. */
struct store_wait {
    TAILQ_ENTRY(store_wait) link;
};

struct link;
struct store;

struct store_ops {
    /* One of these two: do the request and return its result, or start it and call `done`. */
    int (*perform)(struct store *store, const struct store_request *request);
    void (*submit)(struct store *store, struct store_request *request);

    /* Optional: the descriptor that holds `*offset`, which becomes an offset into it. */
    int (*locate)(struct store *store, uint64_t *offset);

    /* Optional: keeps other users out until close, or fails with -EBUSY at once. */
    int (*lock)(struct store *store);

    /* Optional: -EEXIST, with what was found, if the store holds something other than a pool. */
    int (*inspect)(struct store *store, struct error *error);

    /* Optional: makes the store ready for labels, at `size`. The first thing that writes to it. */
    int (*prepare)(struct store *store, struct error *error);

    /* Optional: removes what `prepare` made, once the store has left its pool. */
    void (*vacate)(struct store *store);

    /* Optional: while this is on, the store keeps its connection however long nothing answers. */
    void (*persist)(struct store *store, bool on);

    /* With `served.host`: the link to the server, which lasts as the store does. Or NULL. */
    struct link *(*link)(struct store *store);

    void (*close)(struct store *store);
};

/* What `mendfs serve` says of an export. All zero for any other store. */
struct serving {
    unsigned protocol;
    uint64_t host; /* equal for the disks of one run of a server. 0 unless it can take our jobs */
    unsigned disk;
    bool directory; /* its slots take room only while they are used */
};

/* While and why the store's host is given no jobs: see backend/remote/hosts.h. */
struct aside {
    uint64_t until, span; /* by clock_now() */
    char cause[160];
};

/* An implementation embeds this, and fills in the fields above `references`. */
struct store {
    const struct store_ops *ops;
    char path[STORE_MAX_PATH];
    char domain[64];      /* the default failure domain, or empty */
    uint64_t identity[3]; /* equal for two names of one store */
    uint64_t size;
    uint32_t sector_bytes; /* the least that its disk can write, or 0 if that is not known */
    bool rotating;
    bool block;   /* a block device, whose IO_CHECK never waits */
    bool elastic; /* a directory: its owner sets `size`, before any I/O outside the labels */
    bool shared;  /* other hosts can reach it, and only the heartbeat keeps them out */
    struct serving served;
    uint64_t link_rate; /* of the interface that leads to it, in bytes per second, or 0 */

    /* For a store that takes its room from a filesystem as it goes: which one, and what is left. */
    uint64_t host, host_size;
    uint64_t most; /* that `size` can be */
    atomic_uint_least64_t host_free;

    atomic_uint references;
    atomic_uint_least64_t node_size;        /* where its back label ends, once that is known */
    atomic_uint_least64_t pulse, lease_end; /* the heartbeat's: its last beat, by clock_uptime() */
    atomic_uint abandoned;                  /* requests that nobody waits for any more */
    atomic_uint_least64_t writable_until;   /* by clock_uptime(); NEVER with no heartbeat */
    atomic_bool dismissed;                  /* its node has failed */

    struct lock lock;
    TAILQ_HEAD(, store_wait) line;
    uint64_t moved, excused; /* when the line last moved, and was last excused: clock_running() */
    struct strain_meter meter;
    struct aside aside;
    STAILQ_HEAD(, store_request) queue;
    struct store_worker {
        struct job job;
        struct store *store; /* NULL while idle */
    } workers[STORE_MAX_WORKERS];
};

enum store_mode {
    STORE_READ,
    STORE_WRITE,
    STORE_NEW, /* to be handed to a pool: may be a directory that is empty or does not exist yet */
};

/* Opens a store without changing or locking it. Errors do not repeat the path. */
typedef int store_opener(const char *path, enum store_mode mode, struct store **out,
                         struct error *error);

/* Picks the kind of store from the path. */
store_opener store_open;

store_opener directory_open, device_open, nbd_open;

/* The name under which a store is opened and remembered: absolute, with no trailing slash. */
int store_absolute_path(const char *path, char out[STORE_MAX_PATH], struct error *error);

/* For implementations: sets up the common fields of a zeroed store, with one reference. */
void store_init(struct store *store, const struct store_ops *ops, const char *path);

/* Both accept NULL. */
struct store *store_hold(struct store *store);
void store_release(struct store *store);

bool store_same(const struct store *a, const struct store *b);

static inline bool store_holds(const struct store *store, uint64_t offset, uint64_t length)
{
    return offset <= store->size && length <= store->size - offset;
}

/* Starts a request. The caller holds a reference until it is done. */
void store_submit(struct store *store, struct store_request *request);

/*
 * A store is judged by the progress of whoever has waited for it longest. So a request does not
 * grow late behind our own earlier ones, and one that is lost is not hidden by later ones.
 */
void store_join_line(struct store *store, struct store_wait *wait);
void store_note_progress(struct store *store, const struct store_wait *wait);
void store_leave_line(struct store *store, struct store_wait *wait);
bool store_is_idle(struct store *store);

/* Each request of a batch is counted from its start to its end. */
void store_note_start(struct store *store, enum io_kind kind, uint64_t length);
void store_note_end(struct store *store, enum io_kind kind, uint64_t length);
struct strain store_strain(struct store *store);

/* For how long the line has not moved. */
uint64_t store_silence(struct store *store);

/* The silence so far is not the store's fault. */
void store_excuse(struct store *store);

/* Whether to give up on it: it is dismissed, or has been silent this long without an excuse. */
bool store_is_overdue(struct store *store, uint64_t patience);

/* Nobody is to wait for it any more, and no batch starts another write to it. */
void store_dismiss(struct store *store);

void store_persist(struct store *store, bool on);
