/* Jobs, their answers and a host's facts, as bytes: see docs/protocol.md. None of it is trusted. */
#pragma once

#include "backend/job/errand.h"
#include "base/wire.h"

#define ANSWER_MAX_BYTES (64 + 8 * JOB_MAX_COLUMNS) /* without what the columns yield */
#define FACTS_MAX_BYTES (128 + 8 * HOST_MAX_PEERS)

/* For a checked job. Returns the length of `*out`, -E2BIG or -ENOMEM. Free it anyway. */
int job_encode(const struct host_job *job, uint8_t **out);

/* The rest of `wire`, into `arena`. Fails as job_check() does, which has yet to be called. */
int job_get(struct wire *wire, struct arena *arena, struct host_job *job);

void answer_put(struct wire *wire, const struct job_answer *answer);
void facts_put(struct wire *wire, const struct host_facts *facts);

/* Each is false if the bytes make no sense. */
bool answer_get(struct wire *wire, struct job_answer *answer);
bool facts_get(struct wire *wire, struct host_facts *facts);

/* How long a job may take in all, if it may wait `patience` for a disk or a silent host. */
uint64_t job_time_limit(uint64_t patience);
