/* Cutting a program into a job for each host that has a part in it. */
#pragma once

#include "backend/job/job.h"
#include "codes/program.h"

/* Where a column is read, or is to be written. */
struct site {
    struct store *store; /* NULL for a column that is not */
    uint64_t host;       /* as host_at_work(), so FROM_MOUNT unless its own host computes */
    struct job_column column;
};

/* One end of a parcel, as the other end sees it: a host of the network, and its number there. */
struct parcel_end {
    uint8_t host, number;
};

struct share {
    struct host_job job;
    uint8_t columns[JOB_MAX_COLUMNS]; /* the program's, for each of the job's */
    struct parcel_end senders[JOB_MAX_PARCELS], takers[JOB_MAX_PARCELS];
};

/*
 * Fills in each host's share, in the arena, and leaves the others NULL. `form` has the sizes and
 * the window. A host first offers and fetches all that belongs to a round (codes/route.h), and then
 * computes, so the jobs never wait for each other in a circle. -E2BIG if one has too many parcels.
 */
int shares_cut(const struct program *program, const struct network *network,
               const struct site *sites, const struct host_job *form, struct arena *arena,
               struct share *shares[MAX_HOSTS]);
