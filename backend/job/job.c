#include "backend/job/job.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "backend/node/label.h"

/* Generous bounds on what running a job takes beside its values. */
#define BYTES_PER_SYMBOL 64
#define BYTES_PER_STEP 384
#define BYTES_PER_TERM 160
#define MOST_SCRATCH (7 * MIB)

#define FARTHEST (UINT64_C(1) << 62)

const char *job_outcome_text(enum job_outcome outcome)
{
    static const char *const TEXTS[] = {
        [JOB_DONE] = "it is done",
        [JOB_RUNNING] = "it is still at work",
        [JOB_REFUSED] = "it refused the job",
        [JOB_BUSY] = "it has no memory to spare",
        [JOB_DAMAGED] = "it found a column damaged",
        [JOB_MISMATCH] = "it computed a column with the wrong hash",
        [JOB_UNREACHABLE] = "it cannot reach a peer",
        [JOB_STARVED] = "a peer did not deliver",
        [JOB_LATE] = "it ran out of time",
        [JOB_CANCELLED] = "its job was cancelled",
        [JOB_LOST] = "it stopped answering",
    };
    return TEXTS[outcome];
}

uint64_t job_column_span(const struct host_job *job, const struct job_column *column)
{
    if (column->use == COLUMN_SUMS)
        return (uint64_t)column->blocks * BLOCK_BYTES;
    return slot_bytes_for(job_column_bytes(job));
}

void job_mark_read(const struct host_job *job, bool *marks)
{
    for (const struct job_step *step = job->steps; step < job->steps + job->step_count; step++)
        for (uint32_t t = step->first; t < step->first + step->count; t++)
            if (job->terms[t].value < job_symbols(job))
                marks[job->terms[t].value] = true;
}

uint64_t job_mark_kept(const struct host_job *job, bool *marks)
{
    bool awaited[JOB_MAX_PARCELS] = {0};
    uint32_t symbols = job_symbols(job), round = 0;
    uint64_t bytes = 0;

    for (uint32_t i = 0; i < job->step_count; i++) {
        const struct job_step *step = &job->steps[i];
        if (step->kind == JOB_FETCH && !awaited[step->target]) {
            awaited[step->target] = true;
            round = i;
        }
        for (uint32_t t = step->first; t < step->first + step->count; t++) {
            uint32_t maker = job->terms[t].value - symbols;
            if (maker >= round || job->steps[maker].kind != JOB_COMBINE || marks[maker])
                continue;
            marks[maker] = true;
            bytes += job_part_bytes(job, step->part);
        }
    }
    return bytes;
}

static int check_sizes(const struct host_job *job, struct error *error)
{
    if (job->column_count > JOB_MAX_COLUMNS || job->source_count > JOB_MAX_PARCELS ||
        job->parcel_count > JOB_MAX_PARCELS || job->step_count > JOB_MAX_STEPS ||
        job->term_count > JOB_MAX_TERMS)
        return fail(error, -E2BIG, "the job has too many columns, parcels, steps or terms");
    if (job->alpha > CODE_MAX_ALPHA || job->parts > CODE_MAX_COLUMNS ||
        (uint64_t)job->alpha * job->symbol_bytes > LARGEST_COLUMN)
        return fail(error, -E2BIG, "the job's columns are too large, or cut too finely");
    if ((job->symbol_bytes | job->start | job->width) % 64 || job->start > job->symbol_bytes ||
        job->width > job->symbol_bytes - job->start)
        return fail(error, -EINVAL, "the job's window does not suit its symbols");
    if (job->step_count && (!job->alpha || !job->width || !job->parts))
        return fail(error, -EINVAL, "the job has steps, but no bytes");
    for (unsigned i = 0; i < job->source_count; i++)
        if (job->sources[i].parcel >= JOB_MAX_PARCELS)
            return fail(error, -EINVAL, "the job fetches a parcel that cannot exist");
    return 0;
}

static bool is_sound_column(const struct host_job *job, const struct job_column *column)
{
    if (column->offset % BLOCK_BYTES || column->offset > FARTHEST)
        return false;
    if (column->use == COLUMN_SUMS)
        return column->blocks > 0;
    if (column->use > COLUMN_SUMS ||
        (column->use == COLUMN_STORE && job->width < job->symbol_bytes))
        return false;
    return job_column_bytes(job) > 0 && job_column_bytes(job) % BLOCK_BYTES == 0;
}

static bool is_row_of(const struct host_job *job, uint32_t symbol, enum column_use use)
{
    return symbol < job_symbols(job) && job->columns[symbol / job->alpha].use == use;
}

static bool is_sound_term(const struct host_job *job, uint32_t index, uint32_t value)
{
    if (value < job_symbols(job))
        return is_row_of(job, value, COLUMN_READ);
    if (value - job_symbols(job) >= index)
        return false;

    const struct job_step *maker = &job->steps[value - job_symbols(job)];
    return maker->kind <= JOB_FETCH && maker->part == job->steps[index].part;
}

static bool is_sound_step(const struct host_job *job, uint32_t index)
{
    const struct job_step *step = &job->steps[index];

    if (step->part >= job->parts || step->count > job->term_count ||
        step->first > job->term_count - step->count)
        return false;
    for (uint32_t t = step->first; t < step->first + step->count; t++)
        if (!is_sound_term(job, index, job->terms[t].value))
            return false;

    switch (step->kind) {
    case JOB_FETCH:
        return step->count == 0 && step->target < job->source_count;
    case JOB_OFFER:
        return step->count == 1 && step->target < job->parcel_count;
    case JOB_STORE:
        return step->count == 1 && is_row_of(job, step->target, COLUMN_STORE);
    default:
        return step->kind == JOB_COMBINE;
    }
}

static int check_steps(const struct host_job *job, struct error *error)
{
    bool offered[JOB_MAX_PARCELS] = {0}, fetched[JOB_MAX_PARCELS] = {0};
    uint64_t terms = 0;

    for (uint32_t i = 0; i < job->step_count; i++) {
        const struct job_step *step = &job->steps[i];
        if ((terms += step->count) > job->term_count || !is_sound_step(job, i))
            return fail(error, -EINVAL, "step %u of the job makes no sense", i);
        if (step->kind == JOB_OFFER)
            offered[step->target] = true;
        if (step->kind == JOB_FETCH)
            fetched[step->target] = true;
    }
    if (memchr(offered, false, job->parcel_count) || memchr(fetched, false, job->source_count))
        return fail(error, -EINVAL, "no step of the job uses one of its parcels");
    return 0;
}

/* Bytes that no step stored would be whatever was in the host's memory. */
static int check_stores(const struct host_job *job, uint64_t *parts, struct error *error)
{
    for (const struct job_step *step = job->steps; step < job->steps + job->step_count; step++) {
        if (step->kind != JOB_STORE)
            continue;
        if (columns_have(parts[step->target], step->part))
            return fail(error, -EINVAL, "the job stores a symbol twice");
        parts[step->target] |= column_bit(step->part);
    }
    for (uint32_t symbol = 0; symbol < job_symbols(job); symbol++)
        if (is_row_of(job, symbol, COLUMN_STORE) &&
            (!parts[symbol] || parts[symbol] != columns_below(job->parts)))
            return fail(error, -EINVAL, "the job stores only some of a column");
    return 0;
}

static uint64_t column_memory(const struct host_job *job, unsigned index, const bool *read)
{
    uint64_t span = job_column_span(job, &job->columns[index]), windows = 0;

    if (job->columns[index].use != COLUMN_READ)
        return span;
    for (uint32_t row = 0; row < job->alpha; row++)
        windows += read[index * job->alpha + row] * (uint64_t)(job->width + 2 * BLOCK_BYTES);
    return MIN(span, windows + table_bytes_for(job_column_bytes(job)));
}

static void measure(const struct host_job *job, bool *read, bool *kept, struct job_needs *needs)
{
    uint64_t scratch = 0;

    job_mark_read(job, read);
    needs->memory = job_mark_kept(job, kept) + (uint64_t)job_symbols(job) * BYTES_PER_SYMBOL +
                    (uint64_t)job->step_count * BYTES_PER_STEP +
                    (uint64_t)job->term_count * BYTES_PER_TERM;
    for (unsigned i = 0; i < job->column_count; i++) {
        needs->memory += column_memory(job, i, read);
        needs->yield += job_yield(job, &job->columns[i]);
    }
    for (const struct job_step *step = job->steps; step < job->steps + job->step_count; step++) {
        uint64_t bytes = job_part_bytes(job, step->part);
        needs->work += MAX(step->count, 1) * bytes;
        if (step->kind == JOB_COMBINE)
            scratch += bytes;
        else if (step->kind != JOB_STORE)
            (step->kind == JOB_OFFER ? needs->offered : needs->fetched)[step->target] += bytes;
    }
    for (unsigned i = 0; i < JOB_MAX_PARCELS; i++)
        needs->memory += needs->offered[i] + needs->fetched[i];
    needs->memory += MIN(scratch, MOST_SCRATCH) + needs->yield;
}

int job_check(const struct host_job *job, struct job_needs *needs, struct error *error)
{
    *needs = (struct job_needs){0};
    int result = check_sizes(job, error);
    if (result < 0)
        return result;
    for (unsigned i = 0; i < job->column_count; i++)
        if (!is_sound_column(job, &job->columns[i]))
            return fail(error, -EINVAL, "column %u of the job makes no sense", i);
    if ((result = check_steps(job, error)) < 0)
        return result;

    struct arena arena = {0};
    uint64_t *parts = arena_alloc(&arena, job_symbols(job) + 1, sizeof *parts);
    bool *read = arena_alloc(&arena, job_symbols(job) + 1, sizeof *read);
    bool *kept = arena_alloc(&arena, job->step_count + 1, sizeof *kept);
    result = parts && read && kept ? check_stores(job, parts, error)
                                   : fail(error, -ENOMEM, "out of memory");
    if (result == 0)
        measure(job, read, kept, needs);
    if (needs->memory > JOB_MAX_MEMORY || needs->work > JOB_MAX_WORK ||
        needs->yield > JOB_MAX_BYTES)
        result = fail(error, -E2BIG, "the job would take too much memory or time");
    return arena_finish(&arena, result);
}
