#include "backend/remote/share.h"

#include <errno.h>

#include "codes/columns.h"
#include "codes/route.h"

struct cutter {
    struct route route;
    const struct site *sites;
    struct arena *arena;
    struct share **shares;
    uint8_t places[CODE_MAX_COLUMNS]; /* of each column, among its job's */
    uint32_t *values;                 /* what each step of the program gives, in its job */

    struct draft {
        struct terms terms;
        uint32_t step_capacity;
    } drafts[MAX_HOSTS];
};

static struct share *new_share(const struct host_job *form, struct arena *arena)
{
    struct share *share = arena_alloc(arena, 1, sizeof *share);
    if (!share)
        return NULL;

    share->job = *form;
    share->job.columns = arena_alloc(arena, JOB_MAX_COLUMNS, sizeof *share->job.columns);
    share->job.sources = arena_alloc(arena, JOB_MAX_PARCELS, sizeof *share->job.sources);
    return share;
}

static void give_columns(struct cutter *c, const struct network *network)
{
    const struct program *program = c->route.program;
    uint64_t read = 0, stored = program_stored_columns(program);

    for (uint32_t t = 0; t < program->term_count; t++)
        if (program->terms[t].value < program->symbols)
            read |= column_bit(program->terms[t].value / program->alpha);
    FOR_COLUMNS (column, read | stored) {
        struct share *share = c->shares[network->hosts[column]];
        unsigned place = c->places[column] = share->job.column_count++;
        share->columns[place] = column;
        share->job.columns[place] = c->sites[column].column;
        share->job.columns[place].use = columns_have(stored, column) ? COLUMN_STORE : COLUMN_READ;
    }
}

static uint32_t job_symbol(const struct cutter *c, uint32_t symbol)
{
    unsigned alpha = c->route.program->alpha;
    return c->places[symbol / alpha] * alpha + symbol % alpha;
}

static uint32_t job_value(const struct cutter *c, uint32_t value)
{
    uint32_t name = c->route.names[value], symbols = c->route.program->symbols;
    return name < symbols ? job_symbol(c, name) : c->values[name - symbols];
}

/* With the terms of the move's step, unless it is a fetch. Returns the new step's value. */
static uint32_t add_step(struct cutter *c, unsigned host, const struct move *move,
                         enum job_step_kind kind, uint32_t target)
{
    const struct step *step = &c->route.program->steps[move->step];
    const struct term *terms = step_terms(c->route.program, step);
    struct host_job *job = &c->shares[host]->job;
    struct draft *draft = &c->drafts[host];
    struct job_step added = {job->term_count, kind == JOB_FETCH ? 0 : step->count, target, kind,
                             move->part};

    for (uint32_t t = 0; t < added.count; t++)
        terms_add(c->arena, &draft->terms, job_value(c, terms[t].value), terms[t].factor);
    job->terms = draft->terms.at;
    job->term_count = draft->terms.count;

    struct job_step *steps =
        arena_grow(c->arena, job->steps, job->step_count, &draft->step_capacity, sizeof *steps);
    if (!steps)
        return 0;
    job->steps = steps;
    steps[job->step_count] = added;
    return job_symbols(job) + job->step_count++;
}

static bool starts_parcel(const struct move *move, const struct move *first)
{
    return move == first || !moves_coincide(move, move - 1) || move->from != move[-1].from;
}

static bool open_parcel(struct cutter *c, const struct move *move)
{
    struct share *sender = c->shares[move->from], *taker = c->shares[move->to];
    if (sender->job.parcel_count == JOB_MAX_PARCELS || taker->job.source_count == JOB_MAX_PARCELS)
        return false;

    unsigned parcel = sender->job.parcel_count++, source = taker->job.source_count++;
    uint64_t host = move->from == MOUNTING_HOST ? FROM_MOUNT : c->sites[move->from].host;
    taker->job.sources[source] = (struct job_source){host, parcel};
    taker->senders[source] = (struct parcel_end){move->from, parcel};
    sender->takers[parcel] = (struct parcel_end){move->to, source};
    return true;
}

/* The transfers of one round. Every host makes its offers before it waits for anything. */
static bool cut_transfers(struct cutter *c, const struct move *first, const struct move *end)
{
    unsigned sources[MAX_HOSTS];

    for (unsigned host = 0; host < MAX_HOSTS; host++)
        sources[host] = c->shares[host] ? c->shares[host]->job.source_count : 0;
    for (const struct move *move = first; move < end; move++) {
        if (starts_parcel(move, first) && !open_parcel(c, move))
            return false;
        add_step(c, move->from, move, JOB_OFFER, c->shares[move->from]->job.parcel_count - 1);
    }
    for (const struct move *move = first; move < end; move++) {
        sources[move->to] += starts_parcel(move, first);
        c->values[move->step] = add_step(c, move->to, move, JOB_FETCH, sources[move->to] - 1);
    }
    return true;
}

static void cut_computation(struct cutter *c, const struct move *move)
{
    const struct step *step = &c->route.program->steps[move->step];

    if (step->kind == STEP_STORE)
        add_step(c, move->to, move, JOB_STORE, job_symbol(c, step->symbol));
    else
        c->values[move->step] = add_step(c, move->to, move, JOB_COMBINE, 0);
}

int shares_cut(const struct program *program, const struct network *network,
               const struct site *sites, const struct host_job *form, struct arena *arena,
               struct share *shares[MAX_HOSTS])
{
    struct cutter c = {.sites = sites, .arena = arena, .shares = shares};
    struct host_job blank = *form;

    blank.alpha = program->alpha;
    blank.parts = program->parts;
    c.values = arena_alloc(arena, program->step_count, sizeof *c.values);
    if (!route_trace(&c.route, program, network, arena))
        return -ENOMEM;
    const struct move *last = c.route.moves + c.route.count;
    for (const struct move *move = c.route.moves; move < last; move++) {
        if (!shares[move->from])
            shares[move->from] = new_share(&blank, arena);
        if (!shares[move->to])
            shares[move->to] = new_share(&blank, arena);
    }
    if (arena->failed)
        return -ENOMEM;

    give_columns(&c, network);
    for (const struct move *move = c.route.moves, *end; move < last; move = end) {
        end = move + 1;
        if (!move_is_transfer(move)) {
            cut_computation(&c, move);
            continue;
        }
        while (end < last && move_is_transfer(end) && end->round == move->round)
            end++;
        if (!cut_transfers(&c, move, end))
            return -E2BIG;
    }
    return arena->failed ? -ENOMEM : 0;
}
