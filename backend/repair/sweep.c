/* Finding the stripes that need repair, and keeping several of them in flight. */
#include <limits.h>

#include "backend/pool/redundancy.h"
#include "backend/repair/internal.h"
#include "backend/repair/pace.h"

/* A visit stops at a stripe that room is to be made for: no slot is freed while it is held. */
#define NEEDS_ROOM 1

/* The count stops here, and an estimate takes its place: counting millions would take minutes. */
#define MOST_COUNTED 1024
#define TOO_MANY 2

static void run_task(void *argument)
{
    struct task *task = argument;
    struct repairer *repairer = task->repairer;
    struct repair_totals totals = {0};

    if (rebuild_finish(&task->rebuild, &totals) == -ENOSPC)
        repairer->room.wanted = true;
    if (totals.rebuilt_bytes)
        repairer->room.placed = true;
    note_work(repairer, &totals, __builtin_popcountll(task->rebuild.work.ready));

    lock_take(&repairer->lock);
    stripe_release(task->rebuild.stripe);
    task->rebuild.stripe = NULL;
    repairer->running--;
    pthread_cond_broadcast(&repairer->changed);
    lock_release(&repairer->lock);
}

static void await_tasks(struct repairer *repairer, unsigned most)
{
    lock_take(&repairer->lock);
    while (repairer->running > most)
        lock_wait(&repairer->changed, &repairer->lock);
    lock_release(&repairer->lock);
}

static struct task *take_task(struct repairer *repairer, struct stripe *stripe)
{
    struct task *task = repairer->tasks;

    lock_take(&repairer->lock);
    assert(repairer->running < MOST_TASKS);
    become_active(repairer);
    while (task->rebuild.stripe)
        task++;
    *task = (struct task){.job = {.run = run_task, .argument = task},
                          .repairer = repairer,
                          .rebuild = {.stripe = stripe_hold(stripe),
                                      .preference = repairer->pass_preference,
                                      .rates = repairer->rates,
                                      .stop = &repairer->service.stopping,
                                      .flights = &repairer->flights}};
    repairer->running++;
    lock_release(&repairer->lock);
    return task;
}

/* Slots and memory are given out here, in the order of the sweep, so each disk is kept to that. */
static void start_task(struct repairer *repairer, struct stripe *stripe)
{
    bool gentle = repairer->rate || pace_is_contended(repairer->stripes);
    uint64_t start = clock_now();

    /* One stripe at a time is no quicker on many disks than on one. */
    repairer->rules.spread = repairer->two_steps && !gentle;
    await_tasks(repairer, gentle ? 0 : MOST_TASKS - 1);
    struct task *task = take_task(repairer, stripe);
    rebuild_begin(&task->rebuild, &repairer->rules);
    uint64_t bytes =
        __builtin_popcountll(task->rebuild.work.ready) * (uint64_t)stripe_column_bytes(stripe);
    background_run(&task->job);
    if (!gentle)
        return;

    await_tasks(repairer, 0);
    service_rest(&repairer->service, pace_rest(repairer->stripes, start, bytes, repairer->rate));
}

bool is_first_visit(const struct stripe *stripe, uint64_t columns, unsigned node)
{
    bool here = false;

    for (; columns; columns &= columns - 1) {
        unsigned other = stripe->columns[__builtin_ctzll(columns)].place.node;
        if (other < node)
            return false;
        here |= other == node;
    }
    return here;
}

static int consider(void *context, struct stripe *stripe)
{
    struct repairer *repairer = context;
    struct rebuild_work work = targets_look(stripe, &repairer->rules);
    uint64_t columns = work.ready | work.without_room;
    int margin =
        (int)stripe->codec->shape->tolerates - __builtin_popcountll(stripe_lost_columns(stripe));

    int result = check_in(repairer);
    if (result < 0 || !is_first_visit(stripe, columns, repairer->node))
        return result;

    if (repairer->margin == INT_MIN) {
        lock_take(&repairer->lock);
        if (work.ready)
            become_active(repairer);
        repairer->status.total += __builtin_popcountll(columns);
        lock_release(&repairer->lock);
        if (++repairer->counted > MOST_COUNTED)
            return TOO_MANY;
    }
    if (margin > repairer->margin)
        repairer->next_margin = MIN(repairer->next_margin, margin);
    if (margin > repairer->margin || margin <= repairer->last_margin)
        return 0;

    if (work.without_room) {
        repairer->room.wanted = repairer->passed_over = true;
        if (repairer->making_room && !repairer->room.exhausted)
            return NEEDS_ROOM;
    }
    if (work.ready)
        start_task(repairer, stripe);
    return 0;
}

bool is_wholly_affected(struct roster *roster, unsigned node)
{
    return !node_is_online(roster, node) || roster_role(roster, node) == ROLE_LEAVING;
}

static int sweep_node(struct repairer *repairer)
{
    bool missing_only = !is_wholly_affected(repairer->roster, repairer->node);
    uint32_t slot = 0, last_stop = 0;
    int result;

    while ((result = pool_visit_stripes(repairer->pool, repairer->node, missing_only, &slot,
                                        consider, repairer)) == NEEDS_ROOM) {
        await_tasks(repairer, 0);
        if ((result = room_make(repairer, slot == last_stop)) < 0)
            break;
        last_stop = slot--;
    }
    return result;
}

static int sweep(struct repairer *repairer, bool making_room)
{
    int result = 0;

    repairer->making_room = making_room;
    repairer->passed_over = false;
    for (repairer->node = 0; result == 0 && repairer->node < roster_count(repairer->roster);
         repairer->node++)
        result = sweep_node(repairer);
    await_tasks(repairer, 0);
    return result;
}

/* Gives a total from the nodes' accounts, and the least margin that any stripe may have. */
static int estimate_work(struct repairer *repairer)
{
    struct roster *roster = repairer->roster;
    uint64_t columns = 0;

    for (unsigned i = 0; i < roster_count(roster); i++) {
        int64_t count = 0;
        if (roster_role(roster, i) == ROLE_LEAVING || bitset_has(repairer->rules.overdue.bits, i))
            count = (int64_t)slots_used(roster, i);
        else if (node_is_online(roster, i) && (count = pool_count_missing(repairer->pool, i)) < 0)
            return (int)count;
        columns += count;
    }
    lock_take(&repairer->lock);
    repairer->status.total = MAX(repairer->status.total, repairer->status.done + columns);
    lock_release(&repairer->lock);

    uint64_t deadline = clock_now() + 100 * MILLISECOND;
    repairer->next_margin =
        MIN(repairer->next_margin, pool_redundancy(repairer->pool, deadline).of_stripes);
    return 0;
}

/*
 * The first sweep only counts. Each later one takes the stripes with the least redundancy left.
 * Making room is slow, so those of them that have a place go first.
 */
int sweep_stripes(struct repairer *repairer)
{
    int result = 0;

    lock_take(&repairer->lock);
    repairer->status.total = repairer->status.done;
    lock_release(&repairer->lock);

    memset(repairer->rules.given, 0, sizeof repairer->rules.given);
    repairer->counted = 0;
    repairer->last_margin = INT_MIN;
    for (repairer->margin = INT_MIN; result == 0 && repairer->margin < INT_MAX;
         repairer->last_margin = repairer->margin, repairer->margin = repairer->next_margin) {
        repairer->next_margin = INT_MAX;
        result = sweep(repairer, false);
        if (result == TOO_MANY)
            result = estimate_work(repairer);
        if (result == 0 && repairer->passed_over && !repairer->room.exhausted)
            result = sweep(repairer, true);
    }
    return result;
}
