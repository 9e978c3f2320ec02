/*
 * Threads: a process-wide set that runs short jobs, and long-lived ones that sleep between rounds.
 */
#pragma once

#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

#include "base/lock.h"

/* The caller provides the storage, which must last until `run` is called. */
struct job {
    void (*run)(void *argument);
    void *argument;
    struct job *next;
};

/*
 * Runs the job on another thread. A job that blocks for ever holds up no other. If no thread can
 * be started, the job runs in the caller.
 */
void background_run(struct job *job);

/*
 * A thread that others count on to be quick can have a hook called whenever it announces a wait for
 * a disk. It does that with no lock held that forbids such waits.
 */
void thread_set_wait_hook(void (*hook)(void *context), void *context);
void thread_announce_wait(void);

/* A thread that calls `round` over and over. `round` returns how long to sleep, or NEVER. */
struct service {
    uint64_t (*round)(void *argument);
    void *argument;
    pthread_t thread;
    struct lock lock;
    pthread_cond_t wake;
    bool started, woken;
    atomic_bool stopping;
};

/* A zeroed service may be woken and stopped without having been started. */
int service_start(struct service *service, const char *name, uint64_t (*round)(void *),
                  void *argument);
void service_wake(struct service *service);

/* For use inside a round: sleeps unless or until the service is told to stop. */
void service_rest(struct service *service, uint64_t duration);

/* Waits for the current round, which should watch `stopping`. */
void service_stop(struct service *service);
