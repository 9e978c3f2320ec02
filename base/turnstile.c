#include "base/turnstile.h"

#include "base/clock.h"
#include "base/lock.h"
#include "base/util.h"

#define PATIENCE (2 * MILLISECOND)

void turnstile_init(struct turnstile *turnstile)
{
    lock_init(&turnstile->next, LOCK_TURNSTILE);
    turnstile->starving = 0;
}

static bool queue(struct turnstile *turnstile, struct lock *lock, uint64_t deadline)
{
    if (!lock_take_until(&turnstile->next, deadline))
        return false;

    bool locked = lock_take_until(lock, deadline);
    lock_release(&turnstile->next);
    return locked;
}

bool turnstile_lock(struct turnstile *turnstile, struct lock *lock, uint64_t deadline)
{
    if (!turnstile->starving && lock_try(lock))
        return true;

    uint64_t patience = MIN(clock_now() + PATIENCE, deadline);
    if (turnstile->starving ? queue(turnstile, lock, patience) : lock_take_until(lock, patience))
        return true;

    turnstile->starving++;
    bool locked = queue(turnstile, lock, deadline);
    turnstile->starving--;
    return locked;
}
