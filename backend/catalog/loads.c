#include "backend/catalog/loads.h"

#include <time.h>

#include "backend/catalog/page_cache.h"
#include "base/background.h"
#include "base/clock.h"

#define MOST_MISSES 256                /* of one attempt, each of which keeps a page */
#define FREE_REDOING (2 * MILLISECOND) /* more than any lookup or small change needs */

struct page_load {
    struct loads *loads;
    struct tree_spot spot;
    uint64_t number; /* how many were begun before it */
    atomic_uint references;
    TAILQ_ENTRY(page_load) link;
    struct job job;

    bool ended; /* under the lock of `loads`. What follows is valid from then on */
    int result;
    uint8_t bytes[BLOCK_BYTES];
};

void loads_init(struct loads *loads, struct tree *tree)
{
    loads->tree = tree;
    lock_init(&loads->lock, LOCK_LOADS);
    pthread_cond_init(&loads->ended, NULL);
    TAILQ_INIT(&loads->running);
}

static void release(struct page_load *load)
{
    if (--load->references == 0)
        free(load);
}

static bool is_of(const struct page_load *load, struct tree_spot spot)
{
    return load->spot.page == spot.page && load->spot.branch == spot.branch;
}

static uint64_t processor_time(void)
{
    struct timespec time;

    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return (uint64_t)time.tv_sec * SECOND + (uint64_t)time.tv_nsec;
}

/*
 * A step that changes many rows on many cold pages does its work over for each, and holds the lock
 * meanwhile. Once that has taken longer than the disks did, as it soon has on flash, others lose
 * less by waiting for the disks.
 */
static bool is_worth_redoing(struct attempt *attempt)
{
    if (attempt->loads.count)
        attempt->redone += processor_time() - attempt->resumed;
    return attempt->loads.count < MOST_MISSES && attempt->redone < attempt->waited + FREE_REDOING;
}

/* These two need the lock of `loads`, and return a reference. */
static struct page_load *join(struct loads *loads, struct tree_spot spot)
{
    struct page_load *load;

    TAILQ_FOREACH (load, &loads->running, link) {
        if (is_of(load, spot)) {
            load->references++;
            return load;
        }
    }
    return NULL;
}

static struct page_load *begin(struct loads *loads, struct tree_spot spot)
{
    struct page_load *load = calloc(1, sizeof *load);
    if (!load)
        return NULL;

    load->loads = loads;
    load->spot = spot;
    load->number = loads->begun++;
    load->references = 1;
    TAILQ_INSERT_TAIL(&loads->running, load, link);
    return load;
}

static int miss(struct loads *loads, struct attempt *attempt, struct tree_spot spot)
{
    if (array_reserve(&attempt->loads, 1) < 0)
        return -ENOMEM;

    lock_take(&loads->lock);
    struct page_load *load = join(loads, spot);
    attempt->leads = !load;
    if (!load)
        load = begin(loads, spot);
    lock_release(&loads->lock);
    if (!load)
        return -ENOMEM;

    attempt->loads.items[attempt->loads.count++] = load;
    attempt->missed = true;
    return MISSED;
}

static const struct page_load *find_kept(const struct attempt *attempt, struct tree_spot spot)
{
    for (size_t i = 0; attempt && i < attempt->loads.count; i++)
        if (is_of(attempt->loads.items[i], spot))
            return attempt->loads.items[i];
    return NULL;
}

/* The one exception to invariant 12. */
static int read_under_lock(struct loads *loads, struct tree_spot spot, uint8_t *out)
{
    excuse_waits_under(LOCK_CATALOG);
    int result = tree_read(loads->tree, spot, out);
    excuse_waits_under(LOCK_UNNAMED);
    return result;
}

int loads_read(struct loads *loads, struct attempt *attempt, struct tree_spot spot, uint8_t *out)
{
    if (attempt && attempt->missed)
        return MISSED;
    if (tree_peek(loads->tree, spot, out))
        return 0;

    const struct page_load *kept = find_kept(attempt, spot);
    if (kept) {
        memcpy(out, kept->bytes, BLOCK_BYTES);
        return kept->result;
    }
    if (attempt && !attempt->patient && is_worth_redoing(attempt))
        return miss(loads, attempt, spot);

    if (attempt) {
        attempt->patient = true;
        loads->patient_reads++;
    } else {
        loads->plain_reads++;
    }
    return read_under_lock(loads, spot, out);
}

/* Whether an earlier load is reading this one's cluster, and will likely bring its page too. */
static bool follows_neighbour(const struct page_load *load)
{
    const struct page_load *other = TAILQ_FIRST(&load->loads->running);

    while (other->spot.page / CLUSTER_PAGES != load->spot.page / CLUSTER_PAGES)
        other = TAILQ_NEXT(other, link);
    return other != load;
}

static void carry_out(struct page_load *load)
{
    struct loads *loads = load->loads;

    lock_take(&loads->lock);
    while (follows_neighbour(load))
        lock_wait(&loads->ended, &loads->lock);
    lock_release(&loads->lock);

    load->result = tree_read(loads->tree, load->spot, load->bytes);

    lock_take(&loads->lock);
    load->ended = true;
    TAILQ_REMOVE(&loads->running, load, link);
    pthread_cond_broadcast(&loads->ended);
    lock_release(&loads->lock);
}

static void carry_out_and_release(void *load)
{
    carry_out(load);
    release(load);
}

static bool await_one(const struct page_load *load, uint64_t deadline)
{
    struct loads *loads = load->loads;

    lock_take(&loads->lock);
    while (!load->ended && lock_wait_until(&loads->ended, &loads->lock, deadline))
        ;
    bool ended = load->ended;
    lock_release(&loads->lock);
    return ended;
}

void loads_await(struct loads *loads, uint64_t count)
{
    assert_may_wait_for_nodes();
    lock_take(&loads->lock);
    while (!TAILQ_EMPTY(&loads->running) && TAILQ_FIRST(&loads->running)->number < count)
        lock_wait(&loads->ended, &loads->lock);
    lock_release(&loads->lock);
}

bool attempt_resume(struct attempt *attempt)
{
    struct page_load *load = attempt->loads.items[attempt->loads.count - 1];
    uint64_t start = clock_now();

    thread_announce_wait();

    /* A read cannot be cancelled, so whoever may have to give up leaves it to another thread. */
    if (attempt->leads && attempt->deadline == NEVER) {
        carry_out(load);
    } else if (attempt->leads) {
        load->references++;
        load->job = (struct job){.run = carry_out_and_release, .argument = load};
        background_run(&load->job);
    }
    if (!await_one(load, attempt->deadline))
        return false;

    attempt->missed = false;
    attempt->waited += clock_now() - start;
    attempt->resumed = processor_time();
    return true;
}

void attempt_end(struct attempt *attempt)
{
    for (size_t i = 0; i < attempt->loads.count; i++)
        release(attempt->loads.items[i]);
    free(attempt->loads.items);
}
