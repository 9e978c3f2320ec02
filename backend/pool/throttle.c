#include "backend/pool/throttle.h"

#include "backend/pool/internal.h"

#define CHECKPOINT_TIME SECOND
#define MOST_PAGES (CHECKPOINT_BYTES / BLOCK_BYTES)
#define FIRST_BUDGET 256 /* two seconds of a slow disk */
#define LEAST_BUDGET 32
#define MOST_GROWTH 4 /* a disk's cache swallows a small checkpoint, and flatters it */
#define LONGEST_DELAY (100 * MILLISECOND)

static uint32_t budget_of(const struct throttle *throttle)
{
    uint32_t budget = throttle->budget;
    return budget ? budget : FIRST_BUDGET;
}

/* The most that changed pages can cost one disk. Those that lengthen the catalog lie together. */
static uint64_t worst_seeks(const struct throttle *throttle, size_t changed, uint32_t page_count)
{
    size_t appended = MIN(changed, excess(page_count, throttle->page_count));
    return changed - appended + appended / BLOCKS_PER_SEEK;
}

/* 1 when the budget is just spent. The pages of a checkpoint count until it has been written. */
static double share_spent(struct pool *pool)
{
    size_t bytes = pages_held_bytes(pool->pages), held = bytes / BLOCK_BYTES;
    double seeks = (double)worst_seeks(&pool->throttle, held, pages_count(pool->pages));

    return MAX(seeks / budget_of(&pool->throttle), (double)bytes / CHECKPOINT_BYTES);
}

bool throttle_wants_checkpoint(struct pool *pool)
{
    return share_spent(pool) > 1;
}

void throttle_note_checkpoint(struct pool *pool, const struct freeze *freeze)
{
    struct throttle *throttle = &pool->throttle;
    uint64_t old = budget_of(throttle), duration = freeze->cost.duration;
    uint64_t tried = worst_seeks(throttle, freeze->snapshot.count, freeze->page_count);
    uint64_t budget = freeze->cost.seeks * CHECKPOINT_TIME / MAX(duration, 1);

    /* A quick checkpoint is mostly its flush, and is no sign of slow disks. */
    if (duration < CHECKPOINT_TIME / 4)
        budget = MAX(budget, old);
    budget = MIN(budget, MAX(old, MOST_GROWTH * tried));
    throttle->budget = clamp(budget, LEAST_BUDGET, MOST_PAGES);
    throttle->page_count = freeze->page_count;
}

int throttle_change(struct pool *pool)
{
    double spent = share_spent(pool);
    if (spent <= 1)
        return 0;

    thread_announce_wait();
    if (spent >= 2 || !pool->committer.started)
        return pool_commit(pool);

    /* Half way, a change waits as long as the disks take for a page. */
    double seek = (double)CHECKPOINT_TIME / budget_of(&pool->throttle);
    service_wake(&pool->committer);
    clock_sleep((uint64_t)MIN(seek * (spent - 1) / (2 - spent), (double)LONGEST_DELAY));
    return 0;
}
