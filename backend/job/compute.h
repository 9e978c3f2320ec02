/* The steps of a job, without disks or network: for a host, and for the mounting host's own share.
 */
#pragma once

#include "backend/job/job.h"

/* All bytes are aligned to 64, and last until job_compute() returns. */
struct job_bytes {
    uint8_t *const *symbols; /* the window of each symbol that a step reads or stores */
    uint8_t *const *parcels; /* room for each parcel that the job offers */

    /* Waits for all of `sources[source]`. An error ends the job. Called once for each, at most. */
    int (*fetch)(void *context, unsigned source, uint8_t **bytes);

    /* The parcel is complete. Called before any later fetch. */
    void (*offer)(void *context, unsigned parcel);
    void *context;
};

/* For a job that has passed job_check(). 0, -ENOMEM, or the error of a fetch. */
int job_compute(const struct host_job *job, const struct job_bytes *bytes);
