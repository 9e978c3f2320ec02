#include "base/background.h"

#include <signal.h>

#include "base/clock.h"
#include "base/lock.h"

#define IDLE_LIFETIME (10 * SECOND)

static struct {
    struct lock lock;
    pthread_cond_t wake;
    struct job *waiting;
    unsigned idle; /* threads asleep, less the jobs waiting for them */
} crew = {.lock = LOCK_INITIALIZER(LOCK_CREW), .wake = PTHREAD_COND_INITIALIZER};

/* Signals are left to the main thread. */
static int start_thread(pthread_t *thread, const char *name, void *(*main)(void *), void *argument)
{
    sigset_t all, old;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, &old);
    int result = -pthread_create(thread, NULL, main, argument);
    pthread_sigmask(SIG_SETMASK, &old, NULL);
    if (result == 0)
        pthread_setname_np(*thread, name);
    return result;
}

static struct job *await_job(void)
{
    uint64_t deadline = clock_now() + IDLE_LIFETIME;

    lock_take(&crew.lock);
    crew.idle++;
    while (!crew.waiting && lock_wait_until(&crew.wake, &crew.lock, deadline))
        ;
    struct job *job = crew.waiting;
    if (job)
        crew.waiting = job->next;
    else
        crew.idle--;
    lock_release(&crew.lock);
    return job;
}

static void *run_jobs(void *first)
{
    for (struct job *job = first; job; job = await_job())
        job->run(job->argument);
    return NULL;
}

void background_run(struct job *job)
{
    lock_take(&crew.lock);
    bool taken = crew.idle > 0;
    if (taken) {
        crew.idle--;
        job->next = crew.waiting;
        crew.waiting = job;
    }
    lock_release(&crew.lock);

    pthread_t thread;
    if (taken)
        pthread_cond_signal(&crew.wake);
    else if (start_thread(&thread, "mendfs-job", run_jobs, job) == 0)
        pthread_detach(thread);
    else
        job->run(job->argument);
}

static _Thread_local struct job wait_hook;

void thread_set_wait_hook(void (*hook)(void *context), void *context)
{
    wait_hook = (struct job){.run = hook, .argument = context};
}

void thread_announce_wait(void)
{
    assert_may_wait_for_nodes();
    if (wait_hook.run)
        wait_hook.run(wait_hook.argument);
}

static void *run_service(void *argument)
{
    struct service *service = argument;

    while (!service->stopping) {
        uint64_t sleep = service->round(service->argument);
        uint64_t deadline = sleep == NEVER ? NEVER : clock_now() + sleep;

        lock_take(&service->lock);
        while (sleep && !service->woken && !service->stopping &&
               lock_wait_until(&service->wake, &service->lock, deadline))
            ;
        service->woken = false;
        lock_release(&service->lock);
    }
    return NULL;
}

int service_start(struct service *service, const char *name, uint64_t (*round)(void *),
                  void *argument)
{
    service->round = round;
    service->argument = argument;
    service->stopping = false;
    int result = start_thread(&service->thread, name, run_service, service);
    service->started = result == 0;
    return result;
}

void service_wake(struct service *service)
{
    lock_take(&service->lock);
    service->woken = true;
    pthread_cond_broadcast(&service->wake);
    lock_release(&service->lock);
}

void service_rest(struct service *service, uint64_t duration)
{
    uint64_t deadline = clock_now() + duration;

    lock_take(&service->lock);
    while (duration && !service->stopping &&
           lock_wait_until(&service->wake, &service->lock, deadline))
        ;
    lock_release(&service->lock);
}

void service_stop(struct service *service)
{
    service->stopping = true;
    service_wake(service);
    if (service->started)
        pthread_join(service->thread, NULL);
    service->started = false;
}
