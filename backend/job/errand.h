/*
 * An errand: the jobs that together carry out one plan, at most one on each host, as the mounting
 * host runs them. One thread at a time uses an errand. Any number may be under way.
 *
 *     errand_new, errand_add..., errand_collect..., errand_start, errand_wait,
 *     then for each column to be stored: compare its hash, and send errand_write_io() in a batch
 *     errand_free
 *
 * No job writes by itself. A host holds a computed column until an IO_HELD request comes, which
 * needs the lease and is waited for like any write. The host declines it once that lease has run
 * out, the errand is freed, the link has closed, or anything else has been written to the slot. So
 * a late job writes nothing, and an errand can be dropped at any time.
 */
#pragma once

#include "backend/job/job.h"
#include "backend/node/batch.h"

#define HOST_MAX_PEERS 128

/* A host takes this many jobs at once, within `memory`. More are JOB_BUSY. */
#define HOST_MAX_JOBS 128

struct host_facts {
    char release[32]; /* of its mendfs */
    uint64_t memory;  /* for all its jobs together */
    unsigned peers_named, peer_count;
    uint64_t peers[HOST_MAX_PEERS]; /* `served.host` of those that it can fetch from now */
};

/*
 * Asks the server of a store, which first tries again the peers that it lacks. -ENOTSUP for a store
 * that no `mendfs serve` serves, and -EPROTO for another protocol. `error` is fit for `status`.
 */
int host_ask(struct store *store, uint64_t patience, struct host_facts *facts, struct error *error);

struct errand;

/* `deadline` is how long a host or a disk may be silent. Jobs get eight times that. Or NULL. */
struct errand *errand_new(uint64_t deadline);

/* Cancels whatever is left, without waiting. Accepts NULL. */
void errand_free(struct errand *errand);

/*
 * Adds a job for the server of `store`, which may be any of that host's. Keeps nothing of `job`.
 * Returns its index, counting from 0, or fails as job_check() does, or with -ENOTSUP or -ENOMEM.
 */
int errand_add(struct errand *errand, struct store *store, const struct host_job *job);

/*
 * Has a parcel of that job brought here, to `data`, in `buffer`. Nothing has verified those bytes.
 * They may be arriving until the errand is freed.
 */
int errand_collect(struct errand *errand, unsigned index, unsigned parcel, struct buffer *buffer,
                   uint8_t *data);

/* Sends the jobs, and returns at once. */
void errand_start(struct errand *errand);

/* For a mounting host that does a share itself: as errand_wait(), for one collected parcel. */
int errand_await(struct errand *errand, unsigned index, unsigned parcel, const atomic_bool *stop);

/* Once started: sends what that job has as `sources[source]`, FROM_MOUNT. Does not wait. */
void errand_supply(struct errand *errand, unsigned index, unsigned source, struct buffer *buffer,
                   uint8_t *data);

/*
 * Waits until all jobs are JOB_DONE and all parcels are here, or else returns -EIO at the first
 * failure, or once a host has been silent for the deadline. No node is blamed. `stop` may be NULL;
 * once it is set, the wait ends with -ECANCELED.
 */
int errand_wait(struct errand *errand, const atomic_bool *stop);

/* After a wait. */
const struct job_answer *errand_answer(const struct errand *errand, unsigned index);

/* What a column of a job that is done has yielded: see job_yield(). It lasts as the errand does. */
const uint8_t *errand_yield(const struct errand *errand, unsigned index, unsigned column);

/* After -EIO: the job that is most likely the cause, rather than one that waited for it. */
unsigned errand_culprit(const struct errand *errand);

/*
 * The request that has a COLUMN_STORE of that job written with its table, to be sent to the
 * column's own store. The next flush of that store covers it. It fails only as a write would, so
 * after it has succeeded, errand_wrote() says whether the host still had the column.
 */
struct io errand_write_io(struct errand *errand, unsigned index, unsigned column);
bool errand_wrote(const struct errand *errand, unsigned index, unsigned column);

/* What this host has sent and received for the errand, with NBD's framing and collected parcels. */
uint64_t errand_bytes_here(const struct errand *errand);
