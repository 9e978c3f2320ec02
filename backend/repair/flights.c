#include "backend/repair/flights.h"

#include <assert.h>

/*
 * The kernel cuts a column into many requests, and a disk that gets those of several columns mixed
 * seeks between them. With two at a time, it still has the next at hand when one ends.
 */
#define WRITERS_PER_DISK 2

/* Memory that is touched for the first time is slow, so small stripes do not take all there is. */
#define ENOUGH_STRIPES 6
#define LEAST_MEMORY (96 * MIB)

#define FIRST_ERRANDS 2
#define MOST_ERRANDS 16

void flights_init(struct flights *flights)
{
    turns_init(&flights->turns);
    lock_init(&flights->lock, LOCK_FLIGHTS);
    pthread_cond_init(&flights->changed, NULL);
    TAILQ_INIT(&flights->all);
    flights->most_errands = FIRST_ERRANDS;
}

/* A flight waits only for earlier ones, here and for its disks, so the first always goes on. */
static bool has_memory(const struct flights *flights, const struct flight *flight)
{
    uint64_t most = clamp(ENOUGH_STRIPES * flight->memory, LEAST_MEMORY, FLIGHT_MEMORY), before = 0;

    for (const struct flight *other = TAILQ_FIRST(&flights->all); other != flight;
         other = TAILQ_NEXT(other, link))
        before += other->memory;
    return before == 0 || before + flight->memory <= most;
}

static bool has_link(const struct flights *flights, const struct flight *flight)
{
    unsigned before = 0;

    for (const struct flight *other = TAILQ_FIRST(&flights->all); other != flight;
         other = TAILQ_NEXT(other, link))
        before += other->is_errand;
    return !flight->is_errand || before < flights->most_errands;
}

static bool share_a_disk(const struct flight *a, const struct flight *b)
{
    for (size_t i = 0; i < LENGTH(a->disks.bits); i++)
        if (a->disks.bits[i] & b->disks.bits[i])
            return true;
    return false;
}

static bool has_turn(const struct flights *flights, const struct flight *flight)
{
    unsigned before = 0;

    for (const struct flight *other = TAILQ_FIRST(&flights->all); other != flight;
         other = TAILQ_NEXT(other, link))
        before += share_a_disk(other, flight);
    return before < WRITERS_PER_DISK;
}

static void start(struct flights *flights, struct flight *flight, uint64_t memory, bool is_errand)
{
    if (!flights)
        return;
    lock_take(&flights->lock);
    flight->memory = memory;
    flight->is_errand = is_errand;
    TAILQ_INSERT_TAIL(&flights->all, flight, link);
    while (!has_memory(flights, flight) || !has_link(flights, flight))
        lock_wait(&flights->changed, &flights->lock);
    lock_release(&flights->lock);
}

void flight_start(struct flights *flights, struct flight *flight, uint64_t memory)
{
    start(flights, flight, memory, false);
}

void flight_start_errand(struct flights *flights, struct flight *flight, uint64_t memory)
{
    start(flights, flight, memory, true);
}

void flights_note_errand(struct flights *flights, uint64_t duration, uint64_t deadline)
{
    if (!flights)
        return;
    lock_take(&flights->lock);
    if (duration < deadline / 8 && flights->most_errands < MOST_ERRANDS)
        flights->most_errands++;
    else if (duration > deadline / 4)
        flights->most_errands = divide_up(flights->most_errands, 2);
    pthread_cond_broadcast(&flights->changed);
    lock_release(&flights->lock);
}

void flight_await_disks(struct flights *flights, struct flight *flight, uint64_t memory)
{
    if (!flights)
        return;
    lock_take(&flights->lock);
    assert(memory <= flight->memory); /* invariant 9: only flight_start() grants any */
    flight->memory = memory;
    pthread_cond_broadcast(&flights->changed);
    while (!has_turn(flights, flight))
        lock_wait(&flights->changed, &flights->lock);
    lock_release(&flights->lock);
}

void flight_end(struct flights *flights, struct flight *flight)
{
    if (!flights)
        return;
    lock_take(&flights->lock);
    TAILQ_REMOVE(&flights->all, flight, link);
    pthread_cond_broadcast(&flights->changed);
    lock_release(&flights->lock);
}
