/* When to commit though nobody has asked. */
#include "backend/pool/internal.h"

/* Noticed within a tick, and begun at a quiet moment between these two: under 5 seconds in all. */
#define TICK (500 * MILLISECOND)
#define EARLIEST (2500 * MILLISECOND)
#define LATEST (3500 * MILLISECOND)

/*
 * People pull a disk or the plug soon after a program has ended. So a pause in their changes brings
 * the commit forward. Access times and background work do not, and leave the disks in peace.
 */
#define PAUSE (100 * MILLISECOND)
#define LEAST_INTERVAL SECOND

void pool_note_change(struct pool *pool)
{
    if (!atomic_exchange(&pool->timer.last_change, clock_now()))
        service_wake(&pool->committer);
}

/* NEVER if there has been no change since the last pause. */
static uint64_t time_to_pause(struct commit_timer *timer)
{
    uint64_t change = timer->last_change;
    if (!change)
        return NEVER;

    uint64_t wait = excess(MAX(change + PAUSE, timer->last_commit + LEAST_INTERVAL), clock_now());
    if (wait || atomic_compare_exchange_strong(&timer->last_change, &change, 0))
        return wait;
    return PAUSE;
}

/* In the middle of a stream, wait for a stripe to have just been sealed: its tail is then short. */
static uint64_t time_to_commit(struct pool *pool)
{
    uint64_t now = clock_now();

    if (roster_version(pool->roster) != pool->rooted || pool->more_dead || pool->failing ||
        throttle_wants_checkpoint(pool))
        return 0;
    if (!commit_is_owed(pool)) {
        pool->timer.dirty_since = 0;
        return TICK;
    }
    if (!pool->timer.dirty_since)
        pool->timer.dirty_since = now;
    if (now < pool->timer.dirty_since + EARLIEST)
        return pool->timer.dirty_since + EARLIEST - now;

    bool streaming = now < stripes_last_use(pool->stripes) + 100 * MILLISECOND;
    bool long_tail = writer_tail_bytes(pool->writer) > 2 * MIB;
    return streaming && long_tail && now < pool->timer.dirty_since + LATEST ? MILLISECOND : 0;
}

uint64_t commit_round(void *context)
{
    struct pool *pool = context;
    uint64_t pause = time_to_pause(&pool->timer), wait = time_to_commit(pool);

    /* A pause has nothing to commit if an fsync came first. */
    if (pause || commit_is_owed(pool))
        wait = MIN(wait, pause);
    if (wait) {
        stripes_release_retired(pool->stripes, pool->durable);
        return wait;
    }
    uint64_t started = pool->timer.last_commit = clock_now();
    if (commit_now(pool) < 0)
        return SECOND;
    pool->timer.dirty_since = commit_is_owed(pool) ? started : 0;
    return 0;
}
