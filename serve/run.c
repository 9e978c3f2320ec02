#include "serve/run.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#include "backend/job/compute.h"
#include "backend/job/format.h"
#include "serve/columns.h"
#include "serve/held.h"
#include "serve/peers.h"

#define MOST_MEMORY GIB

struct offer {
    struct buffer *buffer;
    bool ready;
    struct delivery delivery;
};

struct source {
    struct buffer *buffer;
    struct link *peer; /* once it has been asked */
    struct call call;
    uint64_t supplied; /* by the mounting host */
};

/* Its thread alone frees it. Others touch it only under the lock, while it is listed. */
struct run {
    LIST_ENTRY(run) link;
    struct job thread;
    struct caller caller;
    const struct session *session; /* NULL once it is cancelled */
    uint64_t ticket, patience;
    uint64_t late_at; /* by clock_running() */
    atomic_bool cancelled;
    sem_t bell;

    struct arena arena;
    struct host_job job;
    struct job_needs needs;
    struct columns columns;
    struct offer *offers;
    struct source *sources;
    struct held *held;
    uint8_t **parcels, *yield;
    enum job_outcome let_down; /* why a parcel did not come */
    struct job_answer answer;
};

/* A fetch that waits for its parcel, or even for its job. */
struct want {
    LIST_ENTRY(want) link;
    struct caller caller;
    uint64_t ticket;
    unsigned parcel;
    uint64_t expiry; /* of the wait for the job, by clock_running() */
};

static LIST_HEAD(, run) runs;
static LIST_HEAD(, want) wants;
static unsigned run_count;
static uint64_t memory_taken;

uint64_t runs_memory(void)
{
    return clamp((uint64_t)sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE) / 4, JOB_MAX_MEMORY,
                 MOST_MEMORY);
}

unsigned runs_count(void)
{
    lock_take(&host_lock);
    unsigned count = run_count;
    lock_release(&host_lock);
    return count;
}

static struct run *find_run(uint64_t ticket)
{
    struct run *run;

    assert_held(LOCK_HOST);
    LIST_FOREACH (run, &runs, link)
        if (run->ticket == ticket)
            break;
    return run;
}

static struct run *find_own_run(const struct session *session, uint64_t ticket)
{
    struct run *run = find_run(ticket);
    return run && run->session == session ? run : NULL;
}

/* Returns whether it has had its reply. */
static bool serve_want(const struct want *want, struct run *run)
{
    struct offer *offer =
        run && want->parcel < run->job.parcel_count ? &run->offers[want->parcel] : NULL;

    if (!offer || offer->delivery.state != DELIVERY_NONE || run->answer.outcome != JOB_RUNNING)
        caller_refuse(want->caller);
    else if (offer->ready)
        caller_deliver(want->caller, offer->buffer, run->needs.offered[want->parcel],
                       &offer->delivery);
    else
        return false;
    return true;
}

static void serve_wants(struct run *run)
{
    for (struct want *want = LIST_FIRST(&wants), *next; want; want = next) {
        next = LIST_NEXT(want, link);
        if (want->ticket == run->ticket && serve_want(want, run)) {
            LIST_REMOVE(want, link);
            free(want);
        }
    }
}

static uint64_t get_patience(struct wire *wire)
{
    return clamp(wire_get(wire, 4) * MILLISECOND, MILLISECOND, JOB_MAX_SECONDS * SECOND);
}

void run_fetch(struct caller caller, uint64_t ticket, struct wire *wire)
{
    struct want *want = malloc(sizeof *want);
    uint64_t expiry = clock_running() + job_time_limit(get_patience(wire));
    unsigned parcel = wire_get(wire, 1);

    if (!want || wire->overrun) {
        free(want);
        caller_refuse(caller);
        return;
    }
    *want = (struct want){.caller = caller, .ticket = ticket, .parcel = parcel, .expiry = expiry};
    LIST_INSERT_HEAD(&wants, want, link);

    struct run *run = find_run(ticket);
    if (run)
        serve_wants(run);
}

void run_supply(const struct session *session, uint64_t ticket, struct wire *wire)
{
    struct run *run = find_own_run(session, ticket);
    unsigned index = wire_get(wire, 1);
    size_t length = wire->end - wire->at;

    if (!run || index >= run->job.source_count || run->job.sources[index].host != FROM_MOUNT)
        return;
    struct source *source = &run->sources[index];
    if (length > run->needs.fetched[index] - source->supplied)
        return;
    wire_get_bytes(wire, source->buffer->data + source->supplied, length);
    source->supplied += length;
    sem_post(&run->bell);
}

static void cancel(struct run *run)
{
    run->cancelled = true;
    run->session = NULL;
    sem_post(&run->bell);
}

void run_cancel(const struct session *session, uint64_t ticket)
{
    struct run *run = find_own_run(session, ticket);
    if (run)
        cancel(run);
}

void runs_tidy(void)
{
    uint64_t now = clock_running();
    struct run *run;

    LIST_FOREACH (run, &runs, link)
        if (run->session && session_has_ended(run->session))
            cancel(run);
    for (struct want *want = LIST_FIRST(&wants), *next; want; want = next) {
        next = LIST_NEXT(want, link);
        if (session_has_ended(want->caller.session) ||
            (now > want->expiry && !find_run(want->ticket))) {
            caller_refuse(want->caller);
            LIST_REMOVE(want, link);
            free(want);
        }
    }
}

void run_write(struct caller caller, uint64_t ticket, struct wire *wire)
{
    struct run *run = find_own_run(caller.session, ticket);
    uint64_t disk = wire_get(wire, 4), offset = wire_get(wire, 8), until = wire_get(wire, 8);

    for (unsigned i = 0; run && !wire->overrun && i < run->job.column_count; i++) {
        struct held *held = &run->held[i];
        if (held->state != HELD_WAITING || run->job.columns[i].disk != disk ||
            held->claim.offset != offset)
            continue;
        held_write(held, caller, until);
        return;
    }
    caller_report(caller, -ESTALE);
}

/* JOB_RUNNING, or why to wait no longer. */
static enum job_outcome go_on_waiting(struct run *run)
{
    if (run->cancelled)
        return JOB_CANCELLED;
    if (clock_running() > run->late_at)
        return JOB_LATE;
    bell_wait(&run->bell);
    return JOB_RUNNING;
}

static enum job_outcome ask_peers(struct run *run)
{
    for (unsigned i = 0; i < run->job.source_count; i++) {
        const struct job_source *from = &run->job.sources[i];
        struct source *source = &run->sources[i];
        if (from->host == FROM_MOUNT)
            continue;
        if (!(source->peer = peers_find(from->host, run->patience, &run->cancelled))) {
            run->answer.culprit = from->host;
            return JOB_UNREACHABLE;
        }

        uint8_t head[5] = {0};
        struct wire wire = wire_over(head, sizeof head);
        wire_put(&wire, 4, run->patience / MILLISECOND);
        wire_put(&wire, 1, from->parcel);
        source->call =
            (struct call){source->buffer->data, run->needs.fetched[i], .bell = &run->bell};
        link_call(source->peer,
                  &(struct message){CALL_FETCH, run->ticket, head, .head_length = sizeof head},
                  &source->call);
    }
    return JOB_DONE;
}

static enum job_outcome look_for(struct run *run, unsigned index)
{
    struct source *source = &run->sources[index];

    if (!source->peer) {
        lock_take(&host_lock);
        bool whole = source->supplied == run->needs.fetched[index];
        lock_release(&host_lock);
        return whole ? JOB_DONE : go_on_waiting(run);
    }
    int result = source->call.result;
    if (result != -EINPROGRESS)
        return result == (int)source->call.room ? JOB_DONE : JOB_STARVED;
    if (!link_is_silent(source->peer, run->patience))
        return go_on_waiting(run);
    peers_note_silent(source->peer);
    return JOB_LATE;
}

static int fetch_parcel(void *context, unsigned index, uint8_t **bytes)
{
    struct run *run = context;
    enum job_outcome outcome;

    while ((outcome = look_for(run, index)) == JOB_RUNNING)
        ;
    *bytes = run->sources[index].buffer->data;
    if (outcome == JOB_DONE)
        return 0;
    run->answer.culprit = outcome == JOB_CANCELLED ? 0 : run->job.sources[index].host;
    run->let_down = outcome;
    return -ECANCELED;
}

static void offer_parcel(void *context, unsigned index)
{
    struct run *run = context;

    lock_take(&host_lock);
    run->offers[index].ready = true;
    serve_wants(run);
    lock_release(&host_lock);
}

static enum job_outcome await_taker(struct run *run, const struct delivery *delivery)
{
    for (enum job_outcome outcome = JOB_RUNNING;; outcome = go_on_waiting(run)) {
        lock_take(&host_lock);
        if (delivery->state >= DELIVERY_SENT)
            outcome = delivery->state == DELIVERY_SENT ? JOB_DONE : JOB_CANCELLED;
        lock_release(&host_lock);
        if (outcome != JOB_RUNNING)
            return outcome;
    }
}

static enum job_outcome work(struct run *run)
{
    enum job_outcome outcome = ask_peers(run);
    if (outcome == JOB_DONE)
        outcome = columns_read(&run->columns, run->patience, &run->answer, run->yield);
    if (outcome != JOB_DONE)
        return outcome;

    int result = job_compute(&run->job, &(struct job_bytes){run->columns.symbols, run->parcels,
                                                            fetch_parcel, offer_parcel, run});
    if (result < 0)
        return result == -ECANCELED ? run->let_down : JOB_BUSY;
    outcome = columns_make_tables(&run->columns, &run->answer);
    for (unsigned i = 0; outcome == JOB_DONE && i < run->job.parcel_count; i++)
        outcome = await_taker(run, &run->offers[i].delivery);
    return outcome;
}

static void give_answer(struct caller caller, const struct job_answer *answer, const uint8_t *yield,
                        size_t yield_bytes)
{
    uint8_t *bytes = calloc(1, ANSWER_MAX_BYTES + yield_bytes);
    if (!bytes) {
        caller_refuse(caller);
        return;
    }
    struct wire wire = wire_over(bytes, ANSWER_MAX_BYTES + yield_bytes);
    answer_put(&wire, answer);
    if (yield_bytes && answer->outcome == JOB_DONE)
        wire_put_bytes(&wire, yield, yield_bytes);
    caller_reply(caller, bytes, wire.at - bytes);
    free(bytes);
}

/* With the lock held, as for the next. */
static void conclude(struct run *run, enum job_outcome outcome)
{
    run->answer.outcome = outcome;
    serve_wants(run);
    for (unsigned i = 0; i < run->job.parcel_count; i++) {
        delivery_withdraw(&run->offers[i].delivery);
        run->answer.sent_bytes += run->offers[i].delivery.sent_bytes;
    }
    for (unsigned i = 0; outcome == JOB_DONE && i < run->job.column_count; i++) {
        if (run->job.columns[i].use == COLUMN_STORE) {
            run->held[i].bytes = run->columns.buffers[i]->data;
            run->held[i].state = HELD_WAITING;
        }
    }
    if (run->session && session_has_ended(run->session))
        cancel(run);
    give_answer(run->caller, &run->answer, run->yield, run->needs.yield);
}

static void hold_columns(struct run *run)
{
    uint64_t end = clock_running() + JOB_MAX_SECONDS * SECOND;

    for (;;) {
        bool needed = false, wanted = !run->cancelled && clock_running() < end;
        for (unsigned i = 0; i < run->job.column_count; i++)
            needed |= run->held[i].state == HELD_WRITING ||
                      (run->held[i].state == HELD_WAITING && wanted);
        if (!needed)
            return;
        lock_release(&host_lock);
        bell_wait(&run->bell);
        lock_take(&host_lock);
    }
}

static void free_run(struct run *run)
{
    for (unsigned i = 0; run->offers && i < run->job.parcel_count; i++)
        buffer_release(run->offers[i].buffer);
    for (unsigned i = 0; run->sources && i < run->job.source_count; i++)
        buffer_release(run->sources[i].buffer);
    for (unsigned i = 0; run->held && i < run->job.column_count; i++)
        if (run->held[i].bell)
            claim_end(&run->held[i].claim);
    columns_free(&run->columns);
    arena_finish(&run->arena, 0);
    sem_destroy(&run->bell);
    free(run);
}

static void carry_out(void *argument)
{
    struct run *run = argument;
    enum job_outcome outcome = work(run);

    for (unsigned i = 0; i < run->job.source_count; i++)
        if (run->sources[i].peer)
            link_forget(run->sources[i].peer, &run->sources[i].call);

    lock_take(&host_lock);
    conclude(run, outcome);
    hold_columns(run);
    LIST_REMOVE(run, link);
    run_count--;
    memory_taken -= run->needs.memory;
    lock_release(&host_lock);
    free_run(run);
}

/* Each gives JOB_RUNNING, or why the job is not run. */
static enum job_outcome examine(struct run *run, struct wire *wire)
{
    run->patience = get_patience(wire);
    run->late_at = clock_running() + job_time_limit(run->patience);

    int result = job_get(wire, &run->arena, &run->job);
    if (result == 0)
        result = job_check(&run->job, &run->needs, NULL);
    if (result < 0)
        return result == -ENOMEM ? JOB_BUSY : JOB_REFUSED;
    return columns_locate(&run->columns, &run->job) ? JOB_RUNNING : JOB_REFUSED;
}

static enum job_outcome equip(struct run *run)
{
    const struct host_job *job = &run->job;

    run->offers = arena_alloc(&run->arena, job->parcel_count + 1, sizeof *run->offers);
    run->parcels = arena_alloc(&run->arena, job->parcel_count + 1, sizeof *run->parcels);
    run->sources = arena_alloc(&run->arena, job->source_count + 1, sizeof *run->sources);
    run->held = arena_alloc(&run->arena, job->column_count + 1, sizeof *run->held);
    run->yield = arena_alloc(&run->arena, run->needs.yield + 1, 1);
    if (run->arena.failed)
        return JOB_BUSY;

    for (unsigned i = 0; i < job->parcel_count; i++) {
        if (!(run->offers[i].buffer = buffer_new(run->needs.offered[i])))
            return JOB_BUSY;
        run->offers[i].delivery.bell = &run->bell;
        run->parcels[i] = run->offers[i].buffer->data;
    }
    for (unsigned i = 0; i < job->source_count; i++)
        if (!(run->sources[i].buffer = buffer_new(run->needs.fetched[i])))
            return JOB_BUSY;
    for (unsigned i = 0; i < job->column_count; i++) {
        const struct job_column *column = &job->columns[i];
        if (column->use != COLUMN_STORE)
            continue;
        run->held[i] = (struct held){
            {run->columns.stores[i], column->offset, .length = job_column_span(job, column)},
            .bell = &run->bell};
        claim_begin(&run->held[i].claim);
    }
    return JOB_RUNNING;
}

static enum job_outcome admit(struct run *run)
{
    if (find_run(run->ticket) || session_has_ended(run->session))
        return JOB_REFUSED;
    if (run_count == HOST_MAX_JOBS || memory_taken + run->needs.memory > runs_memory() ||
        equip(run) != JOB_RUNNING)
        return JOB_BUSY;
    LIST_INSERT_HEAD(&runs, run, link);
    run_count++;
    memory_taken += run->needs.memory;
    return JOB_RUNNING;
}

void run_start(struct caller caller, uint64_t ticket, struct wire *wire)
{
    struct run *run = malloc(sizeof *run);
    if (!run) {
        give_answer(caller, &(struct job_answer){.outcome = JOB_BUSY}, NULL, 0);
        return;
    }
    *run = (struct run){.thread = {.run = carry_out, .argument = run},
                        .caller = caller,
                        .session = caller.session,
                        .ticket = ticket};
    sem_init(&run->bell, 0, 0);

    lock_release(&host_lock);
    enum job_outcome outcome = examine(run, wire);
    lock_take(&host_lock);
    run->answer.outcome = outcome = outcome == JOB_RUNNING ? admit(run) : outcome;
    if (outcome != JOB_RUNNING)
        give_answer(caller, &run->answer, NULL, 0);

    lock_release(&host_lock);
    if (outcome == JOB_RUNNING)
        background_run(&run->thread);
    else
        free_run(run);
    lock_take(&host_lock);
}
