#include "backend/node/faults.h"
#include "backend/pool/hot_spare.h"
#include "backend/pool/members.h"
#include "backend/pool/redundancy.h"
#include "backend/repair/internal.h"
#include "base/text.h"

/* What could not be repaired is tried again this often, and sooner if room is made. */
#define RETRY (300 * SECOND)

/* Trying again unasked takes no more than a tenth of the time. */
#define REST_RATIO 9

/* Returns whether to go on. */
static bool report(const struct progress *progress, const struct repair_status *status)
{
    if (!status->active && status->fill_total)
        return progress_update(progress, status->fill_done, status->fill_total);
    return progress_update(progress, status->done, status->total);
}

int check_in(struct repairer *repairer)
{
    struct repair_status status = repairer_status(repairer);

    if (repairer->service.stopping || !report(repairer->progress, &status))
        return STOPPED;
    if (roster_version(repairer->roster) != repairer->version)
        return OUTDATED;
    return pool_admit(repairer->pool, INTENT_SHRINK);
}

bool pass_is_due(const struct repairer *repairer)
{
    return repairer->called || clock_now() >= repairer->next_pass;
}

void become_active(struct repairer *repairer)
{
    if (repairer->status.active)
        return;
    repairer->status.active = true;
    repairer->status.current = (struct repair_totals){0};
    repairer->started = clock_now();
}

void note_work(struct repairer *repairer, const struct repair_totals *totals, unsigned columns)
{
    lock_take(&repairer->lock);
    become_active(repairer);
    totals_add(&repairer->status.current, totals);
    totals_add(&repairer->status.overall, totals);
    repairer->status.done += columns;
    repairer->status.total = MAX(repairer->status.total, repairer->status.done);
    lock_release(&repairer->lock);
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
        uint64_t wire = nodes_wire_bytes();
        if (pool_mend_mirror(repairer->pool, i, MEND_STALE, &report) == -ENOMEM)
            return -ENOMEM;
        struct repair_totals totals = {.rebuilt_bytes = report.written_bytes,
                                       .copied_bytes = report.written_bytes,
                                       .disk_read_bytes = report.read_bytes,
                                       .decode_read_bytes = report.read_bytes,
                                       .link_bytes = report.written_bytes};
        totals_count_wire(&totals, wire);
        note_work(repairer, &totals, 0);
        changed = true;
        result = check_in(repairer);
    }
    return result == 0 && changed ? pool_checkpoint(repairer->pool) : result;
}

/* Whether a mirror lacks a copy, although there are enough nodes that work. */
static bool mirrors_lack_room(struct repairer *repairer)
{
    struct pages *pages = pool_pages(repairer->pool);
    unsigned working = 0;

    for (unsigned i = 0; i < roster_count(repairer->roster); i++)
        working +=
            node_is_online(repairer->roster, i) && roster_role(repairer->roster, i) == ROLE_ACTIVE;
    return pages_fewest_copies(pages, false) < MIN(pages_copies(pages), working);
}

static void count_copy(void *copies, struct place place)
{
    ((uint64_t *)copies)[place.node]++;
}

static uint64_t count_copies_at_home(struct repairer *repairer)
{
    uint64_t copies[MAX_NODES] = {0}, total = 0;

    pages_visit_slots(pool_pages(repairer->pool), count_copy, copies);
    for (unsigned i = 0; i < roster_count(repairer->roster); i++)
        if (node_is_online(repairer->roster, i) && roster_role(repairer->roster, i) == ROLE_ACTIVE)
            total += copies[i];
    return total;
}

/* The search for room then starts afresh, for the stripes. */
static int restore_mirrors(struct repairer *repairer)
{
    int result = mend_mirrors(repairer);

    room_begin(repairer);
    for (bool again = false; result == 0 && mirrors_lack_room(repairer);) {
        uint64_t before = count_copies_at_home(repairer);
        if ((result = room_make(repairer, again)) < 0 || repairer->room.exhausted)
            break;
        result = mend_mirrors(repairer);
        again = count_copies_at_home(repairer) <= before;
    }
    room_begin(repairer);
    repairer->room.wanted = mirrors_lack_room(repairer);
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
    struct faults before = faults_count(repairer->roster);
    int result = scrub_suspects(repairer->pool, &(struct progress){may_go_on, repairer}, &report);

    if (report.healed_blocks)
        roster_announce(repairer->roster, "healed", false, -1, "healed %ju bad blocks%s",
                        (uintmax_t)report.healed_blocks,
                        faults_name(repairer->roster, &before).text);
    if (report.lost_bytes)
        roster_announce(repairer->roster, "damaged", true, -1,
                        "%s cannot be recovered; `mendfs status` lists any files affected",
                        size_text(report.lost_bytes).text);
    return result == -EINTR && check_in(repairer) < 0 ? check_in(repairer) : result;
}

/* Returns when the next absent node will be overdue. */
static uint64_t find_overdue(struct repairer *repairer, bool impatient, uint64_t now)
{
    struct roster *roster = repairer->roster;
    uint64_t next = NEVER;
    struct census nodes;

    repairer->rules.overdue = (struct node_set){0};
    roster_census(roster, &nodes);
    for (unsigned i = 0; i < nodes.count; i++) {
        const struct node_state *node = &nodes.of[i];
        uint64_t left = excess(node->absent_since + repairer->delay, now);
        if (node->online || node->role == ROLE_VACANT)
            continue;
        if (impatient || left == 0)
            bitset_add(repairer->rules.overdue.bits, i);
        else
            next = MIN(next, now + left);
    }
    return next;
}

/* Whether some node that is leaving is not empty yet. */
static bool any_leaving(struct roster *roster)
{
    for (unsigned i = 0; i < roster_count(roster); i++) {
        struct node_state node = roster_node(roster, i);
        if (node.role == ROLE_LEAVING && !node_is_empty(&node))
            return true;
    }
    return false;
}

/*
 * What needs room is given it as it comes. That may fill stripes that lack columns themselves, and
 * tasks may take a place from each other, so this goes on for as long as it gets anywhere.
 */
static int restore_redundancy(struct repairer *repairer)
{
    /* Open stripes may have slots on a node that is leaving. A checkpoint seals them. */
    int result = any_leaving(repairer->roster) ? pool_checkpoint(repairer->pool) : 0;

    while (result == 0) {
        if ((result = restore_mirrors(repairer)) == 0)
            result = sweep_stripes(repairer);
        if (result < 0 || !repairer->room.wanted || !repairer->room.placed)
            break;
        result = pool_checkpoint(repairer->pool);
    }
    return result;
}

/* Those whose replacements are still to be refilled stay. */
static int drop_drained(struct repairer *repairer)
{
    int result = any_leaving(repairer->roster) ? pool_drain_retired(repairer->pool) : 0;
    if (result < 0)
        return result;

    struct refills refills = refill_list(repairer->pool);
    return members_drop_drained(repairer->pool, &refills.old_nodes);
}

static int run_steps(struct repairer *repairer)
{
    /* Whoever asks for the least traffic does not want columns to be moved twice. */
    repairer->two_steps =
        repairer->pass_preference.objective == MINIMISE_TIME && refill_is_quicker(repairer->pool);

    int result = restore_redundancy(repairer);
    if (result == 0)
        result = heal_suspects(repairer);
    if (result == 0)
        result = pool_commit(repairer->pool);
    if (result == 0)
        result = drop_drained(repairer);
    if (result < 0)
        return result;
    return roster_version(repairer->roster) == repairer->version ? 0 : OUTDATED;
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

/* Returns whether the repairer had been active. */
static bool become_idle(struct repairer *repairer, uint64_t overdue)
{
    struct repair_status status = repairer_status(repairer);
    bool leaving = any_leaving(repairer->roster);
    announce_end(repairer, &status);

    lock_take(&repairer->lock);
    repairer->stalled_version = leaving ? repairer->version : 0;
    repairer->next_overdue = overdue;
    repairer->status.seconds = status.seconds;
    if (status.active)
        repairer->status.ended = clock_now();
    repairer->status.active = false;
    repairer->status.done = repairer->status.total = 0;
    lock_release(&repairer->lock);
    return status.active;
}

/* New stripes go on an absent node when the others are full, and nothing announces that. */
static bool is_settled(struct repairer *repairer)
{
    struct node_set absent = roster_absent(repairer->roster);

    return bitset_count(absent.bits, MAX_NODES) == 0 && !any_leaving(repairer->roster) &&
           pool_redundancy(repairer->pool, NEVER).complete;
}

/* After the roster's version: a command states its preference before it changes the roster. */
static void take_preference(struct repairer *repairer)
{
    lock_take(&repairer->lock);
    repairer->pass_preference = repairer->preference;
    repairer->preference_is_new = false;
    lock_release(&repairer->lock);
}

static void run_pass(struct repairer *repairer)
{
    uint64_t ticket;
    bool worked = false;
    int result;

    do {
        repairer->called = false;
        lock_take(&repairer->lock);
        ticket = repairer->requested;
        bool impatient = repairer->impatient;
        lock_release(&repairer->lock);

        /* By one time, so that no node's columns go to the others while a spare waits for it. */
        uint64_t now = clock_now();
        find_overdue(repairer, impatient, now);
        result = pool_is_suspended(repairer->pool)
                     ? -EIO
                     : hot_spares_use(repairer->pool, &repairer->rules.overdue);
        repairer->version = roster_version(repairer->roster);
        take_preference(repairer);
        repairer->next_pass = find_overdue(repairer, impatient, now);
        if (result >= 0)
            result = run_steps(repairer);
        if (result != OUTDATED)
            worked |= become_idle(repairer, repairer->next_pass);
        if (result == 0)
            result = room_refill(repairer);
        if (result == 0)
            result = room_balance(repairer);
    } while (result == OUTDATED);

    lock_take(&repairer->lock);
    repairer->result = result;
    repairer->served = ticket;
    if (ticket == repairer->requested) {
        repairer->impatient = false;
        if (worked && !repairer->preference_is_new)
            repairer->preference = (struct plan_preference){0};
    }
    pthread_cond_broadcast(&repairer->changed);
    lock_release(&repairer->lock);

    if (result == -ENOMEM)
        repairer->next_pass = clock_now() + SECOND;
    else if (result < 0 || !is_settled(repairer))
        repairer->next_pass = MIN(repairer->next_pass, clock_now() + RETRY);
}

static uint64_t run_round(void *context)
{
    struct repairer *repairer = context;
    uint64_t start = clock_now();

    if (pass_is_due(repairer) || (room_has_changed(repairer) && start >= repairer->rested)) {
        run_pass(repairer);
        room_note(repairer);
        repairer->rested = clock_now() + MIN(REST_RATIO * (clock_now() - start), RETRY);
    }
    return MIN(excess(repairer->next_pass, clock_now()), SECOND);
}

struct repairer *repairer_new(struct pool *pool, const struct repairer_options *options)
{
    struct repairer *repairer = calloc(1, sizeof *repairer);
    if (repairer) {
        repairer->pool = pool;
        repairer->stripes = pool_stripes(pool);
        repairer->roster = pool_roster(pool);
        repairer->rates = options->rates;
        repairer->delay = options->delay;
        repairer->rate = options->rate;
        flights_init(&repairer->flights);
        lock_init(&repairer->lock, LOCK_REPAIRER);
        pthread_cond_init(&repairer->changed, NULL);
    }
    return repairer;
}

void repairer_set_reclaimer(struct repairer *repairer, struct reclaimer reclaimer)
{
    repairer->reclaimer = reclaimer;
}

static void wake(void *context)
{
    struct repairer *repairer = context;

    repairer->called = true;
    service_wake(&repairer->service);
}

int repairer_start(struct repairer *repairer)
{
    pool_set_hook(repairer->pool, wake, repairer);
    return service_start(&repairer->service, "mendfs-repair", run_round, repairer);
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
    lock_take(&repairer->lock);
    struct repair_status status = repairer->status;
    if (status.active)
        status.seconds = seconds_since(repairer->started);
    status.stalled =
        !status.active && repairer->stalled_version == roster_version(repairer->roster);
    if (repairer->next_overdue != NEVER)
        status.delay_left = excess(repairer->next_overdue, clock_now());
    lock_release(&repairer->lock);

    status.backlog_bytes = (status.total - status.done) * roster_slot_bytes(repairer->roster);
    return status;
}

void repairer_set_pace(struct repairer *repairer, const struct repairer_options *options)
{
    repairer->rate = options->rate;
    if (atomic_exchange(&repairer->delay, options->delay) != options->delay)
        wake(repairer);
}

void repairer_prefer(struct repairer *repairer, const struct plan_preference *preference)
{
    lock_take(&repairer->lock);
    const struct plan_preference *old = &repairer->preference;
    repairer->preference_is_new |= old->objective != preference->objective ||
                                   old->force_method != preference->force_method ||
                                   old->method != preference->method;
    repairer->preference = *preference;
    lock_release(&repairer->lock);
}

int repairer_finish(struct repairer *repairer, bool impatient, const struct progress *progress)
{
    lock_take(&repairer->lock);
    uint64_t ticket = ++repairer->requested;
    repairer->impatient |= impatient;
    lock_release(&repairer->lock);

    if (repairer->service.started) {
        wake(repairer);
    } else {
        repairer->progress = progress;
        run_pass(repairer);
        repairer->progress = NULL;
    }

    for (;;) {
        lock_take(&repairer->lock);
        uint64_t deadline = clock_now() + 100 * MILLISECOND;
        while (repairer->served < ticket &&
               lock_wait_until(&repairer->changed, &repairer->lock, deadline))
            ;
        bool served = repairer->served >= ticket;
        struct repair_status status = repairer->status;
        int result = repairer->result;
        lock_release(&repairer->lock);

        if (served)
            return result;
        if (!report(progress, &status))
            return STOPPED;
    }
}
