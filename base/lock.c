#include "base/lock.h"

#include <errno.h>
#include <execinfo.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/util.h"

_Static_assert(LOCK_RANKS <= 64, "a thread's locks are the bits of one word");

static _Thread_local uint64_t held;
static _Thread_local enum lock_rank excused;

static enum lock_rank rank_of(const struct lock *lock)
{
    return lock->rank == LOCK_UNNAMED ? LOCK_SERVICE : lock->rank;
}

static uint64_t bit(enum lock_rank rank)
{
    return UINT64_C(1) << rank;
}

/* As a failed assert() does. The numbers are places in lock_order.h. */
static _Noreturn void complain(const char *what, enum lock_rank rank)
{
    void *frames[32];

    fprintf(stderr, "mendfs: %s (lock %d). The thread holds:", what, rank);
    for (uint64_t left = held; left; left &= left - 1)
        fprintf(stderr, " %d", __builtin_ctzll(left));
    fputc('\n', stderr);
    backtrace_symbols_fd(frames, backtrace(frames, LENGTH(frames)), STDERR_FILENO);
    abort();
}

void locks_check_order(const struct lock *lock)
{
    if (held >= bit(rank_of(lock)))
        complain("a lock is taken out of order", rank_of(lock));
}

void locks_note_taken(const struct lock *lock)
{
    held |= bit(rank_of(lock));
}

void locks_note_released(const struct lock *lock)
{
    locks_check_held(rank_of(lock));
    held &= ~bit(rank_of(lock));
}

void locks_check_held(enum lock_rank rank)
{
    if (!(held & bit(rank)))
        complain("a lock that is needed is not held", rank);
}

void locks_check_node_wait(void)
{
    uint64_t forbidden = held & ~(bit(LOCK_TURNSTILE) - 1) & ~bit(excused);

    if (forbidden)
        complain("a node is waited for under a lock", __builtin_ctzll(forbidden));
}

void locks_excuse(enum lock_rank rank)
{
    excused = rank;
}

static struct timespec to_timespec(uint64_t time)
{
    return (struct timespec){.tv_sec = time / SECOND, .tv_nsec = time % SECOND};
}

bool mutex_lock_until(pthread_mutex_t *mutex, uint64_t deadline)
{
    if (deadline == NEVER)
        return pthread_mutex_lock(mutex) == 0;

    /* ThreadSanitizer does not know pthread_mutex_clocklock(). */
    struct timespec when = to_timespec(clock_wall() + excess(deadline, clock_now()));
    return pthread_mutex_timedlock(mutex, &when) == 0;
}

bool mutex_wait_until(pthread_cond_t *condition, pthread_mutex_t *mutex, uint64_t deadline)
{
    if (deadline == NEVER)
        return pthread_cond_wait(condition, mutex) == 0;

    struct timespec when = to_timespec(deadline);
    return pthread_cond_clockwait(condition, mutex, CLOCK_MONOTONIC, &when) != ETIMEDOUT;
}
