#include "tests/unit/serve/reference.h"

#include <stdlib.h>

#include "backend/job/compute.h"
#include "backend/job/format.h"
#include "codes/field.h"
#include "tests/support/harness.h"

struct trial {
    const struct host_job *job;
    const struct job_needs *needs;
    struct dice dice;
    uint8_t **symbols, **results;
    uint8_t *sources[JOB_MAX_PARCELS], *parcels[JOB_MAX_PARCELS];
    uint8_t *as_offered[JOB_MAX_PARCELS];
};

/* Exactly as large as it must be, so that a sanitizer sees a step go past it. */
static uint8_t *random_bytes(struct trial *trial, size_t length)
{
    void *bytes = NULL;

    expect(posix_memalign(&bytes, 64, MAX(length, 1)) == 0, "out of memory");
    roll_bytes(&trial->dice, bytes, length, false);
    return bytes;
}

static int fetch(void *context, unsigned source, uint8_t **bytes)
{
    struct trial *trial = context;
    const struct host_job *job = trial->job;
    bool unfinished[JOB_MAX_PARCELS] = {0}, later = false;

    for (const struct job_step *step = job->steps; step < job->steps + job->step_count; step++) {
        later |= step->kind == JOB_FETCH && step->target == source;
        if (later && step->kind == JOB_OFFER)
            unfinished[step->target] = true;
    }
    for (unsigned i = 0; i < job->parcel_count; i++)
        expect(unfinished[i] || trial->as_offered[i], "a job waits before it offers parcel %u", i);
    expect(!trial->sources[source], "a parcel is fetched twice");
    *bytes = trial->sources[source] = random_bytes(trial, trial->needs->fetched[source]);
    return 0;
}

static void offer(void *context, unsigned parcel)
{
    struct trial *trial = context;
    size_t length = trial->needs->offered[parcel];

    expect(!trial->as_offered[parcel], "a parcel is offered twice");
    trial->as_offered[parcel] = memcpy(zeroed(length + 1, 1), trial->parcels[parcel], length);
}

static const uint8_t *bytes_of(const struct trial *trial, uint32_t value, unsigned part)
{
    uint32_t symbols = job_symbols(trial->job);
    return value < symbols ? trial->symbols[value] + job_part_start(trial->job, part)
                           : trial->results[value - symbols];
}

static void compare(struct trial *trial)
{
    const struct host_job *job = trial->job;
    size_t fetched[JOB_MAX_PARCELS] = {0}, offered[JOB_MAX_PARCELS] = {0};

    for (uint32_t i = 0; i < job->step_count; i++) {
        const struct job_step *step = &job->steps[i];
        size_t length = job_part_bytes(job, step->part);
        uint8_t *sum = trial->results[i] = zeroed(length + 1, 1);
        const uint8_t *found = sum;

        for (uint32_t t = step->first; t < step->first + step->count; t++) {
            const uint8_t *bytes = bytes_of(trial, job->terms[t].value, step->part);
            uint8_t factor = step->kind == JOB_COMBINE ? job->terms[t].factor : 1;
            for (size_t at = 0; at < length; at++)
                sum[at] ^= field_multiply(factor, bytes[at]);
        }
        if (step->kind == JOB_FETCH) {
            memcpy(sum, trial->sources[step->target] + fetched[step->target], length);
            fetched[step->target] += length;
        } else if (step->kind == JOB_OFFER) {
            found = trial->as_offered[step->target] + offered[step->target];
            offered[step->target] += length;
        } else if (step->kind == JOB_STORE) {
            found = bytes_of(trial, step->target, step->part);
        }
        expect(memcmp(found, sum, length) == 0, "step %u gives the wrong bytes", i);
    }
}

void expect_computed_rightly(const struct host_job *job, const struct job_needs *needs,
                             uint64_t seed)
{
    struct trial trial = {job,
                          needs,
                          {seed},
                          .symbols = zeroed(job_symbols(job) + 1, sizeof(void *)),
                          .results = zeroed(job->step_count + 1, sizeof(void *))};

    for (uint32_t i = 0; i < job_symbols(job); i++)
        trial.symbols[i] = random_bytes(&trial, job->width);
    for (unsigned i = 0; i < job->parcel_count; i++)
        trial.parcels[i] = random_bytes(&trial, needs->offered[i]);
    must(job_compute(job, &(struct job_bytes){trial.symbols, trial.parcels, fetch, offer, &trial}));
    compare(&trial);

    for (uint32_t i = 0; i < job_symbols(job); i++)
        free(trial.symbols[i]);
    for (uint32_t i = 0; i < job->step_count; i++)
        free(trial.results[i]);
    for (unsigned i = 0; i < JOB_MAX_PARCELS; i++) {
        free(trial.sources[i]);
        free(trial.parcels[i]);
        free(trial.as_offered[i]);
    }
    free(trial.symbols);
    free(trial.results);
}

static bool is_same_step(const struct host_job *a, const struct host_job *b, uint32_t index)
{
    const struct job_step *x = &a->steps[index], *y = &b->steps[index];
    bool same = x->kind == y->kind && x->part == y->part && x->count == y->count &&
                (x->kind == JOB_COMBINE || x->target == y->target);

    for (uint32_t t = 0; same && t < x->count; t++) {
        struct term p = a->terms[x->first + t], q = b->terms[y->first + t];
        same = p.value == q.value && (x->kind != JOB_COMBINE || p.factor == q.factor);
    }
    return same;
}

static bool is_same_job(const struct host_job *a, const struct host_job *b)
{
    bool same = a->alpha == b->alpha && a->symbol_bytes == b->symbol_bytes &&
                a->start == b->start && a->width == b->width && a->parts == b->parts &&
                a->fold_key == b->fold_key && a->column_count == b->column_count &&
                a->source_count == b->source_count && a->parcel_count == b->parcel_count &&
                a->step_count == b->step_count;

    for (unsigned i = 0; same && i < a->column_count; i++) {
        const struct job_column *x = &a->columns[i], *y = &b->columns[i];
        same = x->use == y->use && x->disk == y->disk && x->offset == y->offset &&
               x->seed == y->seed && x->hash == y->hash && x->blocks == y->blocks &&
               !x->seeds == !y->seeds &&
               (!x->seeds || memcmp(x->seeds, y->seeds, x->blocks * sizeof *x->seeds) == 0);
    }
    for (unsigned i = 0; same && i < a->source_count; i++)
        same = a->sources[i].host == b->sources[i].host &&
               a->sources[i].parcel == b->sources[i].parcel;
    for (uint32_t i = 0; same && i < a->step_count; i++)
        same = is_same_step(a, b, i);
    return same;
}

void expect_encoded_rightly(const struct host_job *job)
{
    struct arena arena = {0};
    struct host_job back = {0};
    uint8_t *bytes = NULL;

    int length = job_encode(job, &bytes);
    must(length);
    struct wire wire = wire_over(bytes, length);
    must(job_get(&wire, &arena, &back));
    expect(is_same_job(job, &back), "a job changes on its way");
    arena_finish(&arena, 0);
    free(bytes);
}
