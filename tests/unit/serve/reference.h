/* What a job means, worked out a byte at a time. */
#pragma once

#include "backend/job/job.h"

/* Runs a checked job on random bytes, and gives up unless job_compute() agrees. */
void expect_computed_rightly(const struct host_job *job, const struct job_needs *needs,
                             uint64_t seed);

/* Gives up unless the checked job comes out of its encoding as it went in. */
void expect_encoded_rightly(const struct host_job *job);
