#include "backend/job/format.h"

#include <errno.h>
#include <stdlib.h>
#include <zstd.h>

#include "base/clock.h"

/* A job starts with one of these. The steps of an array code repeat, and so pack well. */
enum {
    FORM_PLAIN,
    FORM_PACKED,
};

#define WORTH_PACKING 160
#define MOST_PLAIN_BYTES (4 * MIB)

/* A step starts with one number: its kind, these bits, and how many terms it has. */
enum {
    TAG_KIND = 3,
    TAG_NEW_PART = 4,
    TAG_FACTORS = 8,
    TAG_TERMS = 16,
};

/* Seven bits to a byte, lowest first. */
static void put_number(struct wire *wire, uint64_t number)
{
    for (; number >= 128; number >>= 7)
        wire_put(wire, 1, number | 128);
    wire_put(wire, 1, number);
}

static uint64_t get_number(struct wire *wire, uint64_t most)
{
    uint64_t number = 0;

    for (unsigned shift = 0; shift < 64; shift += 7) {
        uint64_t byte = wire_get(wire, 1);
        number |= (byte & 127) << shift;
        if (byte < 128 && number <= most)
            return number;
        if (byte < 128)
            break;
    }
    wire->overrun = true;
    return 0;
}

static uint32_t get_small(struct wire *wire)
{
    return get_number(wire, UINT32_MAX);
}

/* Neighbouring steps use neighbouring values, so each is given by its distance from the last. */
static void put_near(struct wire *wire, uint32_t *last, uint32_t number)
{
    put_number(wire, number >= *last ? 2 * (number - *last) : 2 * (*last - number) - 1);
    *last = number;
}

static uint32_t get_near(struct wire *wire, uint32_t *last)
{
    uint32_t distance = get_small(wire);
    return *last += distance % 2 ? ~(distance / 2) : distance / 2;
}

/* What the steps before have left. */
struct recent {
    uint32_t value, targets[JOB_STORE + 1];
    uint8_t part;
};

static size_t most_plain_bytes(const struct host_job *job)
{
    size_t seeds = 0;
    for (unsigned i = 0; i < job->column_count; i++)
        seeds += job->columns[i].seeds ? job->columns[i].blocks : 0;
    return 64 + 8 * seeds + 40 * (size_t)job->column_count + 10 * (size_t)job->source_count +
           10 * (size_t)job->step_count + 5 * (size_t)job->term_count;
}

static void put_step(struct wire *wire, const struct host_job *job, const struct job_step *step,
                     struct recent *recent)
{
    unsigned tag = step->kind + step->count * TAG_TERMS;

    for (uint32_t t = step->first; step->kind == JOB_COMBINE && t < step->first + step->count; t++)
        tag |= job->terms[t].factor == 1 ? 0 : TAG_FACTORS;
    tag |= step->part == recent->part ? 0 : TAG_NEW_PART;
    put_number(wire, tag);
    if (tag & TAG_NEW_PART)
        wire_put(wire, 1, recent->part = step->part);
    if (step->kind != JOB_COMBINE)
        put_near(wire, &recent->targets[step->kind], step->target);
    for (uint32_t t = step->first; t < step->first + step->count; t++) {
        put_near(wire, &recent->value, job->terms[t].value);
        if (tag & TAG_FACTORS)
            wire_put(wire, 1, job->terms[t].factor);
    }
}

static void put_column(struct wire *wire, const struct job_column *column)
{
    wire_put(wire, 1, column->use);
    put_number(wire, column->disk);
    put_number(wire, column->offset / BLOCK_BYTES);
    wire_put(wire, 8, column->seed);
    if (column->use != COLUMN_SUMS) {
        wire_put(wire, 8, column->hash);
        return;
    }
    put_number(wire, column->blocks);
    wire_put(wire, 1, column->seeds != NULL);
    for (uint32_t i = 0; column->seeds && i < column->blocks; i++)
        wire_put(wire, 8, column->seeds[i]);
}

static void put_job(struct wire *wire, const struct host_job *job)
{
    uint64_t terms = 0;
    for (uint32_t i = 0; i < job->step_count; i++)
        terms += job->steps[i].count;

    const uint64_t head[] = {
        job->alpha,    job->symbol_bytes, job->start,        job->width,        job->parts,
        job->fold_key, job->column_count, job->source_count, job->parcel_count, job->step_count,
        terms};
    for (size_t i = 0; i < LENGTH(head); i++)
        put_number(wire, head[i]);
    for (unsigned i = 0; i < job->column_count; i++)
        put_column(wire, &job->columns[i]);
    for (unsigned i = 0; i < job->source_count; i++) {
        wire_put(wire, 8, job->sources[i].host);
        wire_put(wire, 1, job->sources[i].parcel);
    }

    struct recent recent = {0};
    for (uint32_t i = 0; i < job->step_count; i++)
        put_step(wire, job, &job->steps[i], &recent);
}

int job_encode(const struct host_job *job, uint8_t **out)
{
    size_t room = 1 + most_plain_bytes(job);
    uint8_t *plain = malloc(room);
    if (!plain)
        return -ENOMEM;

    struct wire wire = wire_over(plain, room);
    wire_put(&wire, 1, FORM_PLAIN);
    put_job(&wire, job);
    size_t plain_length = wire.at - plain, length = plain_length;

    uint8_t *packed = length >= WORTH_PACKING ? malloc(length) : NULL;
    size_t packed_length =
        packed ? ZSTD_compress(packed + 1, length - 1, plain + 1, length - 1, 1) : 0;
    bool packs = packed && !ZSTD_isError(packed_length);
    if (packs) {
        *packed = FORM_PACKED;
        length = 1 + packed_length;
    }
    *out = packs ? packed : plain;
    free(packs ? plain : packed);
    return length > JOB_MAX_BYTES || plain_length > MOST_PLAIN_BYTES ? -E2BIG : (int)length;
}

static const uint64_t *get_seeds(struct wire *wire, struct arena *arena, size_t count)
{
    const uint8_t *bytes = wire_span(wire, 8 * count);
    uint64_t *seeds = bytes ? arena_alloc(arena, count + 1, sizeof *seeds) : NULL;

    for (size_t i = 0; seeds && i < count; i++)
        seeds[i] = load64(bytes + 8 * i);
    return seeds;
}

static void get_column(struct wire *wire, struct arena *arena, struct job_column *column)
{
    column->use = get_number(wire, COLUMN_SUMS);
    column->disk = get_small(wire);
    column->offset = get_number(wire, UINT64_MAX / BLOCK_BYTES) * BLOCK_BYTES;
    column->seed = wire_get(wire, 8);
    if (column->use != COLUMN_SUMS) {
        column->hash = wire_get(wire, 8);
        return;
    }
    column->blocks = get_small(wire);
    if (get_number(wire, 1))
        column->seeds = get_seeds(wire, arena, column->blocks);
}

static bool get_steps(struct wire *wire, struct host_job *job)
{
    struct recent recent = {0};
    uint32_t terms = 0;

    for (struct job_step *step = job->steps; step < job->steps + job->step_count; step++) {
        uint32_t tag = get_small(wire);
        if (tag & TAG_NEW_PART)
            recent.part = wire_get(wire, 1);
        *step = (struct job_step){terms, tag / TAG_TERMS, 0, tag & TAG_KIND, recent.part};
        if (step->count > job->term_count - terms)
            return false;
        if (step->kind != JOB_COMBINE)
            step->target = get_near(wire, &recent.targets[step->kind]);
        for (; terms < step->first + step->count; terms++) {
            job->terms[terms].value = get_near(wire, &recent.value);
            job->terms[terms].factor = tag & TAG_FACTORS ? wire_get(wire, 1) : 1;
        }
    }
    return terms == job->term_count;
}

static int get_job(struct wire *wire, struct arena *arena, struct host_job *job)
{
    size_t length = wire->end - wire->at;

    job->alpha = get_small(wire);
    job->symbol_bytes = get_small(wire);
    job->start = get_small(wire);
    job->width = get_small(wire);
    job->parts = get_small(wire);
    job->fold_key = get_number(wire, UINT64_MAX);
    job->column_count = get_number(wire, JOB_MAX_COLUMNS);
    job->source_count = get_number(wire, JOB_MAX_PARCELS);
    job->parcel_count = get_number(wire, JOB_MAX_PARCELS);
    job->step_count = get_number(wire, MIN(length, JOB_MAX_STEPS));
    job->term_count = get_number(wire, MIN(length, JOB_MAX_TERMS));

    job->columns = arena_alloc(arena, job->column_count + 1, sizeof *job->columns);
    job->sources = arena_alloc(arena, job->source_count + 1, sizeof *job->sources);
    job->steps = arena_alloc(arena, job->step_count + 1, sizeof *job->steps);
    job->terms = arena_alloc(arena, job->term_count + 1, sizeof *job->terms);
    if (arena->failed)
        return -ENOMEM;

    for (unsigned i = 0; i < job->column_count; i++)
        get_column(wire, arena, &job->columns[i]);
    if (arena->failed)
        return -ENOMEM;
    for (unsigned i = 0; i < job->source_count; i++) {
        job->sources[i].host = wire_get(wire, 8);
        job->sources[i].parcel = wire_get(wire, 1);
    }
    return get_steps(wire, job) && !wire->overrun && wire->at == wire->end ? 0 : -EINVAL;
}

int job_get(struct wire *wire, struct arena *arena, struct host_job *job)
{
    if (wire->end - wire->at > (ptrdiff_t)JOB_MAX_BYTES)
        return -E2BIG;
    if (get_number(wire, FORM_PACKED) == FORM_PLAIN)
        return get_job(wire, arena, job);

    size_t packed_length = wire->end - wire->at;
    uint64_t length = ZSTD_getFrameContentSize(wire->at, packed_length);
    if (length > MOST_PLAIN_BYTES) /* as are the values for errors */
        return -EINVAL;
    uint8_t *plain = malloc(length + 1);
    if (!plain)
        return -ENOMEM;

    struct wire unpacked = wire_over(plain, length);
    int result = ZSTD_decompress(plain, length, wire->at, packed_length) == length
                     ? get_job(&unpacked, arena, job)
                     : -EINVAL;
    free(plain);
    return result;
}

void answer_put(struct wire *wire, const struct job_answer *answer)
{
    uint64_t hashed = 0;
    for (unsigned i = 0; i < JOB_MAX_COLUMNS; i++)
        hashed |= answer->hashes[i] ? column_bit(i) : 0;

    const uint64_t head[] = {answer->outcome,    answer->bad_columns, answer->culprit,
                             answer->read_bytes, answer->sent_bytes,  hashed};
    for (size_t i = 0; i < LENGTH(head); i++)
        put_number(wire, head[i]);
    FOR_COLUMNS (column, hashed)
        wire_put(wire, 8, answer->hashes[column]);
}

bool answer_get(struct wire *wire, struct job_answer *answer)
{
    *answer = (struct job_answer){.outcome = get_number(wire, JOB_LOST)};
    answer->bad_columns = get_number(wire, UINT64_MAX);
    answer->culprit = get_number(wire, UINT64_MAX);
    answer->read_bytes = get_number(wire, JOB_MAX_MEMORY);
    answer->sent_bytes = get_number(wire, JOB_MAX_MEMORY);

    uint64_t hashed = get_number(wire, UINT64_MAX);
    FOR_COLUMNS (column, hashed)
        answer->hashes[column] = wire_get(wire, 8);
    return !wire->overrun && answer->outcome != JOB_RUNNING;
}

void facts_put(struct wire *wire, const struct host_facts *facts)
{
    wire_put_text(wire, facts->release);
    put_number(wire, facts->memory);
    put_number(wire, facts->peers_named);
    put_number(wire, facts->peer_count);
    for (unsigned i = 0; i < facts->peer_count; i++)
        wire_put(wire, 8, facts->peers[i]);
}

bool facts_get(struct wire *wire, struct host_facts *facts)
{
    wire_get_text(wire, facts->release, sizeof facts->release);
    facts->memory = get_number(wire, UINT64_MAX);
    facts->peers_named = get_number(wire, HOST_MAX_PEERS);
    facts->peer_count = get_number(wire, facts->peers_named);
    for (unsigned i = 0; i < facts->peer_count; i++)
        facts->peers[i] = wire_get(wire, 8);
    return !wire->overrun;
}

uint64_t job_time_limit(uint64_t patience)
{
    return 8 * MIN(patience, JOB_MAX_SECONDS * SECOND / 8);
}
