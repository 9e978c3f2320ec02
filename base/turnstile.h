/*
 * Keeps threads from starving on a mutex. A mutex goes back to a thread that takes it in a loop,
 * long before a waiter has woken. That is what makes it fast, so nothing changes until a waiter has
 * run out of patience. Everybody then queues at the turnstile.
 */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

#include "base/lock.h"

struct turnstile {
    struct lock next; /* whoever has this is the next to have the lock */
    atomic_uint starving;
};

void turnstile_init(struct turnstile *turnstile);

/* As lock_take_until(). The lock is released as usual. */
bool turnstile_lock(struct turnstile *turnstile, struct lock *lock, uint64_t deadline);
