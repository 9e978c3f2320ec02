#include "backend/pool/trim.h"

#include "backend/node/trim.h"
#include "backend/pool/internal.h"
#include "backend/pool/redundancy.h"
#include "backend/stripe/columns.h"

#define DONE UINT32_MAX

struct sweep {
    struct pool *pool;
    struct trim_report *report;
    unsigned count;
    uint32_t next[MAX_NODES];  /* slot, or DONE */
    uint32_t limit[MAX_NODES]; /* the first from there on that has a column */
    unsigned life[MAX_NODES];  /* in which the node was seen to have its label */
};

/*
 * If the map of slots were wrong, a trim would at once destroy all that it lacks. So a slot is
 * spared if the table of columns has it, whatever the map says.
 */
static int find_next_run(struct sweep *sweep, unsigned index)
{
    struct pool *pool = sweep->pool;
    uint64_t stripe;

    if (!trim_find_free(pool->roster, index, &sweep->next[index])) {
        sweep->next[index] = DONE;
        return 0;
    }
    uint32_t *limit = &sweep->limit[index];
    *limit = sweep->next[index];
    int result =
        CATALOG_LOCKED(pool->catalog, columns_next(pool->catalog, index, false, limit, &stripe));
    if (result == -ENOENT)
        *limit = DONE;
    return result == -ENOENT ? 0 : result;
}

static void give_up(struct sweep *sweep, unsigned index, int result)
{
    sweep->report->results[index] = result;
    sweep->next[index] = DONE;
}

/* A run on each node at once. 1 if there may be more. */
static int trim_round(struct sweep *sweep)
{
    struct roster *roster = sweep->pool->roster;
    bool more = false;

    for (unsigned i = 0; i < sweep->count; i++) {
        if (sweep->next[i] != DONE &&
            (!node_is_online(roster, i) || node_life(roster, i) != sweep->life[i]))
            give_up(sweep, i, -ENODEV);
        int result = sweep->next[i] == DONE ? 0 : find_next_run(sweep, i);
        if (result < 0)
            return result;
    }

    struct batch *batch = batch_new();
    for (unsigned i = 0; i < sweep->count; i++) {
        if (sweep->next[i] == DONE)
            continue;
        struct slot_run run = trim_fence(roster, batch, i, sweep->next[i], sweep->limit[i]);
        sweep->next[i] += MAX(run.count, 1);
        more = true;
    }
    int result = nodes_run(roster, batch, PATIENT);
    trim_lift_fences(roster);

    for (size_t i = 0; result == 0 && i < batch_count(batch); i++) {
        int outcome = batch_result(batch, i);
        if (outcome == 0)
            sweep->report->bytes[request_node(batch, i)] += batch_io(batch, i)->length;
        else
            give_up(sweep, request_node(batch, i), outcome == -EINPROGRESS ? -ETIMEDOUT : outcome);
    }
    batch_free(batch);
    return result < 0 ? result : more;
}

static bool report_progress(const struct sweep *sweep, const struct progress *progress)
{
    uint64_t bytes = roster_slot_bytes(sweep->pool->roster), done = 0, total = 0;
    struct census census;

    roster_census(sweep->pool->roster, &census);
    for (unsigned i = 0; i < MIN(census.count, sweep->count); i++) {
        done += MIN(sweep->next[i], census.of[i].slots) * bytes;
        total += census.of[i].slots * bytes;
    }
    return progress_update(progress, done, total);
}

static int sweep_nodes(struct sweep *sweep, const struct progress *progress)
{
    struct pool *pool = sweep->pool;
    int result;

    /* Invariant 6: another program may have taken a disk since it was last looked at. */
    for (unsigned i = 0; i < sweep->count; i++) {
        sweep->life[i] = node_life(pool->roster, i);
        watch_check_identity(pool, i);
    }
    do
        result = pool_is_suspended(pool)            ? -EIO
                 : report_progress(sweep, progress) ? trim_round(sweep)
                                                    : -EINTR;
    while (result > 0);
    return result;
}

int pool_trim(struct pool *pool, const struct progress *progress, struct trim_report *report,
              struct error *error)
{
    struct sweep sweep = {.pool = pool, .report = report, .count = roster_count(pool->roster)};

    *report = (struct trim_report){0};
    int result = pool_check_writable(pool, error);
    if (result < 0)
        return result;
    if (!trim_begin(pool->roster))
        return fail(error, -EBUSY, "the pool is being trimmed already");

    result = sweep_nodes(&sweep, progress);
    trim_end(pool->roster);
    if (result == -EUCLEAN)
        return fail(error, result, "the catalog does not say what is free; run `mendfs fsck`");
    return result < 0
               ? fail(error, result, "the trim stopped before it was done: %s", strerror(-result))
               : 0;
}
