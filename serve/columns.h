/* The columns of one job: reading and verifying some, and making the tables of others. */
#pragma once

#include "backend/job/job.h"
#include "serve/disk.h"

struct columns {
    const struct host_job *job;
    struct store *stores[JOB_MAX_COLUMNS];
    struct buffer *buffers[JOB_MAX_COLUMNS]; /* the blocks that are needed, and then the table */
    uint8_t **symbols;                       /* for job_compute() */
};

/* For a checked job and zeroed `columns`. False if a column does not lie on a disk of this host. */
bool columns_locate(struct columns *columns, const struct host_job *job);
void columns_free(struct columns *columns);

/* Both fill in their part of the answer, and return its outcome so far. */
enum job_outcome columns_read(struct columns *columns, uint64_t patience, struct job_answer *answer,
                              uint8_t *yield);
enum job_outcome columns_make_tables(struct columns *columns, struct job_answer *answer);
