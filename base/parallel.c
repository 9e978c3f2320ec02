#include "base/parallel.h"

#include <sched.h>

#include "base/background.h"
#include "base/util.h"

struct loop {
    void (*work)(void *context, size_t index);
    void *context;
    size_t count;
    atomic_size_t next;

    struct lock lock;
    pthread_cond_t finished;
    unsigned helpers;
};

unsigned parallel_workers(void)
{
    cpu_set_t set;

    /* It fails only if there are too many for the set. */
    if (sched_getaffinity(0, sizeof set, &set) < 0)
        return MOST_WORKERS;
    return clamp(CPU_COUNT(&set), 1, MOST_WORKERS);
}

static void take_turns(struct loop *loop)
{
    for (size_t index; (index = loop->next++) < loop->count;)
        loop->work(loop->context, index);
}

static void help(void *argument)
{
    struct loop *loop = argument;

    take_turns(loop);
    lock_take(&loop->lock);
    loop->helpers--;
    pthread_cond_signal(&loop->finished);
    lock_release(&loop->lock);
}

static void run_loop(unsigned workers, size_t count, void (*work)(void *context, size_t index),
                     void *context)
{
    struct job jobs[MOST_WORKERS - 1];
    unsigned helpers = excess(MIN(count, workers), 1);
    struct loop loop = {.work = work,
                        .context = context,
                        .count = count,
                        .lock = LOCK_INITIALIZER(LOCK_HELPERS),
                        .finished = PTHREAD_COND_INITIALIZER,
                        .helpers = helpers};

    for (unsigned i = 0; i < helpers; i++) {
        jobs[i] = (struct job){.run = help, .argument = &loop};
        background_run(&jobs[i]);
    }
    take_turns(&loop);

    lock_take(&loop.lock);
    while (loop.helpers)
        lock_wait(&loop.finished, &loop.lock);
    lock_release(&loop.lock);
}

void parallel_for(size_t count, void (*work)(void *context, size_t index), void *context)
{
    run_loop(parallel_workers(), count, work, context);
}

void parallel_each(unsigned count, void (*work)(void *context, size_t index), void *context)
{
    run_loop(MOST_WORKERS, count, work, context);
}
