/* The mounting host's share of a plan: a job like the others, but with its columns in memory. */
#include "backend/job/compute.h"
#include "backend/remote/internal.h"

struct here {
    struct remote *remote;
    const struct share *share;
    struct buffer *sources[JOB_MAX_PARCELS], *offers[JOB_MAX_PARCELS];
    uint8_t *parcels[JOB_MAX_PARCELS]; /* the bytes of `offers` */
    uint8_t *symbols[];
};

static int make_parcels(struct here *here)
{
    const struct host_job *job = &here->share->job;
    struct remote *remote = here->remote;
    uint64_t fetched[JOB_MAX_PARCELS] = {0}, offered[JOB_MAX_PARCELS] = {0};

    for (const struct job_step *step = job->steps; step < job->steps + job->step_count; step++)
        if (step->kind == JOB_FETCH || step->kind == JOB_OFFER)
            (step->kind == JOB_FETCH ? fetched : offered)[step->target] +=
                job_part_bytes(job, step->part);

    for (unsigned i = 0; i < job->parcel_count; i++) {
        if (!(here->offers[i] = buffer_new(MAX(offered[i], 1))))
            return -ENOMEM;
        here->parcels[i] = here->offers[i]->data;
    }
    for (unsigned i = 0; i < job->source_count; i++) {
        struct parcel_end sender = here->share->senders[i];
        if (!(here->sources[i] = buffer_new(MAX(fetched[i], 1))))
            return -ENOMEM;
        int result = errand_collect(remote->errand, remote->jobs[sender.host], sender.number,
                                    here->sources[i], here->sources[i]->data);
        if (result < 0)
            return result;
        remote->collected_bytes += fetched[i];
    }
    return 0;
}

static int fetch(void *context, unsigned source, uint8_t **bytes)
{
    struct here *here = context;
    struct parcel_end sender = here->share->senders[source];

    *bytes = here->sources[source]->data;
    return errand_await(here->remote->errand, here->remote->jobs[sender.host], sender.number,
                        here->remote->stop);
}

static void offer(void *context, unsigned parcel)
{
    struct here *here = context;
    struct parcel_end taker = here->share->takers[parcel];

    errand_supply(here->remote->errand, here->remote->jobs[taker.host], taker.number,
                  here->offers[parcel], here->parcels[parcel]);
}

int here_start_errand(struct remote *remote, uint8_t *const *symbols)
{
    const struct share *share = remote->shares[MOUNTING_HOST];
    const struct host_job *job = &share->job;
    struct here *here = calloc(1, sizeof *here + job_symbols(job) * sizeof *here->symbols);
    if (!here)
        return -ENOMEM;

    here->remote = remote;
    here->share = share;
    for (uint32_t i = 0; i < job_symbols(job); i++)
        here->symbols[i] = symbols[share->columns[i / job->alpha] * job->alpha + i % job->alpha];
    int result = make_parcels(here);
    if (result == 0) {
        errand_start(remote->errand);
        result =
            job_compute(job, &(struct job_bytes){here->symbols, here->parcels, fetch, offer, here});
    }
    for (unsigned i = 0; i < JOB_MAX_PARCELS; i++) {
        buffer_release(here->sources[i]);
        buffer_release(here->offers[i]);
    }
    free(here);
    return result;
}
