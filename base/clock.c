#include "base/clock.h"

#include <errno.h>
#include <time.h>

#include "base/lock.h"
#include "base/util.h"

static struct timespec to_timespec(uint64_t time)
{
    return (struct timespec){.tv_sec = time / SECOND, .tv_nsec = time % SECOND};
}

static uint64_t read_clock(clockid_t clock)
{
    struct timespec now;
    clock_gettime(clock, &now);
    return (uint64_t)now.tv_sec * SECOND + (uint64_t)now.tv_nsec;
}

uint64_t clock_now(void)
{
    return read_clock(CLOCK_MONOTONIC);
}

uint64_t clock_uptime(void)
{
    return read_clock(CLOCK_BOOTTIME);
}

uint64_t clock_running(void)
{
    static struct lock lock = LOCK_INITIALIZER(LOCK_CLOCK);
    static uint64_t last_read, running;

    lock_take(&lock);
    uint64_t now = clock_now();
    uint64_t result = running += MIN(now - last_read, 3 * GLANCE);
    last_read = now;
    lock_release(&lock);
    return result;
}

int64_t clock_wall(void)
{
    return (int64_t)read_clock(CLOCK_REALTIME);
}

void clock_sleep(uint64_t duration)
{
    struct timespec left = to_timespec(duration);
    while (nanosleep(&left, &left) < 0 && errno == EINTR)
        ;
}
