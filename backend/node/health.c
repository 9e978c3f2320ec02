#include "backend/node/health.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "backend/node/heartbeat.h"
#include "backend/node/internal.h"
#include "base/clock.h"
#include "base/text.h"

#define MOST_ERRORS_IN_A_ROW 64
#define FLAP_WINDOW (600 * SECOND)
#define SLOW_SPELL (5 * SECOND)
#define LEAST_PATIENCE (100 * MILLISECOND)
#define CHECK_PATIENCE (250 * MILLISECOND) /* `status` waits for a check */
#define NOTABLE_STALL (2 * SECOND)
#define SLOWEST_BYTE 50 /* nanoseconds: 20 MB/s */

static bool is_in_lost_label(const struct store *store, const struct io *io)
{
    return store->node_size && io->offset >= store->node_size - LABEL_BYTES &&
           !store_holds(store, io->offset, io->length);
}

void node_request(struct roster *roster, struct batch *batch, unsigned index, struct io io)
{
    bool allowed = roster->writable || io.kind == IO_READ || io.kind == IO_CHECK;
    struct store *store = allowed ? roster_store(roster, index) : NULL;

    if (store && io.kind == IO_WRITE && is_in_lost_label(store, &io)) {
        store_release(store);
        return;
    }
    if (store && (io.kind == IO_WRITE || io.kind == IO_DISCARD))
        heartbeat_guard(roster->heartbeat, index, store);
    io.tag = io.tag * MAX_NODES + index;
    batch_add(batch, store, &io);
    store_release(store);
}

static const char *describe_cause(int cause)
{
    switch (cause) {
    case -ENODEV:
    case -ENODATA:
        return "it has disappeared";
    case -ETIMEDOUT:
        return "it stopped answering";
    case -EUSERS:
        return "another host has taken it over";
    case -EROFS:
    case -EPERM:
        return "it has turned read-only";
    default:
        return strerror(-cause);
    }
}

/* Returns whether the node has now left too often to be let back in. */
static bool note_departure(struct node *node)
{
    memmove(node->departures + 1, node->departures, (FLAP_LIMIT - 1) * sizeof *node->departures);
    node->departures[0] = node->absent_since = clock_now();

    uint64_t oldest = node->departures[FLAP_LIMIT - 1];
    return oldest && node->absent_since - oldest < FLAP_WINDOW;
}

void node_fail(struct roster *roster, unsigned index, const struct store *store, int cause)
{
    struct node *node = &roster->nodes[index];

    pthread_mutex_lock(&roster->lock);
    struct store *current = node->store;
    if (!current || current != store) {
        pthread_mutex_unlock(&roster->lock);
        return;
    }
    node->store = NULL;
    node->online = false;
    node->member.barred = note_departure(node);
    bool failed = node->failed = node->member.barred || (cause != -ENODEV && cause != -ENODATA);
    text_copy(node->cause, sizeof node->cause, describe_cause(cause));
    roster->version++;
    struct member member = node->member;
    pthread_mutex_unlock(&roster->lock);

    store_dismiss(current);
    store_release(current);
    roster_announce(roster, failed ? "node-failed" : "node-missing", true, (int)member.id,
                    "node %u (%s) is out of the pool: %s%s", member.id, member.path,
                    describe_cause(cause),
                    member.barred ? "; it keeps failing, and stays out until `mendfs online`" : "");
}

void nodes_forgive(struct roster *roster, const struct node_set *nodes)
{
    pthread_mutex_lock(&roster->lock);
    for (unsigned i = 0; i < roster->count; i++) {
        struct node *node = &roster->nodes[i];
        if (!bitset_has(nodes->bits, i) || node->departures[0] != node->absent_since)
            continue;
        memmove(node->departures, node->departures + 1,
                (FLAP_LIMIT - 1) * sizeof *node->departures);
        node->departures[FLAP_LIMIT - 1] = 0;
        node->member.barred = false;
    }
    pthread_mutex_unlock(&roster->lock);
}

void node_note_fault(struct roster *roster, unsigned index, enum fault fault, uint64_t count)
{
    pthread_mutex_lock(&roster->lock);
    roster->nodes[index].member.faults[fault] += count;
    pthread_mutex_unlock(&roster->lock);
}

bool node_is_slow(struct roster *roster, unsigned index)
{
    const struct node *node = &roster->nodes[index];

    pthread_mutex_lock(&roster->lock);
    bool slow = node->store && node->slow_strikes &&
                (node->store->abandoned || clock_now() < node->slow_until);
    pthread_mutex_unlock(&roster->lock);
    return slow;
}

static bool is_lagging(const struct node *node)
{
    return store_silence(node->store) > NOTABLE_STALL ||
           (node->slow_strikes >= 2 && clock_now() < node->slow_until);
}

struct node_health node_health(struct roster *roster, unsigned index)
{
    const struct node *node = &roster->nodes[index];

    pthread_mutex_lock(&roster->lock);
    struct node_health health = {.failed = node->failed,
                                 .lagging = node->online && is_lagging(node),
                                 .bytes_read = node->bytes_read,
                                 .bytes_written = node->bytes_written,
                                 .requests = node->requests,
                                 .busy_time = node->busy_time,
                                 .latency = node->latency};
    memcpy(health.cause, node->cause, sizeof health.cause);
    pthread_mutex_unlock(&roster->lock);
    return health;
}

/* Many times what a read takes on the quicker half of the nodes, plus time to transfer. */
static uint64_t short_patience(struct roster *roster, const struct batch *batch)
{
    uint64_t largest = 0, sum = 0, quick_sum = 0;
    unsigned count = 0, quick_count = 0;

    for (size_t i = 0; i < batch_count(batch); i++)
        largest = MAX(largest, batch_io(batch, i)->length);
    if (largest == 0)
        return CHECK_PATIENCE;

    pthread_mutex_lock(&roster->lock);
    for (unsigned i = 0; i < roster->count; i++) {
        sum += roster->nodes[i].latency;
        count += roster->nodes[i].latency > 0;
    }
    for (unsigned i = 0; i < roster->count; i++) {
        uint64_t latency = roster->nodes[i].latency;
        if (latency && latency * count <= sum) {
            quick_sum += latency;
            quick_count++;
        }
    }
    pthread_mutex_unlock(&roster->lock);

    uint64_t usual = quick_count ? quick_sum / quick_count : 0;
    return MIN(MAX(LEAST_PATIENCE, 8 * usual) + largest * SLOWEST_BYTE, roster->deadline);
}

static void note_success(struct node *node, const struct io *io, uint64_t latency)
{
    if (io->kind == IO_READ) {
        node->bytes_read += io->length;
        node->latency = node->latency ? (7 * node->latency + latency) / 8 : latency;
        node->errors_in_a_row = 0;
        if (node->slow_strikes && clock_now() > node->slow_until)
            node->slow_strikes = 0;
    } else if (io->kind == IO_WRITE) {
        node->bytes_written += io->length;
    } else {
        return;
    }
    node->requests++;
    node->busy_time += latency;
}

/* Requests that are late together are one strike. */
static void note_slowness(struct node *node)
{
    uint64_t until = clock_now() + SLOW_SPELL;
    node->slow_strikes += until - node->slow_until > LEAST_PATIENCE;
    node->slow_until = until;
}

/* Returns whether the error is the end of the node. */
static bool note_error(struct node *node, const struct io *io, int result)
{
    switch (io->kind) {
    case IO_READ:
        /* Past the end of a directory's file, or of a store that was cut, there are no bytes. */
        if ((result == -ENODATA && node->store->elastic) ||
            (result != -ETIMEDOUT && !store_holds(node->store, io->offset, io->length))) {
            node->member.faults[FAULT_CHECKSUM]++;
            return false;
        }
        node->member.faults[FAULT_READ]++;
        return result == -ENODEV || result == -ENODATA || result == -ETIMEDOUT ||
               ++node->errors_in_a_row >= MOST_ERRORS_IN_A_ROW;
    case IO_RESERVE:
        return result != -ENOSPC;
    case IO_DISCARD:
        return result == -ETIMEDOUT || result == -ENODEV;
    case IO_WRITE:
    case IO_FLUSH:
        node->member.faults[FAULT_WRITE] += result != -ENODEV;
        return true;
    case IO_CHECK:
        break;
    }
    return true;
}

/* A block device that has shrunk fails requests with ENOSPC or EIO, as a full or bad one does. */
static int diagnose(struct store *store, int result)
{
    if (!store || !store->block || (result != -ENOSPC && result != -EIO))
        return result;
    int found = store->ops->perform(store, &(struct store_request){.kind = IO_CHECK});
    return found < 0 ? found : result;
}

static void account(struct roster *roster, const struct batch *batch, size_t i,
                    enum patience patience)
{
    const struct io *io = batch_io(batch, i);
    struct store *store = batch_store(batch, i);
    struct node *node = &roster->nodes[request_node(batch, i)];
    int result = diagnose(store, batch_result(batch, i));
    bool fatal = false;

    pthread_mutex_lock(&roster->lock);
    if (!store || node->store != store) {
        /* Its fate is settled already. */
    } else if (result == 0) {
        note_success(node, io, batch_latency(batch, i));
    } else if (result == -EINPROGRESS && patience == IMPATIENT) {
        if (io->kind == IO_READ)
            note_slowness(node);
    } else {
        result = result == -EINPROGRESS ? -ETIMEDOUT : result;
        fatal = note_error(node, io, result);
    }
    pthread_mutex_unlock(&roster->lock);

    if (fatal)
        node_fail(roster, request_node(batch, i), store, result);
}

int nodes_run(struct roster *roster, struct batch *batch, enum patience patience)
{
    int result = patience == PATIENT ? batch_run(batch, roster->deadline)
                                     : batch_try(batch, short_patience(roster, batch));

    for (size_t i = 0; result == 0 && i < batch_count(batch); i++)
        account(roster, batch, i, patience);
    return result;
}

int nodes_flush(struct roster *roster, const struct node_set *nodes)
{
    struct batch *batch = batch_new();

    for (unsigned i = 0; i < roster->count; i++)
        if (bitset_has(nodes->bits, i))
            node_request(roster, batch, i, (struct io){.kind = IO_FLUSH, .offset = LABEL_BYTES});
    int result = nodes_run(roster, batch, PATIENT);
    batch_free(batch);
    return result;
}

void nodes_check(struct roster *roster, enum patience patience)
{
    struct batch *batch = batch_new();

    for (unsigned i = 0; i < roster->count; i++) {
        struct store *store = roster_store(roster, i);
        if (store && !store->abandoned)
            node_request(roster, batch, i, (struct io){.kind = IO_CHECK});
        else if (store && store_is_overdue(store, roster->deadline))
            node_fail(roster, i, store, -ETIMEDOUT);
        store_release(store);
    }
    nodes_run(roster, batch, patience);
    batch_free(batch);
}
