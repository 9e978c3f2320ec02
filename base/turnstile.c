#include "base/turnstile.h"

#include "base/clock.h"
#include "base/util.h"

#define PATIENCE (2 * MILLISECOND)

void turnstile_init(struct turnstile *turnstile)
{
    pthread_mutex_init(&turnstile->next, NULL);
    turnstile->starving = 0;
}

static bool queue(struct turnstile *turnstile, pthread_mutex_t *mutex, uint64_t deadline)
{
    if (!lock_until(&turnstile->next, deadline))
        return false;

    bool locked = lock_until(mutex, deadline);
    pthread_mutex_unlock(&turnstile->next);
    return locked;
}

bool turnstile_lock(struct turnstile *turnstile, pthread_mutex_t *mutex, uint64_t deadline)
{
    if (!turnstile->starving && pthread_mutex_trylock(mutex) == 0)
        return true;

    uint64_t patience = MIN(clock_now() + PATIENCE, deadline);
    if (turnstile->starving ? queue(turnstile, mutex, patience) : lock_until(mutex, patience))
        return true;

    turnstile->starving++;
    bool locked = queue(turnstile, mutex, deadline);
    turnstile->starving--;
    return locked;
}
