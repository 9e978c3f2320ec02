/*
 * A job: one host's share of a plan, for one stripe. docs/protocol.md has the bytes.
 *
 * It has the form of a program (codes/program.h), over the columns that lie on that host. Value s,
 * below `column_count * alpha`, is row s % alpha of `columns[s / alpha]`, read and verified there.
 * Step i gives the value `column_count * alpha + i`. Any step may use any of the host's columns, so
 * its disks combine before anything leaves it.
 *
 * Values travel in *parcels*. One job offers a parcel, and one taker fetches it, once: another job
 * of the same errand, or the mounting host. A parcel is the values of its steps, end to end.
 *
 * Steps run in order. A parcel can be fetched once its last JOB_OFFER has run, and its first
 * JOB_FETCH waits for all of it. So order the steps of every job by the plan's phases, with one
 * parcel for each phase and pair of hosts. Jobs that wait in a circle end with JOB_LATE.
 */
#pragma once

#include "backend/node/store.h"
#include "codes/arena.h"
#include "codes/columns.h"
#include "codes/fold.h"

#define JOB_MAX_BYTES MIB /* encoded */
#define JOB_MAX_COLUMNS CODE_MAX_COLUMNS
#define JOB_MAX_PARCELS 255 /* offered, and as many fetched */
#define JOB_MAX_STEPS (1 << 17)
#define JOB_MAX_TERMS (1 << 19)
#define JOB_MAX_MEMORY (256 * MIB)
#define JOB_MAX_WORK (64 * GIB) /* bytes multiplied and added */
#define JOB_MAX_SECONDS 600

enum column_use {
    COLUMN_READ,  /* the blocks that steps need are read, and checked against the table */
    COLUMN_STORE, /* every row is stored by a step. The host holds it until it is told to write */

    /* No step may use these. One that is bad is among `bad_columns`, but the job is done. */
    COLUMN_VERIFY, /* all is checked. With a `fold_key`, it yields the fold of each symbol */
    COLUMN_SUMS,   /* any range of `blocks`, which yields the checksum() of each with `seed` */
};

struct job_column {
    enum column_use use;
    unsigned disk;         /* `served.disk` of its store */
    uint64_t offset;       /* of its slot */
    uint64_t seed;         /* column_seed() */
    uint64_t hash;         /* of its table, by the catalog */
    uint32_t blocks;       /* of COLUMN_SUMS */
    const uint64_t *seeds; /* likewise: one for each block in place of `seed`, or NULL */
};

enum job_step_kind {
    JOB_COMBINE, /* the sum of the terms */
    JOB_FETCH,   /* no terms: the next value in the parcel `sources[target]` */
    JOB_OFFER,   /* the one term is the next value in this job's parcel number `target` */
    JOB_STORE,   /* the one term is symbol `target`: a row of a COLUMN_STORE */
};

/* Offers and stores give no value, and ignore their term's factor. Terms are of the same part. */
struct job_step {
    uint32_t first, count; /* its terms */
    uint32_t target;
    uint8_t kind, part;
};

#define FROM_MOUNT 0

struct job_source {
    uint64_t host; /* `served.host` of a store, or FROM_MOUNT. Never an address */
    unsigned parcel;
};

struct host_job {
    uint32_t alpha, symbol_bytes;

    /* The window of each symbol that values cover, in multiples of 64. To store, all of it. */
    uint32_t start, width;
    unsigned parts; /* of the window, as in a program. At least 1 */

    uint64_t fold_key; /* 0, or see codes/fold.h */

    unsigned column_count, source_count, parcel_count;
    uint32_t step_count, term_count;
    struct job_column *columns;
    struct job_source *sources;
    struct job_step *steps;
    struct term *terms;
};

static inline uint32_t job_symbols(const struct host_job *job)
{
    return job->column_count * job->alpha;
}

/* Where a part begins in the window. It ends where the next begins. */
static inline uint32_t job_part_start(const struct host_job *job, unsigned part)
{
    return (uint64_t)job->width / 64 * part / job->parts * 64;
}

static inline uint32_t job_part_bytes(const struct host_job *job, unsigned part)
{
    return job_part_start(job, part + 1) - job_part_start(job, part);
}

static inline uint32_t job_column_bytes(const struct host_job *job)
{
    return job->alpha * job->symbol_bytes;
}

/* What a column takes on its disk, with its table. */
uint64_t job_column_span(const struct host_job *job, const struct job_column *column);

/* How many bytes a column yields. */
static inline uint64_t job_yield(const struct host_job *job, const struct job_column *column)
{
    if (column->use == COLUMN_SUMS)
        return 8 * (uint64_t)column->blocks;
    return column->use == COLUMN_VERIFY && job->fold_key ? FOLD_BYTES * job->alpha : 0;
}

enum job_outcome {
    JOB_DONE,
    JOB_RUNNING,
    JOB_REFUSED,     /* malformed, or beyond a limit */
    JOB_BUSY,        /* the host has no memory to spare for it now */
    JOB_DAMAGED,     /* see `bad_columns`. Reading them in the ordinary way finds out more */
    JOB_MISMATCH,    /* what it computed for `bad_columns` does not have the catalog's hash */
    JOB_UNREACHABLE, /* `culprit` is none of the peers that the host can reach */
    JOB_STARVED,     /* a parcel of `culprit` did not come */
    JOB_LATE,      /* out of time: for `culprit`, for the disks of `bad_columns`, or for a taker */
    JOB_CANCELLED, /* because another job of the errand failed */
    JOB_LOST,      /* the host hung up, does not answer, or makes no sense */
};

struct job_answer {
    enum job_outcome outcome;
    uint64_t bad_columns;             /* a bit for each of the job's `columns` */
    uint64_t culprit;                 /* a host, or 0 */
    uint64_t read_bytes;              /* from its disks, with tables */
    uint64_t sent_bytes;              /* in parcels, counted as they left */
    uint64_t hashes[JOB_MAX_COLUMNS]; /* of the table of each COLUMN_STORE, as computed there */
};

/* A few words, such as "it cannot reach a peer". */
const char *job_outcome_text(enum job_outcome outcome);

/* What a job takes. */
struct job_needs {
    uint64_t memory, work, yield;
    uint64_t offered[JOB_MAX_PARCELS], fetched[JOB_MAX_PARCELS]; /* the bytes of each parcel */
};

/*
 * All that a host checks, but for whether the columns lie on its disks. -EINVAL if the job makes no
 * sense, and -E2BIG if it is beyond a limit.
 */
int job_check(const struct host_job *job, struct job_needs *needs, struct error *error);

/* For a checked job. Marks each symbol that a step reads. */
void job_mark_read(const struct host_job *job, bool *marks);

/* Likewise each step whose sum is still needed after a wait for a parcel. Returns their bytes. */
uint64_t job_mark_kept(const struct host_job *job, bool *marks);
