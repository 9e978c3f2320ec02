#include "backend/node/batch.h"

#include <errno.h>
#include <stdlib.h>

#include "backend/node/ring.h"
#include "base/array.h"
#include "base/clock.h"
#include "base/lock.h"

#define LARGEST_UNSPLIT (512 * KIB) /* 128 pages: what most devices take at once */

/* In flight from one batch to one store. Whoever comes next waits for no more seeks than these. */
#define MOST_WRITES 8

/* The requests of one batch to one store. */
struct lane {
    struct store *store;
    struct store_wait wait; /* in the store's line while any request is active */
    unsigned active;        /* under the batch's lock */
    struct entry *unstarted, *last;
    struct lane *next;
};

struct entry {
    struct store_request request; /* first, so that `done` finds the entry */
    struct io io;
    struct batch *batch;
    struct store *store;
    struct lane *lane;
    struct entry *next;   /* in the lane */
    struct lane own_lane; /* used by the first entry of each store */
    int result;           /* under the batch's lock */
    int reported;         /* what the caller sees */
    bool started, abandoned;
    uint64_t latency;
};

/* Its times are by clock_running(). */
struct batch {
    ARRAY(struct entry) entries;
    struct lane *lanes;
    bool incomplete, ignores_leases;
    struct io_uring *ring;
    uint64_t started;
    struct job aftermath;

    struct lock lock;
    pthread_cond_t changed;
    size_t active, unstarted;
    bool has_news; /* for the thread that waits */
    uint64_t last_progress;
};

struct batch *batch_new(void)
{
    struct batch *batch = calloc(1, sizeof *batch);
    if (batch) {
        lock_init(&batch->lock, LOCK_BATCH);
        pthread_cond_init(&batch->changed, NULL);
    }
    return batch;
}

void batch_ignore_leases(struct batch *batch)
{
    if (batch)
        batch->ignores_leases = true;
}

static void complete(struct store_request *request, int result)
{
    struct entry *entry = (struct entry *)request;
    struct batch *batch = entry->batch;

    store_note_end(entry->store, entry->io.kind, entry->io.length);
    lock_take(&batch->lock);
    entry->result = result;
    if (--entry->lane->active)
        store_note_progress(entry->store, &entry->lane->wait);
    else
        store_leave_line(entry->store, &entry->lane->wait);
    batch->last_progress = clock_running();
    if (entry->abandoned)
        entry->store->abandoned--;
    else if (entry->reported != -EINPROGRESS)
        entry->latency = batch->last_progress - batch->started;
    if (--batch->active == 0 || batch->unstarted) {
        batch->has_news = true;
        pthread_cond_signal(&batch->changed);
    }
    lock_release(&batch->lock);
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

        /* The store may be able to make room on its host. */
        if ((moved == -ENOSPC || moved == -EDQUOT) && !entry->store->block) {
            complete(request, entry->store->ops->perform(entry->store, request));
            continue;
        }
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

/* Returns within a GLANCE, or sooner if there may be something to do. */
static void await_news(struct batch *batch)
{
    if (batch->ring) {
        struct __kernel_timespec timeout = {.tv_nsec = GLANCE};
        struct io_uring_cqe *cqe;
        io_uring_submit_and_wait_timeout(batch->ring, &cqe, 1, &timeout, NULL);
        ring_reap(batch);
        return;
    }
    lock_take(&batch->lock);
    if (!batch->has_news)
        lock_wait_until(&batch->changed, &batch->lock, clock_now() + GLANCE);
    batch->has_news = false;
    lock_release(&batch->lock);
}

/* With the lock held. */
static bool may_start(const struct batch *batch, const struct lane *lane)
{
    enum io_kind kind = lane->unstarted->io.kind;

    if (!io_destroys(kind))
        return true;
    if (lane->active >= MOST_WRITES || lane->store->dismissed)
        return false;
    return batch->ignores_leases || clock_uptime() < lane->store->writable_until;
}

/* The lane's next request, now counted as active, or NULL. */
static struct entry *take_next(struct batch *batch, struct lane *lane)
{
    struct entry *entry = NULL;

    lock_take(&batch->lock);
    if (lane->unstarted && may_start(batch, lane)) {
        entry = lane->unstarted;
        entry->started = true;
        lane->unstarted = entry->next;
        batch->unstarted--;
        batch->active++;
        if (lane->active++ == 0)
            store_join_line(lane->store, &lane->wait);
    }
    lock_release(&batch->lock);
    return entry;
}

static void start_requests(struct batch *batch)
{
    for (struct lane *lane = batch->lanes; lane; lane = lane->next) {
        for (struct entry *entry; lane->unstarted && (entry = take_next(batch, lane));) {
            store_note_start(entry->store, entry->io.kind, entry->io.length);
            if (batch->ring)
                ring_queue(batch, entry);
            else
                store_submit(entry->store, &entry->request);
        }
    }
}

static bool suits_ring(const struct entry *entry)
{
    return entry->store->ops->locate && (entry->io.kind == IO_READ || entry->io.kind == IO_WRITE);
}

static void join_lane(struct batch *batch, struct entry *entry)
{
    struct lane **link = &batch->lanes;

    while (*link && (*link)->store != entry->store)
        link = &(*link)->next;
    if (*link) {
        (*link)->last->next = entry;
    } else {
        entry->own_lane = (struct lane){.store = entry->store, .unstarted = entry};
        *link = &entry->own_lane;
    }
    entry->lane = *link;
    entry->lane->last = entry;
    batch->unstarted++;
}

/* When to stop waiting for a batch that has not ended. */
struct terms {
    uint64_t standstill; /* once nothing has ended for this long */
    uint64_t least;      /* or after this long, */
    batch_judge *judge;  /* if there is one, and it gives up on all stores that are left */
    void *context;
};

static bool is_awaited(struct batch *batch, const struct lane *lane)
{
    lock_take(&batch->lock);
    bool awaited = lane->active || lane->unstarted;
    lock_release(&batch->lock);
    return awaited;
}

static bool is_over(struct batch *batch, const struct terms *terms)
{
    lock_take(&batch->lock);
    bool ended = batch->active + batch->unstarted == 0;
    uint64_t last_progress = batch->last_progress;
    lock_release(&batch->lock);
    if (ended)
        return true;

    uint64_t now = clock_running();
    if (now - last_progress >= terms->standstill)
        return true;
    if (!terms->judge || now - batch->started < terms->least)
        return false;
    for (const struct lane *lane = batch->lanes; lane; lane = lane->next)
        if (is_awaited(batch, lane) && !terms->judge(terms->context, lane->store))
            return false;
    return true;
}

static int run(struct batch *batch, struct terms terms)
{
    assert_may_wait_for_nodes();
    if (!batch || batch->incomplete)
        return -ENOMEM;

    struct entry *entries = batch->entries.items;
    bool local = true;
    for (size_t i = 0; i < batch->entries.count; i++) {
        if (entries[i].store) {
            join_lane(batch, &entries[i]);
            local &= suits_ring(&entries[i]);
        }
    }
    batch->ring = local && batch->lanes ? ring_borrow() : NULL;
    batch->started = batch->last_progress = clock_running();

    for (start_requests(batch); !is_over(batch, &terms); start_requests(batch))
        await_news(batch);

    if (batch->ring && io_uring_sq_ready(batch->ring))
        io_uring_submit(batch->ring);

    lock_take(&batch->lock);
    batch->unstarted = 0;
    for (size_t i = 0; i < batch->entries.count; i++)
        entries[i].reported = entries[i].result;
    lock_release(&batch->lock);
    return 0;
}

static bool is_overdue(void *patience, struct store *store)
{
    return store_is_overdue(store, *(uint64_t *)patience);
}

int batch_run(struct batch *batch, uint64_t patience)
{
    return batch_run_until(batch, 0, is_overdue, &patience);
}

int batch_try(struct batch *batch, uint64_t patience)
{
    return run(batch, (struct terms){.standstill = patience});
}

int batch_run_until(struct batch *batch, uint64_t least, batch_judge *judge, void *context)
{
    return run(batch, (struct terms){NEVER, least, judge, context});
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

    while (!is_over(batch, &(struct terms){.standstill = NEVER}))
        await_news(batch);
    if (batch->ring)
        ring_return(batch->ring);
    for (size_t i = 0; i < batch->entries.count; i++)
        release_entry(&batch->entries.items[i]);
    pthread_cond_destroy(&batch->changed);
    lock_destroy(&batch->lock);
    free(batch->entries.items);
    free(batch);
}

void batch_free(struct batch *batch)
{
    if (!batch)
        return;

    lock_take(&batch->lock);
    bool busy = batch->active > 0;
    for (size_t i = 0; busy && i < batch->entries.count; i++) {
        struct entry *entry = &batch->entries.items[i];
        entry->abandoned = entry->started && entry->result == -EINPROGRESS;
        if (entry->abandoned)
            entry->store->abandoned++;
        else
            release_entry(entry);
    }
    lock_release(&batch->lock);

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
