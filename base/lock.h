/*
 * Mutexes that have a place in lock_order.h. With DEBUG_CHECKS, a thread that breaks the order
 * aborts the program, whether or not it would have deadlocked this time. Without, each of these is
 * the plain pthread call. A lock is released by the thread that took it.
 */
#pragma once

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

#include "base/debug.h"
#include "base/lock_order.h"

struct lock {
    pthread_mutex_t mutex;
    enum lock_rank rank;
};

#define LOCK_INITIALIZER(rank)          \
    {                                   \
        PTHREAD_MUTEX_INITIALIZER, rank \
    }

/* The checks, on what the calling thread holds. For the functions below. */
void locks_check_order(const struct lock *lock);
void locks_note_taken(const struct lock *lock);
void locks_note_released(const struct lock *lock);
void locks_check_held(enum lock_rank rank);
void locks_check_node_wait(void);
void locks_excuse(enum lock_rank rank);

/* Each is false once `deadline`, a clock_now() value or NEVER, has passed. */
bool mutex_lock_until(pthread_mutex_t *mutex, uint64_t deadline);
bool mutex_wait_until(pthread_cond_t *condition, pthread_mutex_t *mutex, uint64_t deadline);

static inline void lock_init(struct lock *lock, enum lock_rank rank)
{
    pthread_mutex_init(&lock->mutex, NULL);
    lock->rank = rank;
}

static inline void lock_destroy(struct lock *lock)
{
    pthread_mutex_destroy(&lock->mutex);
}

static inline void lock_take(struct lock *lock)
{
    if (DEBUG_CHECKS) {
        locks_check_order(lock);
        locks_note_taken(lock);
    }
    pthread_mutex_lock(&lock->mutex);
}

/* False once `deadline`, a clock_now() value or NEVER, has passed. */
static inline bool lock_take_until(struct lock *lock, uint64_t deadline)
{
    if (DEBUG_CHECKS)
        locks_check_order(lock);
    bool taken = mutex_lock_until(&lock->mutex, deadline);
    if (DEBUG_CHECKS && taken)
        locks_note_taken(lock);
    return taken;
}

/* False if another thread has it. This never waits, but keeps the order all the same. */
static inline bool lock_try(struct lock *lock)
{
    if (DEBUG_CHECKS)
        locks_check_order(lock);
    bool taken = pthread_mutex_trylock(&lock->mutex) == 0;
    if (DEBUG_CHECKS && taken)
        locks_note_taken(lock);
    return taken;
}

static inline void lock_release(struct lock *lock)
{
    if (DEBUG_CHECKS)
        locks_note_released(lock);
    pthread_mutex_unlock(&lock->mutex);
}

/* Waiting takes the lock anew, so it must be the innermost that the thread holds. */
static inline void lock_check_wait(const struct lock *lock)
{
    if (DEBUG_CHECKS) {
        locks_note_released(lock);
        locks_check_order(lock);
        locks_note_taken(lock);
    }
}

static inline void lock_wait(pthread_cond_t *condition, struct lock *lock)
{
    lock_check_wait(lock);
    pthread_cond_wait(condition, &lock->mutex);
}

/* False once `deadline` has passed. */
static inline bool lock_wait_until(pthread_cond_t *condition, struct lock *lock, uint64_t deadline)
{
    lock_check_wait(lock);
    return mutex_wait_until(condition, &lock->mutex, deadline);
}

/* For a function whose contract says that it needs a lock. */
static inline void assert_held(enum lock_rank rank)
{
    if (DEBUG_CHECKS)
        locks_check_held(rank);
}

/* Before waiting for a node: the thread holds only locks that may be held meanwhile. */
static inline void assert_may_wait_for_nodes(void)
{
    if (DEBUG_CHECKS)
        locks_check_node_wait();
}

/* Makes an exception to that for one kind of lock, until it is called with LOCK_UNNAMED. */
static inline void excuse_waits_under(enum lock_rank rank)
{
    if (DEBUG_CHECKS)
        locks_excuse(rank);
}
