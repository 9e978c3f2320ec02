#include "backend/job/errand.h"

#include "backend/job/format.h"
#include "backend/node/checksum.h"
#include "backend/node/link.h"
#include "base/array.h"

/* For a job that was let down by another: how long to wait for that one's own account. */
#define INQUEST (250 * MILLISECOND)

#define SUPPLY_BYTES LINK_MAX_READ

/* The heads of a call and its reply, and of the NBD write and read that carry them. */
#define FRAMING_BYTES (CALL_HEAD_BYTES + REPLY_HEAD_BYTES + READ_HEAD_BYTES + 2 * (28 + 16))

struct collection {
    struct call call;
    struct buffer *buffer;
};

struct assigned {
    struct store *store; /* keeps the link */
    struct link *link;
    uint8_t *request;
    size_t request_length;
    struct job_needs needs;
    struct collection *collections; /* one for each parcel. Those that are wanted have a buffer */
    unsigned parcel_count;

    uint64_t stored; /* a bit for each COLUMN_STORE */
    struct {
        uint64_t offset, length;
        uint32_t yield_start;
    } columns[JOB_MAX_COLUMNS];
    struct buffer *held; /* a held_column for each */

    struct call call;
    struct job_answer answer;
    const uint8_t *yield;
};

struct errand {
    uint64_t ticket, patience;
    uint64_t started; /* by clock_running() */
    bool is_started;
    sem_t bell;
    ARRAY(struct assigned *) jobs;
    uint64_t bytes_here;
};

static int find_link(struct store *store, struct link **link, struct error *error)
{
    if (!store || !store->served.protocol)
        return fail(error, -ENOTSUP, "it is not served by `mendfs serve`");
    if (!store->served.host)
        return fail(error, -EPROTO, "its `mendfs serve` speaks protocol %u, and this mendfs %u",
                    store->served.protocol, LINK_PROTOCOL);
    *link = store->ops->link(store);
    return *link ? 0 : fail(error, -ENOMEM, "out of memory");
}

int host_ask(struct store *store, uint64_t patience, struct host_facts *facts, struct error *error)
{
    uint8_t head[4] = {0}, reply[FACTS_MAX_BYTES];
    struct link *link = NULL;
    sem_t bell;

    int result = find_link(store, &link, error);
    if (result < 0)
        return result;

    /* The host may take half of the time for its peers. */
    struct wire wire = wire_over(head, sizeof head);
    struct call call = {reply, sizeof reply, .bell = &bell};
    wire_put(&wire, 4, MIN(patience / 2, 2 * SECOND) / MILLISECOND);
    assert_may_wait_for_nodes();
    sem_init(&bell, 0, 0);
    link_call(link, &(struct message){CALL_FACTS, .head = head, .head_length = sizeof head}, &call);
    for (uint64_t start = clock_running();
         call.result == -EINPROGRESS && clock_running() - start < patience && !store->dismissed;)
        bell_wait(&bell);
    link_forget(link, &call);
    sem_destroy(&bell);

    if (call.result == -ECANCELED)
        return fail(error, -ETIMEDOUT, "its server does not answer calls");
    if (call.result < 0)
        return fail(error, -ENOTCONN, "its server takes no connection for jobs");
    wire = wire_over(reply, call.result);
    return facts_get(&wire, facts) ? 0 : fail(error, -EPROTO, "its server makes no sense");
}

struct errand *errand_new(uint64_t deadline)
{
    struct errand *errand = calloc(1, sizeof *errand);
    if (errand) {
        errand->ticket = random_id();
        errand->patience = clamp(deadline, MILLISECOND, JOB_MAX_SECONDS * SECOND);
        sem_init(&errand->bell, 0, 0);
    }
    return errand;
}

static void call_host(struct errand *errand, struct assigned *job, struct message message,
                      struct call *call)
{
    message.ticket = errand->ticket;
    errand->bytes_here += message.head_length + message.body_length + FRAMING_BYTES;
    link_call(job->link, &message, call);
}

static struct held_column *held_column(const struct assigned *job, unsigned column)
{
    return (struct held_column *)job->held->data + column;
}

/* A host forgets a job by itself once it has answered, unless it holds columns. */
static void end_job(struct errand *errand, struct assigned *job)
{
    link_forget(job->link, &job->call);
    bool lingers = job->call.result == -ECANCELED;

    FOR_COLUMNS (column, job->stored)
        lingers |= job->call.result >= 0 && !held_column(job, column)->written;
    for (unsigned i = 0; i < job->parcel_count; i++)
        if (job->collections[i].buffer)
            link_forget(job->link, &job->collections[i].call);
    if (lingers)
        call_host(errand, job, (struct message){.kind = CALL_END}, NULL);
}

static void free_job(struct assigned *job)
{
    for (unsigned i = 0; job->collections && i < job->parcel_count; i++)
        buffer_release(job->collections[i].buffer);
    buffer_release(job->held);
    store_release(job->store);
    free(job->collections);
    free(job->call.reply);
    free(job->request);
    free(job);
}

void errand_free(struct errand *errand)
{
    if (!errand)
        return;
    for (size_t i = 0; i < errand->jobs.count; i++) {
        if (errand->is_started)
            end_job(errand, errand->jobs.items[i]);
        free_job(errand->jobs.items[i]);
    }
    sem_destroy(&errand->bell);
    free(errand->jobs.items);
    free(errand);
}

static void note_columns(const struct errand *errand, struct assigned *assigned,
                         const struct host_job *job)
{
    for (uint32_t i = 0, yield = 0; i < job->column_count; i++) {
        assigned->columns[i].offset = job->columns[i].offset;
        assigned->columns[i].length = job_column_span(job, &job->columns[i]);
        assigned->columns[i].yield_start = yield;
        assigned->stored |= job->columns[i].use == COLUMN_STORE ? column_bit(i) : 0;
        held_column(assigned, i)->ticket = errand->ticket;
        yield += job_yield(job, &job->columns[i]);
    }
}

static int assign(struct errand *errand, struct assigned *assigned, const struct host_job *job)
{
    int result = job_check(job, &assigned->needs, NULL);
    if (result < 0 || (result = job_encode(job, &assigned->request)) < 0)
        return result;

    size_t reply_room = ANSWER_MAX_BYTES + assigned->needs.yield;
    assigned->request_length = result;
    assigned->call = (struct call){malloc(reply_room), reply_room, .bell = &errand->bell};
    assigned->collections = calloc(job->parcel_count + 1, sizeof *assigned->collections);
    assigned->held = buffer_zeroed(JOB_MAX_COLUMNS * sizeof(struct held_column));
    if (!assigned->call.reply || !assigned->collections || !assigned->held)
        return -ENOMEM;

    assigned->parcel_count = job->parcel_count;
    assigned->answer.outcome = JOB_RUNNING;
    note_columns(errand, assigned, job);
    return array_push(&errand->jobs, assigned);
}

int errand_add(struct errand *errand, struct store *store, const struct host_job *job)
{
    struct link *link = NULL;

    int result = find_link(store, &link, NULL);
    if (result < 0)
        return result == -EPROTO ? -ENOTSUP : result;
    for (size_t i = 0; i < errand->jobs.count; i++)
        if (errand->jobs.items[i]->link == link)
            return -EINVAL;

    struct assigned *assigned = calloc(1, sizeof *assigned);
    if (!assigned)
        return -ENOMEM;
    assigned->store = store_hold(store);
    assigned->link = link;
    if ((result = assign(errand, assigned, job)) < 0) {
        free_job(assigned);
        return result;
    }
    return (int)errand->jobs.count - 1;
}

int errand_collect(struct errand *errand, unsigned index, unsigned parcel, struct buffer *buffer,
                   uint8_t *data)
{
    struct assigned *job = errand->jobs.items[index];

    if (errand->is_started || parcel >= job->parcel_count || job->collections[parcel].buffer)
        return -EINVAL;
    job->collections[parcel] = (struct collection){
        {.room = job->needs.offered[parcel], .bell = &errand->bell}, buffer_hold(buffer)};
    job->collections[parcel].call.reply = data;
    return 0;
}

static void start_job(struct errand *errand, struct assigned *job)
{
    uint8_t head[5] = {0};
    struct wire wire = wire_over(head, sizeof head);

    wire_put(&wire, 4, errand->patience / MILLISECOND);
    call_host(errand, job,
              (struct message){CALL_RUN, 0, head, job->request, 4, job->request_length},
              &job->call);
    for (unsigned i = 0; i < job->parcel_count; i++) {
        head[4] = i;
        if (job->collections[i].buffer)
            call_host(errand, job, (struct message){CALL_FETCH, .head = head, .head_length = 5},
                      &job->collections[i].call);
    }
}

void errand_start(struct errand *errand)
{
    errand->is_started = true;
    errand->started = clock_running();
    for (size_t i = 0; i < errand->jobs.count; i++)
        start_job(errand, errand->jobs.items[i]);
}

void errand_supply(struct errand *errand, unsigned index, unsigned source, struct buffer *buffer,
                   uint8_t *data)
{
    struct assigned *job = errand->jobs.items[index];
    uint64_t length = job->needs.fetched[source];
    uint8_t head = source;

    (void)buffer;
    for (uint64_t sent = 0; sent < length; sent += SUPPLY_BYTES)
        call_host(errand, job,
                  (struct message){CALL_SUPPLY, 0, &head, data + sent, 1,
                                   MIN(SUPPLY_BYTES, length - sent)},
                  NULL);
}

static bool take_answer(struct assigned *job)
{
    struct wire wire = wire_over(job->call.reply, job->call.result);

    if (!answer_get(&wire, &job->answer))
        return false;
    job->yield = wire_span(&wire, job->answer.outcome == JOB_DONE ? job->needs.yield : 0);
    return !wire.overrun && wire.at == wire.end;
}

static bool has_arrived(const struct collection *collection)
{
    return !collection->buffer || collection->call.result == (int)collection->call.room;
}

/* A host sends a job's parcels before its answer, so none that is missing then will come. */
static void look_at(struct errand *errand, struct assigned *job)
{
    int result = job->call.result;

    if (job->answer.outcome != JOB_RUNNING)
        return;
    if (result == -EINPROGRESS) {
        if (job->store->dismissed || link_is_silent(job->link, errand->patience))
            job->answer.outcome = JOB_LOST;
        else if (clock_running() - errand->started > job_time_limit(errand->patience) + SECOND)
            job->answer.outcome = JOB_LATE;
        return;
    }

    bool sound = result >= 0 && take_answer(job);
    for (unsigned i = 0; sound && job->answer.outcome == JOB_DONE && i < job->parcel_count; i++)
        sound = has_arrived(&job->collections[i]);
    if (!sound)
        job->answer = (struct job_answer){.outcome = result == -ENOENT ? JOB_REFUSED : JOB_LOST};
    errand->bytes_here += MAX(result, 0);
}

static bool has_failed(const struct job_answer *answer)
{
    return answer->outcome != JOB_DONE && answer->outcome != JOB_RUNNING &&
           answer->outcome != JOB_CANCELLED;
}

static bool blames_another(const struct job_answer *answer)
{
    return answer->culprit && answer->outcome != JOB_UNREACHABLE;
}

struct tally {
    unsigned running, failed, own_faults;
};

static struct tally look_at_all(struct errand *errand)
{
    struct tally tally = {0};

    for (size_t i = 0; i < errand->jobs.count; i++) {
        const struct job_answer *answer = &errand->jobs.items[i]->answer;
        look_at(errand, errand->jobs.items[i]);
        tally.running += answer->outcome == JOB_RUNNING;
        tally.failed += answer->outcome != JOB_DONE && answer->outcome != JOB_RUNNING;
        tally.own_faults += has_failed(answer) && !blames_another(answer);
    }
    return tally;
}

static int give_up(struct errand *errand, int result)
{
    for (size_t i = 0; i < errand->jobs.count; i++)
        if (errand->jobs.items[i]->answer.outcome == JOB_RUNNING)
            errand->jobs.items[i]->answer.outcome = JOB_CANCELLED;
    return result;
}

/* For one parcel, or with none for everything. */
static int wait_for(struct errand *errand, const struct collection *parcel, const atomic_bool *stop)
{
    assert_may_wait_for_nodes();
    for (uint64_t inquest_end = NEVER;; bell_wait(&errand->bell)) {
        struct tally tally = look_at_all(errand);

        if (tally.failed)
            inquest_end = MIN(inquest_end, clock_running() + INQUEST);
        if (tally.failed && (tally.own_faults || !tally.running || clock_running() > inquest_end))
            return give_up(errand, -EIO);
        if (!tally.failed && (!tally.running || (parcel && has_arrived(parcel))))
            return 0;
        if (stop && *stop)
            return give_up(errand, -ECANCELED);
    }
}

int errand_await(struct errand *errand, unsigned index, unsigned parcel, const atomic_bool *stop)
{
    return wait_for(errand, &errand->jobs.items[index]->collections[parcel], stop);
}

int errand_wait(struct errand *errand, const atomic_bool *stop)
{
    return wait_for(errand, NULL, stop);
}

const struct job_answer *errand_answer(const struct errand *errand, unsigned index)
{
    return &errand->jobs.items[index]->answer;
}

const uint8_t *errand_yield(const struct errand *errand, unsigned index, unsigned column)
{
    const struct assigned *job = errand->jobs.items[index];
    return job->yield + job->columns[column].yield_start;
}

/* The higher, the more likely. */
static unsigned guilt(const struct errand *errand, const struct assigned *job)
{
    const struct job_answer *answer = &job->answer;
    bool blamed = false;

    if (has_failed(answer) && !blames_another(answer))
        return answer->outcome == JOB_UNREACHABLE ? 4 : 5;
    for (size_t i = 0; i < errand->jobs.count; i++)
        blamed |= errand->jobs.items[i]->answer.culprit == job->store->served.host;
    if (blamed)
        return has_failed(answer) ? 2 : 3;
    return has_failed(answer);
}

unsigned errand_culprit(const struct errand *errand)
{
    unsigned worst = 0;

    for (unsigned i = 1; i < errand->jobs.count; i++)
        if (guilt(errand, errand->jobs.items[i]) > guilt(errand, errand->jobs.items[worst]))
            worst = i;
    return worst;
}

struct io errand_write_io(struct errand *errand, unsigned index, unsigned column)
{
    struct assigned *job = errand->jobs.items[index];

    errand->bytes_here += DISK_CALL_BYTES + 1 + FRAMING_BYTES;
    return (struct io){.kind = IO_HELD,
                       .offset = job->columns[column].offset,
                       .length = job->columns[column].length,
                       .buffer = job->held,
                       .data = (uint8_t *)held_column(job, column)};
}

bool errand_wrote(const struct errand *errand, unsigned index, unsigned column)
{
    return held_column(errand->jobs.items[index], column)->written;
}

uint64_t errand_bytes_here(const struct errand *errand)
{
    uint64_t bytes = errand->bytes_here;

    for (size_t i = 0; i < errand->jobs.count; i++)
        for (unsigned parcel = 0; parcel < errand->jobs.items[i]->parcel_count; parcel++)
            bytes += MAX(errand->jobs.items[i]->collections[parcel].call.result, 0);
    return bytes;
}
