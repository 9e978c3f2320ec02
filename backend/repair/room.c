/* Making room: for a repair that finds no place, and for files where the nodes are out of balance.
 */
#include "backend/pool/members.h"
#include "backend/repair/internal.h"
#include "backend/repair/pace.h"
#include "backend/stripe/space.h"

/* Enough for the cleaner to free two stripes out of the fullest ones that it takes. */
#define MOST_STEPS 64

/*
 * Overwriting strands a few slots at one moment and uses them at the next. So between passes, the
 * balancer waits until two stripes' worth are stranded, and this share of all.
 */
#define STRANDED_SHARE 200

static void rest(struct repairer *repairer, uint64_t start, uint64_t bytes)
{
    service_rest(&repairer->service, pace_rest(repairer->stripes, start, bytes, repairer->rate));
}

static void restart_balance(struct repairer *repairer)
{
    repairer->room.balance = (struct balance){.ignored = roster_absent(repairer->roster)};
}

/* While more room can be made, a repair leaves the floor alone, so no write has to win it back. */
void room_begin(struct repairer *repairer)
{
    repairer->room.wanted = repairer->room.placed = repairer->room.exhausted = false;
    repairer->rules.keep_free = SPACE_FLOOR;
    restart_balance(repairer);
}

/* Balancing is the cheaper, and gives the cleaner room to work in. 0 if neither gains anything. */
static int free_something(struct repairer *repairer, uint64_t *moved)
{
    const struct reclaimer *reclaimer = &repairer->reclaimer;
    struct pool *pool = repairer->pool;

    if (repairer->room.steps == 0 && stripes_have_retired(repairer->stripes, UINT64_MAX))
        return 1;

    int result = balance_step(pool, &repairer->room.balance, moved);
    if (result == 0 && reclaimer->step)
        result = reclaimer->step(reclaimer->context, moved);
    if (result != 0 && result != -ENOSPC)
        return result;

    /* What has been cleaned and rebuilt since the balancer finished may give it more to do. */
    restart_balance(repairer);
    return balance_step(pool, &repairer->room.balance, moved);
}

int room_make(struct repairer *repairer, bool again)
{
    struct room *room = &repairer->room;
    uint64_t start = clock_now(), moved = 0;

    if (!again)
        room->steps = 0;
    int result = room->steps < MOST_STEPS ? free_something(repairer, &moved) : 0;
    if (result < 0)
        return result;
    if (result == 0) {
        room->exhausted = true;
        repairer->rules.keep_free = CLEANER_SLOTS;
        return 0;
    }

    if (moved)
        note_work(repairer, &(struct repair_totals){0}, 0);
    room->steps += moved || !again;
    result = pool_free_retired(repairer->pool);
    rest(repairer, start, moved);
    return result < 0 ? result : check_in(repairer);
}

/* Follows each step of work that can wait. */
static int give_way(struct repairer *repairer, uint64_t start, uint64_t bytes)
{
    rest(repairer, start, bytes);
    int result = check_in(repairer);
    return result == 0 && pass_is_due(repairer) ? OUTDATED : result;
}

static void note_refill(struct repairer *repairer, const struct repair_totals *moved)
{
    uint64_t left = refill_list(repairer->pool).columns;

    lock_take(&repairer->lock);
    repairer->status.overall.filled_bytes += moved->rebuilt_bytes;
    repairer->status.overall.wire_bytes += moved->wire_bytes;
    repairer->status.overall.wire_bytes_here += moved->wire_bytes_here;
    repairer->status.fill_done += moved->rebuilt_bytes > 0;
    repairer->status.fill_total = repairer->status.fill_done + left;
    lock_release(&repairer->lock);
}

static int refill_one(struct repairer *repairer, unsigned old_node)
{
    struct refill refill = {.old_node = old_node};

    for (;;) {
        uint64_t start = clock_now();
        struct repair_totals moved = {0};
        int result = refill_step(repairer->pool, &refill, &moved);
        if (result <= 0)
            return result;
        note_refill(repairer, &moved);
        if ((result = give_way(repairer, start, moved.rebuilt_bytes)) < 0)
            return result;
    }
}

int room_refill(struct repairer *repairer)
{
    struct refills refills = refill_list(repairer->pool);
    struct node_set others = {0};

    for (unsigned i = 0; i < MAX_NODES; i++) {
        if (!bitset_has(refills.old_nodes.bits, i)) {
            bitset_add(others.bits, i);
            continue;
        }
        int result = refill_one(repairer, i);
        if (result < 0)
            return result;
    }
    lock_take(&repairer->lock);
    repairer->status.fill_done = repairer->status.fill_total = 0;
    lock_release(&repairer->lock);

    /* Dropping a node commits the copies, and changes the roster. */
    int result = members_drop_drained(repairer->pool, &others);
    return result == 0 && roster_version(repairer->roster) != repairer->version ? OUTDATED : result;
}

int room_balance(struct repairer *repairer)
{
    struct balance balance = {.ignored = repairer->rules.overdue, .mirrors_too = true};
    uint64_t total = 0;
    int result;

    for (;;) {
        uint64_t start = clock_now(), moved = 0;
        if ((result = balance_step(repairer->pool, &balance, &moved)) <= 0)
            break;
        total += moved;
        if ((result = give_way(repairer, start, moved)) < 0)
            return result;
    }
    return result == 0 && total ? pool_checkpoint(repairer->pool) : result;
}

/* The bytes that are free, or that cleaning would free. */
static uint64_t unused_bytes(struct repairer *repairer)
{
    const struct codec *codec = stripes_default_codec(repairer->stripes);
    struct space space = space_for(repairer->stripes, codec);

    return space.dead + space.free_stripes * codec->capacity;
}

void room_note(struct repairer *repairer)
{
    repairer->least_unused = unused_bytes(repairer);
    repairer->least_stranded = balance_stranded(repairer->pool, &repairer->rules.overdue);
}

bool room_has_changed(struct repairer *repairer)
{
    const struct codec *codec = stripes_default_codec(repairer->stripes);
    uint64_t unused = unused_bytes(repairer);
    uint64_t stranded = balance_stranded(repairer->pool, &repairer->rules.overdue);
    uint64_t used_slots = space_raw_used(repairer->stripes) / roster_slot_bytes(repairer->roster);

    repairer->least_unused = MIN(repairer->least_unused, unused);
    repairer->least_stranded = MIN(repairer->least_stranded, stranded);
    return (repairer->room.wanted && unused - repairer->least_unused >= codec->capacity) ||
           stranded - repairer->least_stranded >=
               MAX(2 * (uint64_t)codec->shape->columns, used_slots / STRANDED_SHARE);
}
