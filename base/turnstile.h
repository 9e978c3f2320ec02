/*
 * Keeps threads from starving on a mutex. A mutex goes back to a thread that takes it in a loop,
 * long before a waiter has woken. That is what makes it fast, so nothing changes until a waiter has
 * run out of patience. Everybody then queues at the turnstile.
 */
#pragma once

#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

struct turnstile {
    pthread_mutex_t next; /* whoever has this is the next to have the mutex */
    atomic_uint starving;
};

void turnstile_init(struct turnstile *turnstile);

/* As lock_until(). The mutex is unlocked as usual. */
bool turnstile_lock(struct turnstile *turnstile, pthread_mutex_t *mutex, uint64_t deadline);
