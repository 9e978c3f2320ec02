/* Sending the shares, and finding out what went wrong. */
#include "backend/node/health.h"
#include "backend/remote/hosts.h"
#include "backend/remote/internal.h"
#include "base/clock.h"
#include "codes/columns.h"

/* For asking a host, after a failure, whether it is still there. */
#define LONGEST_ASKING (2 * SECOND)

static int add_jobs(struct remote *remote)
{
    FOR_JOBS (host, remote) {
        const struct site *site = &remote->sites[host];

        /* The plan may have waited for its turn, while another found this host at fault. */
        if (!host_at_work(site->store))
            return -EAGAIN;
        int index = errand_add(remote->errand, site->store, &remote->shares[host]->job);
        if (index == -ENOMEM)
            return index;
        if (index < 0) {
            host_set_aside(remote->roster, site->host,
                           "its share of a plan is too large for a job");
            return -EAGAIN;
        }
        remote->jobs[host] = (unsigned)index;
    }
    return 0;
}

static const struct job_answer *answer_of(const struct remote *remote, unsigned host)
{
    return errand_answer(remote->errand, remote->jobs[host]);
}

static const struct site *site_of_peer(const struct remote *remote, uint64_t peer)
{
    FOR_JOBS (host, remote)
        if (remote->sites[host].host == peer)
            return &remote->sites[host];
    return NULL;
}

/* A host that waited in vain is not at fault if its peer is gone, or hangs. */
static void judge_waiting(struct remote *remote, const struct site *waiter, const struct site *peer,
                          uint64_t patience)
{
    struct roster *roster = remote->roster;

    if (host_reaches(peer->store, waiter->host, patience) < 0)
        host_set_aside(roster, peer->host, "it stopped answering during a job");
    else if (host_reaches(waiter->store, peer->host, patience) == 0)
        host_set_aside(roster, waiter->host, CANNOT_REACH, host_node_id(roster, peer->host));
    else
        host_set_aside(roster, peer->host,
                       "what it was to send to the host of node %u did not come",
                       host_node_id(roster, waiter->host));
}

static const struct site *site_of_waiter(const struct remote *remote, uint64_t peer)
{
    FOR_JOBS (host, remote)
        if (answer_of(remote, host)->culprit == peer)
            return &remote->sites[host];
    return NULL;
}

static void note_damage(struct remote *remote)
{
    FOR_JOBS (host, remote) {
        const struct share *share = remote->shares[host];
        const struct job_answer *answer = answer_of(remote, host);
        if (answer->outcome != JOB_DAMAGED)
            continue;
        FOR_COLUMNS (i, answer->bad_columns & columns_below(share->job.column_count))
            remote->damaged |= column_bit(remote->stripe_columns[share->columns[i]]);
    }
}

/* As remote_run(), once the errand has failed. */
static int find_fault(struct remote *remote, uint64_t patience)
{
    unsigned culprit = errand_culprit(remote->errand), host = 0;

    while (!remote->shares[host] || remote->jobs[host] != culprit)
        host++;
    const struct job_answer *answer = answer_of(remote, host);
    const struct site *site = &remote->sites[host], *peer = site_of_peer(remote, answer->culprit);

    note_damage(remote);
    if (remote->damaged)
        return -EBADMSG;
    if (answer->outcome == JOB_MISMATCH)
        return -EILSEQ;
    if (answer->outcome == JOB_BUSY)
        return -EBUSY;

    const struct site *waiter = site_of_waiter(remote, site->host);
    if (peer && peer != site)
        judge_waiting(remote, site, peer, MIN(patience, LONGEST_ASKING));
    else if (waiter && (answer->outcome == JOB_CANCELLED || answer->outcome == JOB_DONE))
        judge_waiting(remote, waiter, site, MIN(patience, LONGEST_ASKING));
    else
        host_set_aside(remote->roster, site->host, "a job has failed: %s",
                       job_outcome_text(answer->outcome));
    return -EAGAIN;
}

/* The host has compared them too, but it is the mounting host that decides. */
static bool hashes_match(const struct remote *remote)
{
    FOR_JOBS (host, remote) {
        const struct host_job *job = &remote->shares[host]->job;
        for (unsigned i = 0; i < job->column_count; i++)
            if (job->columns[i].use == COLUMN_STORE &&
                answer_of(remote, host)->hashes[i] != job->columns[i].hash)
                return false;
    }
    return true;
}

int remote_run(struct remote *remote, uint8_t *const *symbols, uint64_t patience,
               const atomic_bool *stop)
{
    remote->stop = stop;
    remote->errand = errand_new(patience);
    int result = remote->errand ? add_jobs(remote) : -ENOMEM;
    if (result < 0)
        return result;

    if (remote->shares[MOUNTING_HOST])
        result = here_start_errand(remote, symbols);
    else
        errand_start(remote->errand);
    if (result == -ENOMEM)
        return result;
    if (result == 0)
        result = errand_wait(remote->errand, stop);
    remote->answered = true;
    if (result < 0)
        return result == -EIO ? find_fault(remote, patience) : result;
    return hashes_match(remote) ? 0 : -EILSEQ;
}

/* A request's tag is its host, and then its column's place in the job. */
static void request_writes(struct remote *remote, struct batch *batch, unsigned host)
{
    const struct share *share = remote->shares[host];

    for (unsigned i = 0; i < share->job.column_count; i++) {
        if (share->job.columns[i].use != COLUMN_STORE)
            continue;
        struct io io = errand_write_io(remote->errand, remote->jobs[host], i);
        io.tag = host * JOB_MAX_COLUMNS + i;
        node_request(remote->roster, batch, remote->nodes[share->columns[i]], io);
    }
}

int remote_write(struct remote *remote, uint64_t *written)
{
    struct batch *batch = batch_new();

    *written = 0;
    FOR_JOBS (host, remote)
        request_writes(remote, batch, host);
    int result = nodes_run(remote->roster, batch, PATIENT);
    for (size_t i = 0; result == 0 && i < batch_count(batch); i++) {
        unsigned host = request_tag(batch, i) / JOB_MAX_COLUMNS;
        unsigned place = request_tag(batch, i) % JOB_MAX_COLUMNS;
        unsigned column = remote->shares[host]->columns[place];
        if (batch_result(batch, i) == 0 && batch_store(batch, i) == remote->sites[column].store &&
            errand_wrote(remote->errand, remote->jobs[host], place))
            *written |= column_bit(remote->stripe_columns[column]);
    }
    batch_free(batch);
    return result;
}

void remote_note_success(struct remote *remote)
{
    for (size_t i = 0; i < LENGTH(remote->sites); i++)
        if (site_of_peer(remote, remote->sites[i].host))
            host_note_success(remote->sites[i].store);
}

struct remote_outcome remote_outcome(const struct remote *remote)
{
    struct remote_outcome outcome = {.damaged = remote->damaged};
    uint64_t parcels = 0;

    if (!remote->answered)
        return outcome;
    FOR_JOBS (host, remote) {
        outcome.read_bytes += answer_of(remote, host)->read_bytes;
        parcels += answer_of(remote, host)->sent_bytes;
    }
    outcome.here_bytes = errand_bytes_here(remote->errand);
    outcome.sent_bytes = outcome.here_bytes + excess(parcels, remote->collected_bytes);
    return outcome;
}
