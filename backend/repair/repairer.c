#include "backend/repair/repairer.h"

#include <limits.h>

#include "backend/pool/members.h"
#include "backend/pool/redundancy.h"
#include "backend/repair/balance.h"
#include "backend/repair/pace.h"
#include "base/text.h"

/* Stripes in flight: while one is read, another is computed and a third written. */
#define MOST_TASKS 8
#define TASK_MEMORY (96 * MIB)

/* What could not be repaired is tried again this often, in case room has been made. */
#define RETRY (300 * SECOND)

struct task {
    struct job job;
    struct repairer *repairer;
    struct stripe *stripe; /* NULL while the task is unused */
    unsigned columns;
};

struct repairer {
    struct pool *pool;
    struct stripes *stripes;
    struct roster *roster;
    struct repairer_options options;
    struct service service;

    /* The pass's own. */
    struct rebuild_options rebuild;
    unsigned version; /* of the roster when it began */
    unsigned node;    /* whose columns are being visited */
    int margin;       /* stripes with more redundancy than this wait for a later sweep */
    int next_margin;
    const struct progress *progress; /* only when it runs in the caller */

    pthread_mutex_t lock;
    pthread_cond_t changed;
    struct task tasks[MOST_TASKS];
    unsigned running;
    struct plan_preference preference;
    bool impatient;
    uint64_t requested, served; /* passes */
    int result;
    uint64_t started;
    unsigned stalled_version; /* of the roster */
    uint64_t next_overdue;
    struct repair_status status;
};

/* Why a pass ends early. */
#define STOPPED (-EINTR)
#define OUTDATED (-ERESTART)

static int check_in(struct repairer *repairer)
{
    struct repair_status status = repairer_status(repairer);

    if (repairer->service.stopping ||
        !progress_update(repairer->progress, status.done, status.total))
        return STOPPED;
    if (repairer->roster->version != repairer->version)
        return OUTDATED;
    return pool_admit(repairer->pool, INTENT_SHRINK);
}

/* With the lock held. */
static void become_active(struct repairer *repairer)
{
    if (repairer->status.active)
        return;
    repairer->status.active = true;
    repairer->status.current = (struct repair_totals){0};
    repairer->started = clock_now();
}

static void note_work(struct repairer *repairer, const struct repair_totals *totals,
                      unsigned columns)
{
    pthread_mutex_lock(&repairer->lock);
    become_active(repairer);
    totals_add(&repairer->status.current, totals);
    totals_add(&repairer->status.overall, totals);
    repairer->status.done += columns;
    repairer->status.total = MAX(repairer->status.total, repairer->status.done);
    pthread_mutex_unlock(&repairer->lock);
}

static int mend_mirrors(struct repairer *repairer)
{
    struct pages *pages = pool_pages(repairer->pool);
    bool changed = pages_journal_needs_moving(pages);
    int result = 0;

    for (size_t i = 0; result == 0 && i < pages_mirror_count(pages); i++) {
        struct mend_report report = {0};
        if (!pages_mirror_needs_mending(pages, i))
            continue;
        note_work(repairer, &(struct repair_totals){0}, 0);
        if (pool_mend_mirror(repairer->pool, i, false, &report) == -ENOMEM)
            return -ENOMEM;
        note_work(repairer,
                  &(struct repair_totals){.rebuilt_bytes = report.written_bytes,
                                          .copied_bytes = report.written_bytes,
                                          .disk_read_bytes = report.read_bytes,
                                          .decode_read_bytes = report.read_bytes,
                                          .link_bytes = report.written_bytes},
                  0);
        changed = true;
        result = check_in(repairer);
    }
    return result == 0 && changed ? pool_checkpoint(repairer->pool) : result;
}

static void run_task(void *argument)
{
    struct task *task = argument;
    struct repairer *repairer = task->repairer;
    struct repair_totals totals = {0};

    rebuild_stripe(repairer->stripes, task->stripe, &repairer->rebuild, &totals);
    note_work(repairer, &totals, task->columns);

    pthread_mutex_lock(&repairer->lock);
    stripe_release(task->stripe);
    task->stripe = NULL;
    repairer->running--;
    pthread_cond_broadcast(&repairer->changed);
    pthread_mutex_unlock(&repairer->lock);
}

static void await_tasks(struct repairer *repairer, unsigned most)
{
    pthread_mutex_lock(&repairer->lock);
    while (repairer->running > most)
        pthread_cond_wait(&repairer->changed, &repairer->lock);
    pthread_mutex_unlock(&repairer->lock);
}

static void start_task(struct repairer *repairer, struct stripe *stripe, uint64_t columns)
{
    uint64_t column_bytes = stripe_column_bytes(stripe), start = clock_now();
    bool gentle = repairer->options.rate || pace_is_contended(repairer->stripes);
    uint64_t memory = (uint64_t)stripe->codec->shape->columns * repairer->roster->slot_bytes;

    await_tasks(repairer, gentle ? 0 : clamp(TASK_MEMORY / memory, 2, MOST_TASKS) - 1);
    pthread_mutex_lock(&repairer->lock);
    become_active(repairer);
    struct task *task = repairer->tasks;
    while (task->stripe)
        task++;
    *task = (struct task){{.run = run_task, .argument = task},
                          repairer,
                          stripe_hold(stripe),
                          __builtin_popcountll(columns)};
    repairer->running++;
    pthread_mutex_unlock(&repairer->lock);
    background_run(&task->job);

    if (gentle) {
        await_tasks(repairer, 0);
        service_rest(&repairer->service, pace_rest(repairer->stripes, start,
                                                   column_bytes * __builtin_popcountll(columns),
                                                   repairer->options.rate));
    }
}

/* A stripe is visited once for each node that it has work on. The lowest of them takes it. */
static bool is_first_visit(const struct stripe *stripe, uint64_t columns, unsigned node)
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
    uint64_t columns = rebuild_work(stripe, &repairer->rebuild);
    int margin =
        (int)stripe->codec->shape->tolerates - __builtin_popcountll(stripe_lost_columns(stripe));

    int result = check_in(repairer);
    if (result < 0 || !is_first_visit(stripe, columns, repairer->node))
        return result;

    if (repairer->margin == INT_MIN) {
        pthread_mutex_lock(&repairer->lock);
        become_active(repairer);
        repairer->status.total += __builtin_popcountll(columns);
        pthread_mutex_unlock(&repairer->lock);
    }
    if (margin == repairer->margin)
        start_task(repairer, stripe, columns);
    else if (margin > repairer->margin)
        repairer->next_margin = MIN(repairer->next_margin, margin);
    return 0;
}

static bool is_wholly_affected(struct roster *roster, unsigned node)
{
    return !node_is_online(roster, node) || roster_role(roster, node) == ROLE_LEAVING;
}

/* The first sweep only counts. Each later one takes the stripes with the least redundancy left. */
static int sweep_stripes(struct repairer *repairer)
{
    int result = 0;

    for (repairer->margin = INT_MIN; result == 0 && repairer->margin < INT_MAX;
         repairer->margin = repairer->next_margin) {
        repairer->next_margin = INT_MAX;
        for (repairer->node = 0; result == 0 && repairer->node < repairer->roster->count;
             repairer->node++) {
            result = pool_visit_stripes(repairer->pool, repairer->node,
                                        !is_wholly_affected(repairer->roster, repairer->node),
                                        &(uint32_t){0}, consider, repairer);
        }
        await_tasks(repairer, 0);
    }
    return result;
}

static bool may_go_on(void *repairer, uint64_t done, uint64_t total)
{
    (void)done, (void)total;
    return check_in(repairer) == 0;
}

static int heal_suspects(struct repairer *repairer)
{
    struct scrub_report report = {0};
    int result = scrub_suspects(repairer->pool, &(struct progress){may_go_on, repairer}, &report);

    if (report.healed_blocks)
        roster_announce(repairer->roster, "healed", false, -1, "healed %ju bad blocks",
                        (uintmax_t)report.healed_blocks);
    if (report.lost_bytes)
        roster_announce(repairer->roster, "damaged", true, -1,
                        "%s cannot be recovered; `mendfs status` lists any files affected",
                        size_text(report.lost_bytes).text);
    return result == -EINTR && check_in(repairer) < 0 ? check_in(repairer) : result;
}

static int fill_node(struct repairer *repairer, unsigned node)
{
    struct balance balance = {0};
    int result;

    do {
        struct repair_totals totals = {0};
        uint64_t start = clock_now();
        if ((result = check_in(repairer)) == 0 &&
            (result = balance_step(repairer->pool, node, &balance, &totals)) > 0)
            service_rest(
                &repairer->service,
                pace_rest(repairer->stripes, start, totals.rebuilt_bytes, repairer->options.rate));
    } while (result > 0);
    return result < 0 ? result : members_stop_filling(repairer->pool, node);
}

/* Returns when the next absent node will be overdue. */
static uint64_t find_overdue(struct repairer *repairer, bool impatient)
{
    struct roster *roster = repairer->roster;
    uint64_t now = clock_now(), next = NEVER;

    repairer->rebuild.overdue = (struct node_set){0};
    pthread_mutex_lock(&roster->lock);
    for (unsigned i = 0; i < roster->count; i++) {
        const struct node *node = &roster->nodes[i];
        uint64_t left = excess(node->absent_since + repairer->options.delay, now);
        if (node->online || node->member.role == ROLE_VACANT)
            continue;
        if (impatient || left == 0)
            bitset_add(repairer->rebuild.overdue.bits, i);
        else
            next = MIN(next, now + left);
    }
    pthread_mutex_unlock(&roster->lock);
    return next;
}

static bool any_leaving(struct roster *roster)
{
    for (unsigned i = 0; i < roster->count; i++)
        if (roster_role(roster, i) == ROLE_LEAVING)
            return true;
    return false;
}

static int run_steps(struct repairer *repairer)
{
    struct pool *pool = repairer->pool;

    /* Open stripes may have slots on a node that is leaving. A checkpoint seals them. */
    int result = any_leaving(repairer->roster) ? pool_checkpoint(pool) : 0;
    if (result == 0)
        result = mend_mirrors(repairer);
    if (result == 0)
        result = sweep_stripes(repairer);
    if (result == 0)
        result = heal_suspects(repairer);
    if (result == 0)
        result = pool_commit(pool);
    if (result == 0 && any_leaving(repairer->roster) && (result = pool_drain_retired(pool)) == 0)
        result = members_drop_drained(pool);

    for (unsigned i = 0; result >= 0 && i < repairer->roster->count; i++)
        if (roster_member(repairer->roster, i).filling && node_is_online(repairer->roster, i))
            result = fill_node(repairer, i);
    return result >= 0 && repairer->roster->version != repairer->version ? OUTDATED
                                                                         : MIN(result, 0);
}

static void announce_end(struct repairer *repairer, const struct repair_status *status)
{
    const struct repair_totals *totals = &status->current;

    if (status->active && totals->stripes)
        roster_announce(repairer->roster, "repaired", totals->failed_stripes > 0, -1,
                        "rebuilt %s in %s, reading %s; %ju stripes could not be repaired",
                        size_text(totals->rebuilt_bytes).text, duration_text(status->seconds).text,
                        size_text(totals->disk_read_bytes).text, (uintmax_t)totals->failed_stripes);
}

static uint64_t run_pass(void *context)
{
    struct repairer *repairer = context;
    uint64_t ticket, overdue;
    int result;

    do {
        pthread_mutex_lock(&repairer->lock);
        ticket = repairer->requested;
        bool impatient = repairer->impatient;
        repairer->rebuild.preference = repairer->preference;
        repairer->status.total = repairer->status.done;
        pthread_mutex_unlock(&repairer->lock);

        result = pool_is_suspended(repairer->pool) ? -EIO : members_use_spares(repairer->pool);
        repairer->version = repairer->roster->version;
        overdue = find_overdue(repairer, impatient);
        if (result >= 0)
            result = run_steps(repairer);
    } while (result == OUTDATED);

    struct repair_status status = repairer_status(repairer);
    bool leaving = any_leaving(repairer->roster);
    announce_end(repairer, &status);

    pthread_mutex_lock(&repairer->lock);
    repairer->stalled_version = leaving ? repairer->version : 0;
    repairer->next_overdue = overdue;
    repairer->status.seconds = status.seconds;
    repairer->status.active = false;
    repairer->status.done = repairer->status.total = 0;
    repairer->result = result;
    repairer->served = ticket;
    if (ticket == repairer->requested) {
        repairer->impatient = false;
        if (status.active)
            repairer->preference = (struct plan_preference){0};
    }
    pthread_cond_broadcast(&repairer->changed);
    pthread_mutex_unlock(&repairer->lock);

    if (result == -ENOMEM)
        return SECOND;
    uint64_t wait = overdue == NEVER ? NEVER : excess(overdue, clock_now());
    return pool_redundancy(repairer->pool, NEVER).complete && !leaving ? wait : MIN(wait, RETRY);
}

struct repairer *repairer_new(struct pool *pool, const struct repairer_options *options)
{
    struct repairer *repairer = calloc(1, sizeof *repairer);
    if (repairer) {
        repairer->pool = pool;
        repairer->stripes = pool_stripes(pool);
        repairer->roster = pool_roster(pool);
        repairer->options = *options;
        pthread_mutex_init(&repairer->lock, NULL);
        pthread_cond_init(&repairer->changed, NULL);
    }
    return repairer;
}

static void wake(void *repairer)
{
    service_wake(&((struct repairer *)repairer)->service);
}

int repairer_start(struct repairer *repairer)
{
    pool_set_hook(repairer->pool, wake, repairer);
    return service_start(&repairer->service, "mendfs-repair", run_pass, repairer);
}

void repairer_free(struct repairer *repairer)
{
    if (!repairer)
        return;
    pool_set_hook(repairer->pool, NULL, NULL);
    service_stop(&repairer->service);
    free(repairer);
}

struct repair_status repairer_status(struct repairer *repairer)
{
    pthread_mutex_lock(&repairer->lock);
    struct repair_status status = repairer->status;
    if (status.active)
        status.seconds = seconds_since(repairer->started);
    status.stalled = !status.active && repairer->stalled_version == repairer->roster->version;
    if (repairer->next_overdue != NEVER)
        status.delay_left = excess(repairer->next_overdue, clock_now());
    pthread_mutex_unlock(&repairer->lock);

    status.backlog_bytes = (status.total - status.done) * repairer->roster->slot_bytes;
    return status;
}

void repairer_prefer(struct repairer *repairer, const struct plan_preference *preference)
{
    pthread_mutex_lock(&repairer->lock);
    repairer->preference = *preference;
    pthread_mutex_unlock(&repairer->lock);
}

int repairer_finish(struct repairer *repairer, bool impatient, const struct progress *progress)
{
    pthread_mutex_lock(&repairer->lock);
    uint64_t ticket = ++repairer->requested;
    repairer->impatient |= impatient;
    pthread_mutex_unlock(&repairer->lock);

    if (repairer->service.started) {
        service_wake(&repairer->service);
    } else {
        repairer->progress = progress;
        run_pass(repairer);
        repairer->progress = NULL;
    }

    for (;;) {
        pthread_mutex_lock(&repairer->lock);
        uint64_t deadline = clock_now() + 100 * MILLISECOND;
        while (repairer->served < ticket &&
               wait_until(&repairer->changed, &repairer->lock, deadline))
            ;
        bool served = repairer->served >= ticket;
        struct repair_status status = repairer->status;
        int result = repairer->result;
        pthread_mutex_unlock(&repairer->lock);

        if (served)
            return result;
        if (!progress_update(progress, status.done, status.total))
            return STOPPED;
    }
}

struct estimate {
    unsigned node;
    const struct plan_preference *preference;
    struct repair_totals *totals;
};

static int estimate_stripe(void *context, struct stripe *stripe)
{
    const struct estimate *estimate = context;
    uint64_t columns = stripe_lost_columns(stripe);

    for (unsigned i = 0; i < stripe->codec->shape->columns; i++)
        columns |= (uint64_t)is_wholly_affected(stripe->roster, stripe->columns[i].place.node) << i;
    return is_first_visit(stripe, columns, estimate->node)
               ? rebuild_estimate(stripe, columns, estimate->preference, estimate->totals)
               : 0;
}

int repair_estimate(struct pool *pool, const struct plan_preference *preference,
                    struct repair_totals *totals)
{
    struct estimate estimate = {0, preference, totals};
    int result = 0;

    for (; result == 0 && estimate.node < pool_roster(pool)->count; estimate.node++)
        result = pool_visit_stripes(pool, estimate.node,
                                    !is_wholly_affected(pool_roster(pool), estimate.node),
                                    &(uint32_t){0}, estimate_stripe, &estimate);
    return result;
}
