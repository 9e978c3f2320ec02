#include "fs/deletion.h"

#include "base/clock.h"
#include "fs/data/extent.h"
#include "fs/snapshot/reap.h"
#include "fs/tables/history.h"
#include "fs/tables/xattr.h"

/* A step also ends when its time is up, since everybody waits for it. */
#define STEP_TIME (10 * MILLISECOND)
#define SLICE_BUDGET 32

static int trim(struct stripes *stripes, struct inode *inode, size_t *budget)
{
    uint64_t start = inode->size;
    int64_t freed = extents_punch(stripes, inode->id, &start, MAX_FILE_BYTES, budget);
    if (freed < 0)
        return (int)freed;

    inode->mapped = excess(inode->mapped, freed);
    inode->flags =
        start < MAX_FILE_BYTES ? inode->flags | INODE_TRIMMING : inode->flags & ~INODE_TRIMMING;
    return 0;
}

int deletion_trim(struct stripes *stripes, struct inode *inode)
{
    return trim(stripes, inode, &(size_t){STEP_BUDGET});
}

/* 1 if the inode needs no more work for now, and 0 if the budget ran out. */
static int work_on(struct pool *pool, const struct holds *holds, uint64_t id, size_t *budget)
{
    struct stripes *stripes = pool_stripes(pool);
    struct catalog *catalog = stripes_catalog(stripes);
    struct inode inode;

    int result = inode_get(catalog, id, &inode);
    if (result < 0)
        return result;
    bool doomed = inode.links == 0 && id != ROOT_INODE && !holds_has(holds, id);
    if (!doomed && !(inode.flags & INODE_TRIMMING))
        return 1;

    /* What a snapshot sees moves to history, where it takes more room. */
    if ((result = history_witness(catalog, id)) < 0)
        return result;
    if (result > 0)
        pool_confine(pool, INTENT_SHRINK);

    inode.size = doomed ? 0 : inode.size;
    if ((result = trim(stripes, &inode, budget)) < 0)
        return result;
    bool done = !(inode.flags & INODE_TRIMMING);

    if (doomed && done && inode.flags & INODE_XATTRS) {
        if ((result = xattr_remove_some(catalog, id, budget)) < 0)
            return result;
        done = result == 0;
    }
    result = doomed && done ? inode_delete(catalog, &inode) : inode_update(catalog, &inode);
    return result < 0 ? result : done;
}

/* One transaction's worth of slices. */
struct step {
    uint64_t current, done; /* the inode being worked on, and the last that needs no more */
    unsigned slices, most_slices;
};

/* 1 if there may be more. */
static int work_in_slices(struct pool *pool, const struct holds *holds, uint64_t start,
                          struct step *step)
{
    struct catalog *catalog = pool_catalog(pool);
    uint64_t deadline = clock_now() + STEP_TIME;

    /* It may bring any of these files back, and says when it is done. */
    if (rollback_is_under_way(catalog))
        return 0;

    /* Going past a slice that missed would only mean more to do over at the next miss. */
    if (catalog_misses(catalog))
        step->most_slices = MIN(step->most_slices, step->slices + 1);
    step->done = start;
    step->slices = 0;

    for (size_t budget = STEP_BUDGET; budget && step->slices < step->most_slices; step->slices++) {
        size_t slice = SLICE_BUDGET;
        step->current = step->done;
        int result = inode_next_unfinished(catalog, &step->current);
        if (result < 0)
            return result == -ENOENT ? 0 : result;
        if ((result = work_on(pool, holds, step->current, &slice)) < 0)
            return result;
        if (result > 0)
            step->done = step->current;
        budget = clock_now() < deadline ? excess(budget, 1 + SLICE_BUDGET - slice) : 0;
    }
    return 1;
}

int deletion_step(struct pool *pool, const struct holds *holds, uint64_t *cursor)
{
    struct catalog *catalog = pool_catalog(pool);
    struct step step = {.current = *cursor, .most_slices = STEP_BUDGET};

    int result = reap_step(pool_stripes(pool));
    if (result != 0 && result != -EUCLEAN)
        return result;

    result = CATALOG_CHANGE(catalog, work_in_slices(pool, holds, *cursor, &step));
    if (result == -ENOSPC) {
        step = (struct step){.current = *cursor, .most_slices = 1};
        result = CATALOG_CHANGE(catalog, work_in_slices(pool, holds, *cursor, &step));
    }

    /*
     * An inode whose rows are damaged is fsck's business, and one whose history has no room waits
     * for a snapshot to be deleted. Neither stops any others.
     */
    if ((result == -EUCLEAN || result == -ENOSPC) && step.current > *cursor) {
        *cursor = step.current;
        return 1;
    }
    if (result >= 0)
        *cursor = step.done;
    return result;
}

void deletion_give_way(void)
{
    clock_sleep(MILLISECOND / 20);
}
