#include "tests/unit/serve/draft.h"

#include "tests/support/harness.h"

void draft_begin(struct draft *draft, uint32_t alpha, uint32_t symbol_bytes)
{
    draft->part = 0;
    draft->job = (struct host_job){.alpha = alpha,
                                   .symbol_bytes = symbol_bytes,
                                   .width = symbol_bytes,
                                   .parts = 1,
                                   .columns = draft->columns,
                                   .sources = draft->sources,
                                   .steps = draft->steps,
                                   .terms = draft->terms};
}

uint32_t draft_column(struct draft *draft, struct job_column column)
{
    draft->columns[draft->job.column_count] = column;
    return draft->job.column_count++ * draft->job.alpha;
}

unsigned draft_source(struct draft *draft, uint64_t host, unsigned parcel)
{
    draft->sources[draft->job.source_count] = (struct job_source){host, parcel};
    return draft->job.source_count++;
}

static uint32_t add_step(struct draft *draft, enum job_step_kind kind, uint32_t target,
                         const struct term *terms, unsigned count)
{
    struct host_job *job = &draft->job;

    expect(job->step_count < DRAFT_STEPS && count <= 8, "the draft is full");
    job->steps[job->step_count] =
        (struct job_step){job->term_count, count, target, kind, draft->part};
    for (unsigned i = 0; i < count; i++)
        job->terms[job->term_count++] = terms[i];
    return job_symbols(job) + job->step_count++;
}

uint32_t draft_combine(struct draft *draft, const struct term *terms, unsigned count)
{
    return add_step(draft, JOB_COMBINE, 0, terms, count);
}

uint32_t draft_fetch(struct draft *draft, unsigned source)
{
    return add_step(draft, JOB_FETCH, source, NULL, 0);
}

void draft_offer(struct draft *draft, unsigned parcel, uint32_t value)
{
    draft->job.parcel_count = MAX(draft->job.parcel_count, parcel + 1);
    add_step(draft, JOB_OFFER, parcel, &(struct term){value, 1}, 1);
}

void draft_store(struct draft *draft, uint32_t symbol, uint32_t value)
{
    add_step(draft, JOB_STORE, symbol, &(struct term){value, 1}, 1);
}
