#include "backend/node/health.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "backend/node/heartbeat.h"
#include "backend/node/slowness.h"
#include "backend/node/trim.h"
#include "base/clock.h"
#include "base/text.h"

#define MOST_ERRORS_IN_A_ROW 64
#define FLAP_WINDOW (600 * SECOND)
#define CHECK_PATIENCE (250 * MILLISECOND) /* `status` waits for a check */

static bool is_in_lost_label(const struct store *store, const struct io *io)
{
    return store->node_size && io->offset >= store->node_size - LABEL_BYTES &&
           !store_holds(store, io->offset, io->length);
}

void node_request(struct roster *roster, struct batch *batch, unsigned index, struct io io)
{
    if (io_writes(io.kind) || io.kind == IO_RESERVE)
        trim_await(roster, index, &io);

    bool allowed = roster->writable || io.kind == IO_READ || io.kind == IO_CHECK;
    struct store *store = allowed ? roster_store(roster, index) : NULL;

    if (store && io.kind == IO_WRITE && is_in_lost_label(store, &io)) {
        store_release(store);
        return;
    }
    if (store && io_destroys(io.kind))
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

    lock_take(&roster->lock);
    struct store *current = node->store;
    if (!current || current != store) {
        lock_release(&roster->lock);
        return;
    }
    node->store = NULL;
    node->online = false;
    node->member.barred = note_departure(node);
    bool failed = node->failed = node->member.barred || (cause != -ENODEV && cause != -ENODATA);
    text_copy(node->cause, sizeof node->cause, describe_cause(cause));
    roster->version++;
    struct member member = node->member;
    lock_release(&roster->lock);

    store_dismiss(current);
    store_release(current);
    roster_announce(roster, failed ? "node-failed" : "node-missing", true, (int)member.id,
                    "node %u (%s) is out of the pool: %s%s", member.id, member.path,
                    describe_cause(cause),
                    member.barred ? "; it keeps failing, and stays out until `mendfs online`" : "");
}

void nodes_forgive(struct roster *roster, const struct node_set *nodes)
{
    lock_take(&roster->lock);
    for (unsigned i = 0; i < roster->count; i++) {
        struct node *node = &roster->nodes[i];
        if (!bitset_has(nodes->bits, i) || node->departures[0] != node->absent_since)
            continue;
        memmove(node->departures, node->departures + 1,
                (FLAP_LIMIT - 1) * sizeof *node->departures);
        node->departures[FLAP_LIMIT - 1] = 0;
        node->member.barred = false;
    }
    lock_release(&roster->lock);
}

void node_note_fault(struct roster *roster, unsigned index, enum fault fault, uint64_t count)
{
    lock_take(&roster->lock);
    roster->nodes[index].member.faults[fault] += count;
    lock_release(&roster->lock);
}

struct node_health node_health(struct roster *roster, unsigned index)
{
    const struct node *node = &roster->nodes[index];

    lock_take(&roster->lock);
    struct node_health health = {.failed = node->failed,
                                 .lagging = node->online && slowness_is_notable(roster, node),
                                 .bytes_read = node->bytes_read,
                                 .bytes_written = node->bytes_written,
                                 .requests = node->requests,
                                 .busy_time = node->busy_time,
                                 .latency = node->latency};
    memcpy(health.cause, node->cause, sizeof health.cause);
    lock_release(&roster->lock);
    return health;
}

static void note_success(struct node *node, const struct io *io, uint64_t latency)
{
    if (io->kind == IO_READ) {
        node->bytes_read += io->length;
        node->errors_in_a_row = 0;
        slowness_note_read(node, latency);
    } else if (io_writes(io->kind)) {
        node->bytes_written += io->length;
    } else {
        return;
    }
    node->requests++;
    node->busy_time += latency;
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
    case IO_TRIM:
        return result == -ETIMEDOUT || result == -ENODEV;
    case IO_WRITE:
    case IO_HELD:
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

static _Thread_local uint64_t wire_bytes;

uint64_t nodes_wire_bytes(void)
{
    return wire_bytes;
}

void nodes_add_wire_bytes(uint64_t bytes)
{
    wire_bytes += bytes;
}

static void account(struct roster *roster, const struct batch *batch, size_t i,
                    enum patience patience)
{
    const struct io *io = batch_io(batch, i);
    struct store *store = batch_store(batch, i);
    struct node *node = &roster->nodes[request_node(batch, i)];
    int result = diagnose(store, batch_result(batch, i));
    bool fatal = false;

    if (store && store->shared && result == 0 && (io->kind == IO_READ || io->kind == IO_WRITE))
        wire_bytes += io->length;
    lock_take(&roster->lock);
    if (!store || node->store != store) {
        /* Its fate is settled already. */
    } else if (result == 0) {
        note_success(node, io, batch_latency(batch, i));
    } else if (result == -EINPROGRESS && patience == IMPATIENT) {
        if (io->kind == IO_READ)
            slowness_note(node);
    } else {
        result = result == -EINPROGRESS ? -ETIMEDOUT : result;
        fatal = note_error(node, io, result);
    }
    lock_release(&roster->lock);

    if (fatal)
        node_fail(roster, request_node(batch, i), store, result);
}

static int run(struct roster *roster, struct batch *batch, enum patience patience)
{
    if (patience == PATIENT)
        return batch_run(batch, roster->deadline);
    if (batch_count(batch) && batch_io(batch, 0)->kind == IO_CHECK)
        return batch_try(batch, CHECK_PATIENCE);
    return slowness_run_reads(roster, batch);
}

int nodes_run(struct roster *roster, struct batch *batch, enum patience patience)
{
    int result = run(roster, batch, patience);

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
