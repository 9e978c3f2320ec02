#include "backend/node/heartbeat.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "backend/node/health.h"
#include "backend/node/internal.h"
#include "backend/node/uri.h"
#include "base/clock.h"
#include "base/lock.h"

#define BEATS_PER_LEASE 5
#define WATCH_INTERVAL (100 * MILLISECOND)

/* Of two claims at once, the later must have landed before the earlier is read back. */
#define LEAST_SETTLING (100 * MILLISECOND)

struct beater {
    struct heartbeat *heartbeat;
    unsigned index;
    struct service service;
};

struct heartbeat {
    struct roster *roster;
    struct beat beat; /* all but the pulse */
    atomic_bool active, lost;
    struct lock lock; /* for starting beaters */
    struct beater beaters[MAX_NODES];
};

struct heartbeat *heartbeat_new(struct roster *roster)
{
    struct heartbeat *heartbeat = calloc(1, sizeof *heartbeat);
    if (!heartbeat)
        return NULL;

    heartbeat->roster = roster;
    heartbeat->beat = (struct beat){.owner = random_id() | 1,
                                    .epoch = 1,
                                    .lease = clamp(roster->deadline / 4, SECOND, LONGEST_LEASE),
                                    .process = getpid()};
    gethostname(heartbeat->beat.host, sizeof heartbeat->beat.host - 1);
    lock_init(&heartbeat->lock, LOCK_HEARTBEAT);
    return heartbeat;
}

bool beat_is_from_here(const struct beat *beat)
{
    char host[sizeof beat->host] = "";

    gethostname(host, sizeof host - 1);
    return strcmp(host, beat->host) == 0;
}

static void lose(struct heartbeat *heartbeat)
{
    struct roster *roster = heartbeat->roster;

    if (atomic_exchange(&heartbeat->lost, true))
        return;
    roster_announce(roster, "taken-over", true, -1,
                    "another host has taken the pool over, so nothing more is written from here; "
                    "what was committed is safe. Unmount it");
    for (unsigned i = 0; i < roster->count; i++) {
        struct store *store = roster_store(roster, i);
        node_fail(roster, i, store, -EUSERS);
        store_release(store);
    }
}

/* If the beat has gone, another program may have taken the store. */
static int check_labels(struct heartbeat *heartbeat, unsigned index, struct store *store,
                        bool has_beat)
{
    struct member member = roster_member(heartbeat->roster, index);
    uint64_t patience = heartbeat->roster->deadline;
    struct labels labels;

    int result = has_beat ? labels_peek(store, patience, &labels)
                          : labels_read(store, patience, &labels, NULL);
    if (result == 0)
        result = labels_authenticate(store, roster_key(heartbeat->roster), patience, &labels);
    buffer_release(labels.newest.buffer);
    if (result < 0)
        return result == -EBADMSG ? 0 : result;
    if (memcmp(labels.label.node, member.uuid, UUID_BYTES) != 0 || *labels.foreign)
        return -ENODEV;
    return labels.newest.generation >> 32 > heartbeat->beat.epoch ? -EUSERS : 0;
}

/*
 * Rules 1 and 3. A beat that cannot be read is a bad sector, which the write may heal. -ETIME if a
 * pause or a stall has used up the lease: what was read before it proves nothing any more.
 */
static int renew(struct heartbeat *heartbeat, unsigned index, struct store *store)
{
    const struct roster *roster = heartbeat->roster;
    struct beat found, next = heartbeat->beat;
    uint64_t end = clock_uptime() + next.lease;

    int result = beat_read(store, &roster->label, roster->deadline, &found);
    if (result == 0 && found.pulse && found.pulse != store->pulse)
        result = -EUSERS;
    if (result == 0 && (!found.pulse || clock_uptime() >= store->lease_end))
        result = check_labels(heartbeat, index, store, found.pulse != 0);
    if (result < 0)
        return result;
    if (clock_uptime() >= end || heartbeat->lost)
        return -ETIME;

    struct batch *batch = batch_new();
    batch_ignore_leases(batch);
    next.pulse = random_id() | 1;
    result = beat_request(batch, store, &roster->label, &next);
    int written = batch_finish(batch, roster->deadline);
    if (result < 0 || written < 0)
        return result < 0 ? result : written;
    store->pulse = next.pulse;
    if (clock_uptime() >= end)
        return -ETIME;
    store->lease_end = end;
    return 0;
}

/* Writers wait for the lease, so a store that is too slow to give one counts as silent. */
static int obtain_lease(struct beater *beater, struct store *store)
{
    struct heartbeat *heartbeat = beater->heartbeat;
    struct store_wait wait;
    int result;

    store_join_line(store, &wait);
    while ((result = renew(heartbeat, beater->index, store)) == -ETIME || result == -ENOMEM) {
        if (beater->service.stopping || store_is_overdue(store, heartbeat->roster->deadline))
            break;
        clock_sleep(MILLISECOND);
    }
    store_leave_line(store, &wait);
    if (result != -ETIME && result != -ENOMEM)
        return result;
    return beater->service.stopping ? 0 : -ETIMEDOUT;
}

static int latest_first(const void *a, const void *b)
{
    uint64_t left = *(const uint64_t *)a, right = *(const uint64_t *)b;
    return (left < right) - (left > right);
}

/* Rule 4, with the roster's lock held: until when nobody else can have the pool. */
static uint64_t certain_until(const struct roster *roster)
{
    uint64_t ends[MAX_NODES];
    unsigned voters = 0, online = 0;

    for (unsigned i = 0; i < roster->count; i++) {
        const struct node *node = &roster->nodes[i];
        if (node->member.role != ROLE_ACTIVE &&
            (node->member.role != ROLE_LEAVING || roster_successor(roster, i) >= 0))
            continue;
        voters++;
        if (node->store)
            ends[online++] = node->store->lease_end;
    }
    qsort(ends, online, sizeof *ends, latest_first);
    return online ? ends[MIN(online, divide_up(voters, 2)) - 1] : NEVER;
}

static void permit_writes(struct roster *roster)
{
    lock_take(&roster->lock);
    uint64_t certain = certain_until(roster);
    for (unsigned i = 0; i < roster->count; i++) {
        struct store *store = roster->nodes[i].store;
        uint64_t lease_end = store ? store->lease_end : 0;
        if (lease_end)
            store->writable_until = MIN(lease_end, certain);
    }
    lock_release(&roster->lock);
}

static uint64_t beat_round(void *context)
{
    struct beater *beater = context;
    struct heartbeat *heartbeat = beater->heartbeat;
    struct store *store = heartbeat->lost ? NULL : roster_store(heartbeat->roster, beater->index);
    uint64_t start = clock_now();

    int result = store ? obtain_lease(beater, store) : 0;
    if (result == -EUSERS)
        lose(heartbeat);
    else if (result < 0)
        node_fail(heartbeat->roster, beater->index, store, result);
    store_release(store);
    if (!heartbeat->lost)
        permit_writes(heartbeat->roster);
    return excess(start + heartbeat->beat.lease / BEATS_PER_LEASE, clock_now());
}

/* A node for which no thread can be started would never get a lease, and so fails. */
static void wake_beaters(struct heartbeat *heartbeat)
{
    struct roster *roster = heartbeat->roster;

    for (unsigned i = 0; i < roster->count; i++) {
        struct beater *beater = &heartbeat->beaters[i];
        int result = 0;

        lock_take(&heartbeat->lock);
        if (beater->service.started) {
            service_wake(&beater->service);
        } else {
            beater->heartbeat = heartbeat;
            beater->index = i;
            result = service_start(&beater->service, "mendfs-beat", beat_round, beater);
        }
        lock_release(&heartbeat->lock);

        struct store *store = result < 0 ? roster_store(roster, i) : NULL;
        if (store)
            node_fail(roster, i, store, result);
        store_release(store);
    }
}

void heartbeat_guard(struct heartbeat *heartbeat, unsigned index, struct store *store)
{
    if (!heartbeat || !(heartbeat->active || store->shared))
        return;

    struct roster *roster = heartbeat->roster;
    heartbeat->active = true;
    lock_take(&roster->lock);
    if (store == roster->nodes[index].store && store->writable_until == NEVER)
        store->writable_until = 0;
    lock_release(&roster->lock);

    if (heartbeat->lost)
        node_fail(roster, index, store, -EUSERS);
    else if (clock_uptime() >= store->writable_until)
        wake_beaters(heartbeat);
}

bool heartbeat_is_lost(const struct heartbeat *heartbeat)
{
    return heartbeat && heartbeat->lost;
}

/* Waits until each node has failed, or has had a lease that lasts past `time`. */
static void await_leases(struct heartbeat *heartbeat, uint64_t time)
{
    wake_beaters(heartbeat);
    for (unsigned i = 0; i < heartbeat->roster->count; i++) {
        struct store *store = roster_store(heartbeat->roster, i);
        while (store && !store->dismissed && store->lease_end <= time)
            clock_sleep(MILLISECOND);
        store_release(store);
    }
}

int heartbeat_claim(struct heartbeat *heartbeat, uint32_t epoch, bool always, struct error *error)
{
    uint64_t start = clock_now();

    /* Absent nodes count too: another host may be able to reach them. */
    for (unsigned i = 0; i < heartbeat->roster->count; i++)
        always |= is_uri(roster_member(heartbeat->roster, i).path);
    heartbeat->beat.epoch = epoch;
    heartbeat->active = always;
    if (!always)
        return 0;

    await_leases(heartbeat, 0);
    clock_sleep(MIN(LEAST_SETTLING + clock_now() - start, heartbeat->beat.lease));
    await_leases(heartbeat, clock_uptime() + heartbeat->beat.lease);
    return heartbeat->lost ? fail(error, -EBUSY, "another host is opening the pool at this moment")
                           : 0;
}

static bool is_anothers(const struct heartbeat *own, const struct beat *beat)
{
    return beat->owner && !(own && beat->owner == own->beat.owner);
}

uint64_t heartbeat_silent_at(const struct heartbeat *own, const struct beat *beat, uint64_t since)
{
    return is_anothers(own, beat) ? since + 2 * beat->lease : 0;
}

int heartbeat_await_silence(const struct heartbeat *own, struct store *store, struct labels *labels,
                            uint64_t since, uint64_t patience, struct error *error)
{
    const struct beat first = labels->beat, *beat = &labels->beat;
    uint64_t until = heartbeat_silent_at(own, beat, since);

    for (bool last = false; !last && is_anothers(own, beat);) {
        struct labels again;
        struct error cause;

        clock_sleep(MIN(WATCH_INTERVAL, excess(until, clock_now())));
        last = clock_now() >= until;
        int result = labels_read(store, patience, &again, &cause);
        if (result < 0)
            return fail(error, result == -EBUSY ? -EIO : result, "%s", cause.text);
        buffer_release(labels->newest.buffer);
        *labels = again;
        if (beat->owner && beat->pulse != first.pulse)
            return fail(error, -EBUSY, "%s is in use by process %u on the host %s", store->path,
                        beat->process, beat->host);
    }
    store->pulse = beat->pulse;
    return 0;
}

void heartbeat_free(struct heartbeat *heartbeat)
{
    if (!heartbeat)
        return;
    struct roster *roster = heartbeat->roster;
    for (unsigned i = 0; i < MAX_NODES; i++)
        heartbeat->beaters[i].service.stopping = true;
    for (unsigned i = 0; i < MAX_NODES; i++)
        service_stop(&heartbeat->beaters[i].service);

    /* A node that this leaves out costs the next mount a wait, and no more. */
    struct batch *batch = batch_new();
    batch_ignore_leases(batch);
    heartbeat->beat.owner = 0;
    heartbeat->beat.pulse = random_id() | 1;
    for (unsigned i = 0; i < roster->count; i++) {
        struct store *store = roster_store(roster, i);
        if (store && !store->abandoned && store->lease_end > clock_uptime())
            beat_request(batch, store, &roster->label, &heartbeat->beat);
        store_release(store);
    }
    batch_finish(batch, heartbeat->beat.lease);
    lock_destroy(&heartbeat->lock);
    free(heartbeat);
}
