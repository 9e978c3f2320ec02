/* Jobs that tests put together, step by step. */
#pragma once

#include "backend/job/job.h"

#define DRAFT_STEPS 512

/* Not to be copied once it has begun. Add the columns first, since they number the values. */
struct draft {
    struct host_job job;
    struct job_column columns[8];
    struct job_source sources[8];
    struct job_step steps[DRAFT_STEPS];
    struct term terms[8 * DRAFT_STEPS];
    unsigned part; /* of the steps to come */
};

/* Its window is all of each symbol, in one part. */
void draft_begin(struct draft *draft, uint32_t alpha, uint32_t symbol_bytes);

/* Each returns the number of what it adds: the column's first symbol, a source, or a value. */
uint32_t draft_column(struct draft *draft, struct job_column column);
unsigned draft_source(struct draft *draft, uint64_t host, unsigned parcel);
uint32_t draft_combine(struct draft *draft, const struct term *terms, unsigned count);
uint32_t draft_fetch(struct draft *draft, unsigned source);

void draft_offer(struct draft *draft, unsigned parcel, uint32_t value);
void draft_store(struct draft *draft, uint32_t symbol, uint32_t value);
