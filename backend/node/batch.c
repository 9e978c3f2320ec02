#include "backend/node/batch.h"

#include <errno.h>
#include <stdlib.h>

#include "backend/node/ring.h"
#include "base/array.h"
#include "base/clock.h"

#define LARGEST_UNSPLIT (512 * KIB) /* 128 pages: what most devices take at once */

struct entry {
    struct store_request request; /* first, so that `done` finds the entry */
    struct io io;
    struct batch *batch;
    struct store *store;
    int result;   /* under the batch's lock */
    int reported; /* what the caller sees */
    bool abandoned;
    uint64_t latency;
};

struct batch {
    ARRAY(struct entry) entries;
    bool incomplete;
    struct io_uring *ring;
    uint64_t started;
    struct job aftermath;

    pthread_mutex_t lock;
    pthread_cond_t finished;
    size_t pending;
    uint64_t last_progress;
};

struct batch *batch_new(void)
{
    struct batch *batch = calloc(1, sizeof *batch);
    if (batch) {
        pthread_mutex_init(&batch->lock, NULL);
        pthread_cond_init(&batch->finished, NULL);
    }
    return batch;
}

static bool is_change(const struct entry *entry)
{
    return entry->io.kind != IO_READ && entry->io.kind != IO_CHECK;
}

static void complete(struct store_request *request, int result)
{
    struct entry *entry = (struct entry *)request;
    struct batch *batch = entry->batch;
    uint64_t now = clock_now();

    pthread_mutex_lock(&batch->lock);
    entry->result = result;
    if (is_change(entry)) {
        entry->store->changing_since = now;
        entry->store->changing--;
    }
    if (entry->abandoned) {
        entry->store->abandoned_since = now;
        entry->store->abandoned--;
    } else if (entry->reported != -EINPROGRESS) {
        entry->latency = now - batch->started;
    }
    batch->last_progress = now;
    if (--batch->pending == 0)
        pthread_cond_signal(&batch->finished);
    pthread_mutex_unlock(&batch->lock);
}

void batch_add(struct batch *batch, struct store *store, const struct io *io)
{
    if (!batch)
        return;
    if (array_reserve(&batch->entries, 1) < 0) {
        batch->incomplete = true;
        return;
    }
    batch->entries.items[batch->entries.count++] = (struct entry){
        .request = {io->kind, io->offset, io->length, io->data, .done = complete},
        .io = *io,
        .batch = batch,
        .store = store_hold(store),
        .result = store ? -EINPROGRESS : -ENODEV,
    };
    buffer_hold(io->buffer);
}

static void ring_reap(struct batch *batch);

static void ring_queue(struct batch *batch, struct entry *entry)
{
    /* The kernel may refuse for a moment, when short of room for completions. */
    struct io_uring_sqe *sqe;
    while (!(sqe = io_uring_get_sqe(batch->ring)))
        if (io_uring_submit(batch->ring) <= 0)
            ring_reap(batch);

    const struct store_request *request = &entry->request;
    uint64_t offset = request->offset;
    int fd = entry->store->ops->locate(entry->store, &offset);
    if (request->kind == IO_READ)
        io_uring_prep_read(sqe, fd, request->data, request->length, offset);
    else
        io_uring_prep_write(sqe, fd, request->data, request->length, offset);
    io_uring_sqe_set_data(sqe, entry);

    /*
     * io_uring first tries without blocking, which fails for a request that the device must split.
     * That try would pin the pages for nothing, and count against a cgroup's bandwidth as well.
     */
    if (request->length > LARGEST_UNSPLIT)
        io_uring_sqe_set_flags(sqe, IOSQE_ASYNC);
}

static void ring_reap(struct batch *batch)
{
    struct io_uring_cqe *cqe;

    while (io_uring_peek_cqe(batch->ring, &cqe) == 0) {
        struct entry *entry = io_uring_cqe_get_data(cqe);
        struct store_request *request = &entry->request;
        int moved = cqe->res == -EINTR || cqe->res == -EAGAIN ? 0 : cqe->res;
        bool ended = cqe->res == 0;
        io_uring_cqe_seen(batch->ring, cqe);

        if (moved < 0 || ended || (uint64_t)moved == request->length) {
            complete(request, ended ? -ENODATA : MIN(moved, 0));
            continue;
        }
        request->offset += moved;
        request->data += moved;
        request->length -= moved;
        ring_queue(batch, entry);
    }
}

static uint64_t deadline_of(const struct batch *batch, uint64_t patience)
{
    return patience == NEVER ? NEVER : batch->last_progress + patience;
}

static void ring_wait(struct batch *batch, uint64_t patience)
{
    while (batch->pending) {
        uint64_t left = MIN(excess(deadline_of(batch, patience), clock_now()), 60 * SECOND);
        struct __kernel_timespec timeout = {.tv_sec = left / SECOND, .tv_nsec = left % SECOND};
        struct io_uring_cqe *cqe;
        size_t before = batch->pending;

        io_uring_submit_and_wait_timeout(batch->ring, &cqe, 1, &timeout, NULL);
        ring_reap(batch);
        if (left == 0 && batch->pending == before)
            break;
    }
}

static void await(struct batch *batch, uint64_t patience)
{
    if (batch->ring) {
        ring_wait(batch, patience);
        return;
    }
    pthread_mutex_lock(&batch->lock);
    while (batch->pending && clock_now() < deadline_of(batch, patience))
        wait_until(&batch->finished, &batch->lock, deadline_of(batch, patience));
    pthread_mutex_unlock(&batch->lock);
}

static bool suits_ring(const struct entry *entry)
{
    return entry->store->ops->locate && (entry->io.kind == IO_READ || entry->io.kind == IO_WRITE);
}

int batch_run(struct batch *batch, uint64_t patience)
{
    if (!batch || batch->incomplete)
        return -ENOMEM;

    struct entry *entries = batch->entries.items;
    bool local = true;
    for (size_t i = 0; i < batch->entries.count; i++) {
        batch->pending += entries[i].store != NULL;
        local &= !entries[i].store || suits_ring(&entries[i]);
    }
    batch->ring = local && batch->pending ? ring_borrow() : NULL;
    batch->started = batch->last_progress = clock_now();

    for (size_t i = 0; i < batch->entries.count; i++) {
        if (entries[i].store && is_change(&entries[i])) {
            if (entries[i].store->changing == 0)
                entries[i].store->changing_since = batch->started;
            entries[i].store->changing++;
        }
        if (entries[i].store && batch->ring)
            ring_queue(batch, &entries[i]);
        else if (entries[i].store)
            store_submit(entries[i].store, &entries[i].request);
    }
    await(batch, patience);

    pthread_mutex_lock(&batch->lock);
    for (size_t i = 0; i < batch->entries.count; i++)
        entries[i].reported = entries[i].result;
    pthread_mutex_unlock(&batch->lock);
    return 0;
}

static void release_entry(struct entry *entry)
{
    store_release(entry->store);
    buffer_release(entry->io.buffer);
    entry->store = NULL;
    entry->io.buffer = NULL;
}

static void wait_and_destroy(void *argument)
{
    struct batch *batch = argument;

    await(batch, NEVER);
    if (batch->ring)
        ring_return(batch->ring);
    for (size_t i = 0; i < batch->entries.count; i++)
        release_entry(&batch->entries.items[i]);
    pthread_cond_destroy(&batch->finished);
    pthread_mutex_destroy(&batch->lock);
    free(batch->entries.items);
    free(batch);
}

void batch_free(struct batch *batch)
{
    if (!batch)
        return;

    pthread_mutex_lock(&batch->lock);
    bool busy = batch->pending > 0;
    for (size_t i = 0; busy && i < batch->entries.count; i++) {
        struct entry *entry = &batch->entries.items[i];
        entry->abandoned = entry->result == -EINPROGRESS;
        if (!entry->abandoned) {
            release_entry(entry);
        } else {
            if (entry->store->abandoned == 0)
                entry->store->abandoned_since = batch->started;
            entry->store->abandoned++;
        }
    }
    pthread_mutex_unlock(&batch->lock);

    batch->aftermath = (struct job){.run = wait_and_destroy, .argument = batch};
    if (busy)
        background_run(&batch->aftermath);
    else
        wait_and_destroy(batch);
}

size_t batch_count(const struct batch *batch)
{
    return batch ? batch->entries.count : 0;
}

const struct io *batch_io(const struct batch *batch, size_t index)
{
    return &batch->entries.items[index].io;
}

struct store *batch_store(const struct batch *batch, size_t index)
{
    return batch->entries.items[index].store;
}

int batch_result(const struct batch *batch, size_t index)
{
    return batch->entries.items[index].reported;
}

uint64_t batch_latency(const struct batch *batch, size_t index)
{
    return batch->entries.items[index].latency;
}

int batch_finish(struct batch *batch, uint64_t patience)
{
    int result = batch_run(batch, patience);

    for (size_t i = 0; result == 0 && i < batch_count(batch); i++)
        result = batch_result(batch, i);
    batch_free(batch);
    return result == -EINPROGRESS ? -ETIMEDOUT : result;
}
