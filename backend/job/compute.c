/*
 * A job is cut into *rounds*, before each step that has to wait for a parcel. Each part of a round
 * becomes a program for the executor, so only the sums that a later round needs are kept whole.
 */
#include "backend/job/compute.h"

#include <errno.h>
#include <stdlib.h>

#include "base/buffer.h"
#include "codes/executor.h"

struct value {
    uint8_t *bytes; /* where it is or will be kept. For an offer or a store, where that goes */
    uint32_t program, local; /* the latest program that had it, and its number there */
};

struct computation {
    const struct host_job *job;
    const struct job_bytes *bytes;
    const struct kernel *kernel;
    struct value *values;
    struct buffer *kept;

    uint8_t *fetched[JOB_MAX_PARCELS], *offered[JOB_MAX_PARCELS]; /* the next value of each */
    uint32_t last_offer[JOB_MAX_PARCELS];

    /* The program that is being made. Its symbols are whatever lies in memory. */
    uint32_t number;
    struct program program;
    uint8_t **pointers;
};

static struct value *result_of(const struct computation *c, uint32_t step)
{
    return &c->values[job_symbols(c->job) + step];
}

static int place_kept(struct computation *c)
{
    const struct host_job *job = c->job;
    bool *marks = calloc(job->step_count, sizeof *marks);
    if (!marks)
        return -ENOMEM;

    c->kept = buffer_new(job_mark_kept(job, marks));
    for (size_t i = 0, used = 0; c->kept && i < job->step_count; i++) {
        if (marks[i]) {
            result_of(c, i)->bytes = c->kept->data + used;
            used += job_part_bytes(job, job->steps[i].part);
        }
    }
    free(marks);
    return c->kept ? 0 : -ENOMEM;
}

static uint8_t *advance(uint8_t **next, size_t length)
{
    *next += length;
    return *next - length;
}

static void place_round(struct computation *c, uint32_t first, uint32_t end)
{
    for (uint32_t i = first; i < end; i++) {
        const struct job_step *step = &c->job->steps[i];
        size_t length = job_part_bytes(c->job, step->part);

        if (step->kind == JOB_FETCH)
            result_of(c, i)->bytes = advance(&c->fetched[step->target], length);
        else if (step->kind == JOB_OFFER)
            result_of(c, i)->bytes = advance(&c->offered[step->target], length);
        else if (step->kind == JOB_STORE)
            result_of(c, i)->bytes =
                c->bytes->symbols[step->target] + job_part_start(c->job, step->part);
    }
}

static uint32_t add_symbol(struct computation *c, uint8_t *bytes)
{
    c->pointers[c->program.symbols] = bytes;
    return c->program.symbols++;
}

/* Until the symbols have been counted, the results of steps are numbered from here. */
#define RESULTS (UINT32_C(1) << 31)

static void add_term(struct computation *c, uint32_t number, uint8_t factor, unsigned part)
{
    struct value *value = &c->values[number];

    if (value->program != c->number) {
        value->program = c->number;
        value->local = add_symbol(c, number < job_symbols(c->job)
                                         ? c->bytes->symbols[number] + job_part_start(c->job, part)
                                         : value->bytes);
    }
    c->program.terms[c->program.term_count++] = (struct term){value->local, factor};
}

static void add_store(struct computation *c, uint32_t value, unsigned part, uint8_t *to)
{
    c->program.steps[c->program.step_count++] = (struct step){
        .first = c->program.term_count, .count = 1, .symbol = add_symbol(c, to), STEP_STORE};
    add_term(c, value, 1, part);
}

static void add_step(struct computation *c, uint32_t index)
{
    const struct job_step *step = &c->job->steps[index];
    struct value *result = result_of(c, index);

    if (step->kind != JOB_COMBINE) {
        add_store(c, c->job->terms[step->first].value, step->part, result->bytes);
        return;
    }
    result->program = c->number;
    result->local = RESULTS + c->program.step_count;
    c->program.steps[c->program.step_count++] =
        (struct step){.first = c->program.term_count, .count = step->count, .kind = STEP_COMBINE};
    for (uint32_t t = step->first; t < step->first + step->count; t++)
        add_term(c, c->job->terms[t].value, c->job->terms[t].factor, step->part);
    if (result->bytes)
        add_store(c, job_symbols(c->job) + index, step->part, result->bytes);
}

static int run_part(struct computation *c, uint32_t first, uint32_t end, unsigned part)
{
    struct program *program = &c->program;

    c->number++;
    program->symbols = program->step_count = program->term_count = 0;
    for (uint32_t i = first; i < end; i++)
        if (c->job->steps[i].part == part && c->job->steps[i].kind != JOB_FETCH)
            add_step(c, i);
    if (!program->step_count || !job_part_bytes(c->job, part))
        return 0;
    for (struct term *term = program->terms; term < program->terms + program->term_count; term++)
        if (term->value >= RESULTS)
            term->value = term->value - RESULTS + program->symbols;

    struct executable *executable = executable_compile(program, c->kernel);
    int result = executable ? executable_run(executable, c->pointers, job_part_bytes(c->job, part))
                            : -ENOMEM;
    executable_free(executable);
    return result;
}

static bool must_wait(const struct computation *c, uint32_t index)
{
    const struct job_step *step = &c->job->steps[index];
    return step->kind == JOB_FETCH && !c->fetched[step->target];
}

/* Moves `*next` past the round. */
static int run_round(struct computation *c, uint32_t *next)
{
    const struct host_job *job = c->job;
    uint32_t first = *next, source = job->steps[first].target;

    int result =
        must_wait(c, first) ? c->bytes->fetch(c->bytes->context, source, &c->fetched[source]) : 0;
    if (result < 0)
        return result;
    do
        ++*next;
    while (*next < job->step_count && !must_wait(c, *next));

    place_round(c, first, *next);
    for (unsigned part = 0; part < job->parts; part++)
        if ((result = run_part(c, first, *next, part)) < 0)
            return result;
    for (unsigned parcel = 0; parcel < job->parcel_count; parcel++)
        if (c->last_offer[parcel] >= first && c->last_offer[parcel] < *next)
            c->bytes->offer(c->bytes->context, parcel);
    return 0;
}

int job_compute(const struct host_job *job, const struct job_bytes *bytes)
{
    struct computation c = {.job = job, .bytes = bytes, .program = {.alpha = 1, .parts = 1}};
    struct arena arena = {0};
    size_t steps = job->step_count, terms = job->term_count;

    if (steps == 0)
        return 0;
    for (unsigned parcel = 0; parcel < job->parcel_count; parcel++)
        c.offered[parcel] = bytes->parcels[parcel];
    for (uint32_t i = 0; i < steps; i++)
        if (job->steps[i].kind == JOB_OFFER)
            c.last_offer[job->steps[i].target] = i;

    c.values = arena_alloc(&arena, job_symbols(job) + steps, sizeof *c.values);
    c.pointers = arena_alloc(&arena, steps + terms, sizeof *c.pointers);
    c.program.steps = arena_alloc(&arena, 2 * steps, sizeof *c.program.steps);
    c.program.terms = arena_alloc(&arena, steps + terms, sizeof *c.program.terms);

    int result = arena.failed ? -ENOMEM : kernel_default(&c.kernel, NULL);
    if (result == 0)
        result = place_kept(&c);
    for (uint32_t next = 0; result == 0 && next < steps;)
        result = run_round(&c, &next);
    buffer_release(c.kept);
    return arena_finish(&arena, result);
}
