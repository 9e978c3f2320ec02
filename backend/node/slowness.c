#include "backend/node/slowness.h"

#include "backend/node/health.h"

/* A read that ends sooner than this is not worth computing in another way. */
#define LEAST_PATIENCE (100 * MILLISECOND)

/* For how long a node is left alone before a read tries it again. */
#define SLOW_SPELL (5 * SECOND)

/* Going around a column takes about four reads for one, so a smaller lead would gain nothing. */
#define LEAST_LEAD 4
#define LEAST_STRAIN 2

#define NOTABLE_PAUSE (2 * SECOND)

/* One late request proves less than many, so it counts for half. */
static double proven_strain(struct strain strain)
{
    return MAX(strain.usual, strain.present / 2);
}

/* Any sign that another node is busy too is enough, since a shared load can set in at once. */
static double suspected_strain(struct strain strain)
{
    return MAX(strain.usual, MAX(strain.latest, strain.present));
}

/*
 * Whether so few nodes come near this strain that it is not a load which they share. A third is
 * about what codes can go around. Nodes that have stopped altogether may be up to half, as when
 * one of two hosts hangs.
 */
static bool stands_out(const struct roster *roster, const struct node *node, double strain)
{
    unsigned nodes = 1, alike = 1;

    if (strain < LEAST_STRAIN)
        return false;
    for (const struct node *other = roster->nodes; other < roster->nodes + roster->count; other++) {
        if (other == node || !other->store || other->member.role == ROLE_SPARE)
            continue;
        nodes++;
        alike += LEAST_LEAD * suspected_strain(store_strain(other->store)) > strain;
    }
    bool stopped = store_strain(node->store).pause > NOTABLE_PAUSE;
    return alike < nodes && (alike <= divide_up(nodes, 3) || (stopped && 2 * alike <= nodes));
}

static uint64_t latency_of_others(const struct roster *roster, const struct node *node)
{
    uint64_t sum = 0, count = 0;

    for (const struct node *other = roster->nodes; other < roster->nodes + roster->count; other++) {
        if (other != node && other->store && other->latency) {
            sum += other->latency;
            count++;
        }
    }
    return count ? sum / count : 0;
}

/* A busy disk serves the nearest request first, so one may wait many times as long as most do. */
static uint64_t longest_usual_wait(const struct roster *roster, const struct node *node)
{
    return NOTABLE_PAUSE + 8 * latency_of_others(roster, node);
}

struct wait {
    struct roster *roster;
    uint64_t start;
};

/* A node that answers all but one request shows no strain, and must not hold that read up. */
static bool has_lost_request(const struct wait *wait, const struct node *node)
{
    return store_strain(node->store).pause < NOTABLE_PAUSE / 2 &&
           clock_running() - wait->start > longest_usual_wait(wait->roster, node);
}

static bool is_given_up(void *context, struct store *store)
{
    const struct wait *wait = context;
    struct roster *roster = wait->roster;
    const struct node *node = roster->nodes;

    if (store_is_overdue(store, roster->deadline))
        return true;
    lock_take(&roster->lock);
    while (node < roster->nodes + roster->count && node->store != store)
        node++;
    bool slow = node < roster->nodes + roster->count &&
                (stands_out(roster, node, proven_strain(store_strain(store))) ||
                 has_lost_request(wait, node));
    lock_release(&roster->lock);
    return slow;
}

int slowness_run_reads(struct roster *roster, struct batch *batch)
{
    struct wait wait = {roster, clock_running()};
    return batch_run_until(batch, MIN(LEAST_PATIENCE, roster->deadline), is_given_up, &wait);
}

/* Requests that are late together are one strike. */
void slowness_note(struct node *node)
{
    uint64_t until = clock_now() + SLOW_SPELL;

    node->slow_strikes += until - node->slow_until > LEAST_PATIENCE;
    node->slow_until = until;
    node->slow_strain = proven_strain(store_strain(node->store));
}

void slowness_note_read(struct node *node, uint64_t latency)
{
    node->latency = node->latency ? (7 * node->latency + latency) / 8 : latency;
    if (node->slow_strikes && clock_now() > node->slow_until)
        node->slow_strikes = 0;
}

/* The reads that go around a node are also what shows whether the others are any quicker. */
static bool is_slow(const struct roster *roster, const struct node *node)
{
    if (!node->slow_strikes || (!node->store->abandoned && clock_now() >= node->slow_until))
        return false;
    return stands_out(roster, node,
                      MAX(node->slow_strain, proven_strain(store_strain(node->store))));
}

bool node_is_slow(struct roster *roster, unsigned index)
{
    const struct node *node = &roster->nodes[index];

    lock_take(&roster->lock);
    bool slow = node->store && is_slow(roster, node);
    lock_release(&roster->lock);
    return slow;
}

bool slowness_is_notable(const struct roster *roster, const struct node *node)
{
    return store_silence(node->store) > longest_usual_wait(roster, node) ||
           (node->slow_strikes >= 2 && is_slow(roster, node));
}
