/* Monotonic time in nanoseconds, and sleeping. */
#pragma once

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

#define MILLISECOND UINT64_C(1000000)
#define SECOND (1000 * MILLISECOND)
#define NEVER UINT64_MAX

uint64_t clock_now(void);

/* Since the machine started. Unlike clock_now(), it goes on while the machine is suspended. */
uint64_t clock_uptime(void);

/*
 * The time for which this process was seen to run. It all but stands still while the process is
 * stopped, frozen or starved, so it is the clock for judging how long others take. It knows that
 * only from being read: whoever waits on it reads it at least once in each GLANCE.
 */
uint64_t clock_running(void);

#define GLANCE (20 * MILLISECOND)

/* Nanoseconds since 1970. */
int64_t clock_wall(void);

void clock_sleep(uint64_t duration);

static inline double seconds_since(uint64_t start)
{
    return (double)(clock_now() - start) / (double)SECOND;
}
