/*
 * Waking a sleeping thread costs more than most requests do. So one thread at a time, the
 * *listener*, takes requests, and after each it keeps asking for a moment before it sleeps. While a
 * single program is at work, the listener serves it alone. It hands its post to another thread
 * before a request that is likely to wait while others come in. If any other request takes long,
 * the *deputy* notices and takes over, so that nothing waits behind it.
 */
#include "fs/fuse/loop.h"

#include <linux/fuse.h>
#include <poll.h>
#include <sched.h>
#include <stdatomic.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/array.h"
#include "base/clock.h"
#include "base/util.h"

#define MOST_WORKERS 64
#define SPIN (MILLISECOND / 20)
#define DEPUTY_PATIENCE MILLISECOND
#define CROWD_MEMORY (20 * MILLISECOND)
#define LARGE_READ (256 * KIB)

enum post {
    POST_VACANT,
    POST_ASLEEP,
    POST_LISTENING,
    POST_SERVING,
};

struct loop {
    struct fuse_session *session;
    int stop_signal;
    atomic_bool stopping;

    pthread_mutex_t lock;
    pthread_cond_t vacancy, deputy_call;
    enum post post;
    uint64_t turn; /* rises with each request, and each change of listener */
    bool has_deputy, deputy_asleep;
    unsigned idle, count;
    pthread_t workers[MOST_WORKERS];

    uint32_t last_caller;
    uint64_t crowded_until; /* several programs have been reading or writing */
};

static void *work(void *argument);

/* With the lock held, as for the next three. Makes sure that a thread is ready to be deputy. */
static void call_reserve(struct loop *loop)
{
    if (loop->idle)
        pthread_cond_signal(&loop->vacancy);
    else if (loop->count < MOST_WORKERS && !loop->stopping &&
             pthread_create(&loop->workers[loop->count], NULL, work, loop) == 0)
        loop->count++;
}

static void stand_by(struct loop *loop)
{
    loop->has_deputy = true;
    while (!loop->stopping && loop->post != POST_VACANT) {
        uint64_t turn = loop->turn;
        loop->deputy_asleep = loop->post == POST_ASLEEP;
        uint64_t deadline = loop->deputy_asleep ? NEVER : clock_now() + DEPUTY_PATIENCE;
        if (!wait_until(&loop->deputy_call, &loop->lock, deadline) && loop->post == POST_SERVING &&
            loop->turn == turn)
            loop->post = POST_VACANT;
    }
    loop->has_deputy = loop->deputy_asleep = false;
}

/* False once the loop is stopping. */
static bool take_post(struct loop *loop)
{
    while (!loop->stopping && loop->post != POST_VACANT) {
        if (!loop->has_deputy) {
            stand_by(loop);
            continue;
        }
        loop->idle++;
        pthread_cond_wait(&loop->vacancy, &loop->lock);
        loop->idle--;
    }
    loop->post = POST_LISTENING;
    loop->turn++;
    return !loop->stopping;
}

static bool wants_company(struct loop *loop, const struct fuse_buf *request)
{
    const struct fuse_in_header *header = request->mem;
    const struct fuse_read_in *read = (const struct fuse_read_in *)(header + 1);
    bool waits = header->opcode == FUSE_READ || header->opcode == FUSE_FSYNC ||
                 (header->opcode == FUSE_WRITE && header->len >= LARGE_READ);
    if (!waits)
        return false;

    uint64_t now = clock_now();
    if (header->pid != loop->last_caller)
        loop->crowded_until = now + CROWD_MEMORY;
    loop->last_caller = header->pid;
    return now < loop->crowded_until || (header->opcode == FUSE_READ && read->flags & O_DIRECT &&
                                         !(read->read_flags & FUSE_READ_LOCKOWNER));
}

static void set_post(struct loop *loop, enum post post)
{
    pthread_mutex_lock(&loop->lock);
    loop->post = post;
    pthread_mutex_unlock(&loop->lock);
}

/* False once the loop is stopping, or the filesystem is gone. */
static bool receive(struct loop *loop, struct fuse_buf *request)
{
    struct pollfd watched[] = {{.fd = fuse_session_fd(loop->session), .events = POLLIN},
                               {.fd = loop->stop_signal, .events = POLLIN}};

    for (uint64_t sleep_at = clock_now() + SPIN; !loop->stopping;) {
        int result = fuse_session_receive_buf(loop->session, request);
        if (result >= 0 || fuse_session_exited(loop->session))
            return result > 0;
        if (result != -EAGAIN && result != -EINTR) {
            clock_sleep(MILLISECOND);
        } else if (clock_now() < sleep_at) {
            sched_yield();
        } else {
            set_post(loop, POST_ASLEEP);
            poll(watched, LENGTH(watched), -1);
        }
    }
    return false;
}

/* Serves a request. Returns whether this thread is still the listener. */
static bool serve(struct loop *loop, struct fuse_buf *request)
{
    pthread_mutex_lock(&loop->lock);
    bool leaves = wants_company(loop, request);
    uint64_t turn = ++loop->turn;
    loop->post = leaves ? POST_VACANT : POST_SERVING;
    if (!loop->has_deputy)
        call_reserve(loop);
    else if (leaves || loop->deputy_asleep)
        pthread_cond_signal(&loop->deputy_call);
    pthread_mutex_unlock(&loop->lock);

    fuse_session_process_buf(loop->session, request);

    pthread_mutex_lock(&loop->lock);
    bool stays = loop->turn == turn;
    if (stays)
        loop->post = POST_LISTENING;
    else
        stays = take_post(loop);
    pthread_mutex_unlock(&loop->lock);
    return stays;
}

static void *work(void *argument)
{
    struct loop *loop = argument;
    struct fuse_buf request = {0};

    pthread_setname_np(pthread_self(), "mendfs-serve");
    pthread_mutex_lock(&loop->lock);
    bool listening = take_post(loop);
    pthread_mutex_unlock(&loop->lock);

    while (listening && receive(loop, &request))
        listening = serve(loop, &request);
    free(request.mem);
    return NULL;
}

int loop_start(struct fuse_session *session, struct loop **out)
{
    int device = fuse_session_fd(session);
    struct loop *loop = calloc(1, sizeof *loop);
    if (!loop)
        return -ENOMEM;

    loop->session = session;
    loop->stop_signal = eventfd(0, EFD_CLOEXEC);
    pthread_mutex_init(&loop->lock, NULL);
    pthread_cond_init(&loop->vacancy, NULL);
    pthread_cond_init(&loop->deputy_call, NULL);

    pthread_mutex_lock(&loop->lock);
    if (loop->stop_signal >= 0 && fcntl(device, F_SETFL, fcntl(device, F_GETFL) | O_NONBLOCK) == 0)
        call_reserve(loop);
    bool started = loop->count > 0;
    pthread_mutex_unlock(&loop->lock);

    if (started)
        *out = loop;
    else
        loop_stop(loop);
    return started ? 0 : -EAGAIN;
}

void loop_stop(struct loop *loop)
{
    pthread_mutex_lock(&loop->lock);
    loop->stopping = true;
    pthread_cond_broadcast(&loop->vacancy);
    pthread_cond_broadcast(&loop->deputy_call);
    pthread_mutex_unlock(&loop->lock);

    eventfd_write(loop->stop_signal, 1);
    for (unsigned i = 0; i < loop->count; i++)
        pthread_join(loop->workers[i], NULL);
    close(loop->stop_signal);
    free(loop);
}
