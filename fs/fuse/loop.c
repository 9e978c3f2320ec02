/*
 * Idle workers sleep in one epoll set, and each request wakes one of them. But waking a thread
 * costs more than most requests do. So while a single program is at work, one worker goes *solo*:
 * it takes the device out of the set, and after each request keeps asking for the next for a
 * moment. That takes a processor to spare.
 *
 * A solo ends at once when its request has to wait for a page of the catalog. A timer ticks while
 * requests come in. It ends a solo whose request takes long for any other reason, so that nothing
 * waits behind that, and it picks up any request whose wake-up was merged with another's.
 */
#include "fs/fuse/loop.h"

#include <errno.h>
#include <linux/fuse.h>
#include <poll.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/timerfd.h>
#include <unistd.h>

#include "base/background.h"
#include "base/clock.h"
#include "base/lock.h"
#include "base/util.h"

#define MOST_WORKERS 64
#define SPIN (MILLISECOND / 10)
#define TICK (2 * MILLISECOND)
#define CROWD_MEMORY (20 * MILLISECOND)
#define CONTENTION_SAMPLE (100 * MILLISECOND)
#define CONTENTION_MEMORY (2 * SECOND)
#define LARGE_READ (256 * KIB)

struct worker {
    struct loop *loop;
    pthread_t thread;
    struct fuse_buf request;
    atomic_uint turn; /* odd from before it asks for a request until that is served */
};

struct loop {
    struct fuse_session *session;
    int device, epoll, timer, stop_signal;
    atomic_bool stopping;

    struct lock lock; /* for all that follows */
    struct worker *_Atomic soloist;
    uint64_t taken, taken_at_tick; /* requests */
    bool ticking;
    bool deaf; /* the device could not be put back in the set, so only ticks find requests */
    uint32_t last_caller;
    uint64_t crowded_until, contended_until;
    uint64_t sample_start, lost; /* how long soloists have been without a processor since then */
    unsigned busy, count;
    struct worker workers[MOST_WORKERS];
};

static void *work(void *argument);

static int watch(const struct loop *loop, int operation, int fd, uint32_t events)
{
    struct epoll_event event = {.events = events, .data.fd = fd};
    return epoll_ctl(loop->epoll, operation, fd, &event);
}

static void add_worker(struct loop *loop)
{
    if (loop->count == MOST_WORKERS || loop->stopping)
        return;

    struct worker *worker = &loop->workers[loop->count];
    worker->loop = loop;
    loop->count += pthread_create(&worker->thread, NULL, work, worker) == 0;
}

static void set_soloist(struct loop *loop, struct worker *worker)
{
    /* Even with no events asked for, the device would wake a sleeper at each request. */
    if (!loop->soloist != !worker)
        loop->deaf = watch(loop, worker ? EPOLL_CTL_DEL : EPOLL_CTL_ADD, loop->device,
                           EPOLLET | EPOLLIN) < 0 &&
                     !worker;
    loop->soloist = worker;
}

static void set_ticking(struct loop *loop, bool ticking)
{
    struct timespec period = {.tv_nsec = ticking ? TICK : 0};

    if (loop->ticking != ticking)
        timerfd_settime(loop->timer, 0, &(struct itimerspec){period, period}, NULL);
    loop->ticking = ticking;
}

static void tick(struct loop *loop)
{
    uint64_t count;
    if (read(loop->timer, &count, sizeof count) < 0)
        return;

    lock_take(&loop->lock);
    if (loop->taken == loop->taken_at_tick) {
        set_soloist(loop, NULL);
        set_ticking(loop, loop->deaf);
    }
    loop->taken_at_tick = loop->taken;
    lock_release(&loop->lock);
}

/* Whether requests that wait for disks are coming in side by side. */
static bool is_crowded(struct loop *loop, const struct fuse_in_header *header)
{
    const struct fuse_read_in *read = (const struct fuse_read_in *)(header + 1);
    const struct fuse_write_in *write = (const struct fuse_write_in *)(header + 1);
    uint64_t now = clock_now();

    if (header->opcode == FUSE_WRITE)
        return write->flags & O_DIRECT && write->flags & O_DSYNC;
    if (header->opcode == FUSE_READ || header->opcode == FUSE_FSYNC) {
        if (header->pid != loop->last_caller ||
            (header->opcode == FUSE_READ && (read->size >= LARGE_READ || read->flags & O_DIRECT)))
            loop->crowded_until = now + CROWD_MEMORY;
        loop->last_caller = header->pid;
        return now < loop->crowded_until;
    }
    return false;
}

static void serve(struct worker *worker)
{
    struct loop *loop = worker->loop;

    lock_take(&loop->lock);
    bool crowded = is_crowded(loop, worker->request.mem) || clock_now() < loop->contended_until;
    if (crowded)
        set_soloist(loop, NULL);
    set_ticking(loop, true);
    loop->taken++;
    if (++loop->busy == loop->count)
        add_worker(loop);
    lock_release(&loop->lock);

    fuse_session_process_buf(loop->session, &worker->request);

    lock_take(&loop->lock);
    if (--loop->busy == 0 && !crowded && !loop->soloist) {
        set_soloist(loop, worker);
        set_ticking(loop, true);
    }
    lock_release(&loop->lock);
}

static void end_solo(void *argument)
{
    struct worker *worker = argument;
    struct loop *loop = worker->loop;

    lock_take(&loop->lock);
    if (loop->soloist == worker)
        set_soloist(loop, NULL);
    lock_release(&loop->lock);
}

/*
 * A program that never sleeps takes a yield for a whole time slice, and the next request waits for
 * that, where a sleeping worker would be woken at once. So there are no solos for a while, once
 * such waits take most of the time. Our own background work seldom goes that far.
 */
static void yield(struct loop *loop)
{
    uint64_t before = clock_now();
    sched_yield();
    uint64_t now = clock_now();
    if (now - before < MILLISECOND)
        return;

    lock_take(&loop->lock);
    if (before > loop->sample_start + CONTENTION_SAMPLE) {
        loop->sample_start = before;
        loop->lost = 0;
    }
    loop->lost += now - before;
    if (loop->lost > CONTENTION_SAMPLE * 2 / 3)
        loop->contended_until = now + CONTENTION_MEMORY;
    lock_release(&loop->lock);
}

/* Returns when it is worth asking the device again. */
static void await_request(struct worker *worker)
{
    struct loop *loop = worker->loop;
    struct epoll_event event = {.data.fd = -1};

    end_solo(worker);
    do {
        if (epoll_wait(loop->epoll, &event, 1, -1) == 1 && event.data.fd == loop->timer)
            tick(loop);
    } while (loop->soloist && event.data.fd != loop->stop_signal);
}

static void *work(void *argument)
{
    struct worker *worker = argument;
    struct loop *loop = worker->loop;
    uint64_t spin_until = 0;

    pthread_setname_np(pthread_self(), "mendfs-serve");
    thread_set_wait_hook(end_solo, worker);
    while (!loop->stopping) {
        worker->turn++;
        int result = fuse_session_receive_buf(loop->session, &worker->request);
        if (result > 0)
            serve(worker);
        worker->turn++;

        if (result == 0)
            break;
        if (result > 0) {
            spin_until = clock_now() + SPIN;
        } else if (result != -EAGAIN && result != -EINTR) {
            clock_sleep(MILLISECOND);
        } else if (loop->soloist == worker && clock_now() < spin_until) {
            yield(loop);
        } else {
            await_request(worker);
        }
    }
    eventfd_write(loop->stop_signal, 1);
    free(worker->request.mem);
    return NULL;
}

int loop_start(struct fuse_session *session, struct loop **out)
{
    struct loop *loop = calloc(1, sizeof *loop);
    if (!loop)
        return -ENOMEM;

    loop->session = session;
    loop->device = fuse_session_fd(session);
    loop->epoll = epoll_create1(EPOLL_CLOEXEC);
    loop->timer = timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC | TFD_NONBLOCK);
    loop->stop_signal = eventfd(0, EFD_CLOEXEC);
    lock_init(&loop->lock, LOCK_LOOP);

    lock_take(&loop->lock);
    if (fcntl(loop->device, F_SETFL, fcntl(loop->device, F_GETFL) | O_NONBLOCK) == 0 &&
        watch(loop, EPOLL_CTL_ADD, loop->device, EPOLLET | EPOLLIN) == 0 &&
        watch(loop, EPOLL_CTL_ADD, loop->timer, EPOLLET | EPOLLIN) == 0 &&
        watch(loop, EPOLL_CTL_ADD, loop->stop_signal, EPOLLIN) == 0)
        add_worker(loop);
    bool started = loop->count > 0;
    lock_release(&loop->lock);

    if (started)
        *out = loop;
    else
        loop_stop(loop);
    return started ? 0 : -EAGAIN;
}

int loop_end_signal(const struct loop *loop)
{
    return loop->stop_signal;
}

bool device_is_connected(int device)
{
    return poll(&(struct pollfd){.fd = device}, 1, 0) <= 0;
}

void loop_await_requests(struct loop *loop)
{
    for (const struct worker *worker = loop->workers; worker < loop->workers + MOST_WORKERS;
         worker++)
        for (unsigned turn = worker->turn; turn % 2 && worker->turn == turn;)
            clock_sleep(MILLISECOND / 10);
}

void loop_stop(struct loop *loop)
{
    lock_take(&loop->lock);
    loop->stopping = true;
    lock_release(&loop->lock);

    eventfd_write(loop->stop_signal, 1);
    for (unsigned i = 0; i < loop->count; i++)
        pthread_join(loop->workers[i].thread, NULL);
    close(loop->stop_signal);
    close(loop->timer);
    close(loop->epoll);
    free(loop);
}
