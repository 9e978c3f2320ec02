/* When to commit though nobody has asked. */
#include "backend/pool/internal.h"

/* Noticed within a tick, and begun at a quiet moment between these two: under 5 seconds in all. */
#define TICK (500 * MILLISECOND)
#define EARLIEST (2500 * MILLISECOND)
#define LATEST (3500 * MILLISECOND)

/* In the middle of a stream, wait for a stripe to have just been sealed: its tail is then short. */
static uint64_t time_to_commit(struct pool *pool)
{
    uint64_t now = clock_now();

    if (pool->roster.version != pool->rooted || pool->more_dead || pool->failing)
        return 0;
    if (!commit_is_owed(pool)) {
        pool->timer.dirty_since = 0;
        return TICK;
    }
    if (!pool->timer.dirty_since)
        pool->timer.dirty_since = now;
    if (now < pool->timer.dirty_since + EARLIEST)
        return pool->timer.dirty_since + EARLIEST - now;

    bool streaming = now < pool->stripes.last_use + 100 * MILLISECOND;
    bool long_tail = writer_tail_bytes(pool->writer) > 2 * MIB;
    return streaming && long_tail && now < pool->timer.dirty_since + LATEST ? MILLISECOND : 0;
}

uint64_t commit_round(void *context)
{
    struct pool *pool = context;
    uint64_t wait = time_to_commit(pool);

    if (wait) {
        stripes_release_retired(&pool->stripes, pool->durable);
        return wait;
    }
    uint64_t started = clock_now();
    if (commit_now(pool) < 0)
        return SECOND;
    pool->timer.dirty_since = commit_is_owed(pool) ? started : 0;
    return 0;
}
