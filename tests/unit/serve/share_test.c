/* Plans cut into jobs, for nodes on any hosts. Each host is a thread, and a parcel a piece of
 * memory. */
#include <pthread.h>
#include <semaphore.h>
#include <stdlib.h>

#include "backend/job/compute.h"
#include "backend/remote/share.h"
#include "base/bitset.h"
#include "base/buffer.h"
#include "tests/support/harness.h"

#define WIDTH 192 /* which two parts do not share evenly */

static const char *const CODES[] = {
    "rs:6+3",
    "rdp:4+2",
    "star:4+3",
    "clay:6+3",
    "less:4+2",
    "miser:4+4",
    "twin:k=3,n0=4,n1=5",
    "mbcr:n=7,k=3,d=4,t=3",
    "hadamard:2+3",
    "evenodd:5+2",
    "rack:n=8,k=4,racks=4,d=2,f=2,e=2",
};

struct worker {
    struct worker *all;
    const struct share *share;
    struct job_needs needs;
    uint8_t **symbols, *parcels[JOB_MAX_PARCELS];
    sem_t ready[JOB_MAX_PARCELS];
    pthread_t thread;
};

static int fetch(void *context, unsigned source, uint8_t **bytes)
{
    struct worker *taker = context;
    struct parcel_end end = taker->share->senders[source];
    struct worker *sender = &taker->all[end.host];

    expect(sender->needs.offered[end.number] == taker->needs.fetched[source], "sizes differ");
    expect(sender->share->takers[end.number].number == source, "the ends do not match");
    sem_wait(&sender->ready[end.number]);
    *bytes = sender->parcels[end.number];
    return 0;
}

static void offer(void *worker, unsigned parcel)
{
    sem_post(&((struct worker *)worker)->ready[parcel]);
}

static void *work(void *context)
{
    struct worker *w = context;
    must(job_compute(&w->share->job, &(struct job_bytes){w->symbols, w->parcels, fetch, offer, w}));
    return NULL;
}

/* Returns the bytes that it will send. A host sees only the columns that are its own. */
static uint64_t equip(struct worker *w, const struct network *network, uint8_t *stripe)
{
    const struct host_job *job = &w->share->job;
    struct host_job checked = *job;
    uint64_t bytes = 0;

    /* A host would insist on whole blocks. */
    checked.symbol_bytes = checked.width = BLOCK_BYTES;
    must(job_check(&checked, &w->needs, NULL));

    w->symbols = (uint8_t **)zeroed(job_symbols(job) + 1, sizeof *w->symbols);
    for (uint32_t i = 0; i < job_symbols(job); i++) {
        size_t column = w->share->columns[i / job->alpha];
        expect(&w->all[network->hosts[column]] == w, "column %zu is another host's", column);
        w->symbols[i] = stripe + (column * job->alpha + i % job->alpha) * WIDTH;
    }
    for (unsigned i = 0; i < job->parcel_count; i++) {
        w->parcels[i] = aligned_alloc(64, w->needs.offered[i]);
        sem_init(&w->ready[i], 0, 0);
        bytes += w->needs.offered[i];
    }
    return bytes;
}

static void run_shares(const struct plan *plan, const struct network *network, uint8_t *stripe)
{
    struct worker *workers = zeroed(MAX_HOSTS, sizeof *workers);
    struct share *shares[MAX_HOSTS] = {0};
    struct site sites[CODE_MAX_COLUMNS] = {0};
    struct arena arena = {0};
    double sent = 0;

    must(shares_cut(plan_program(plan), network, sites,
                    &(struct host_job){.symbol_bytes = WIDTH, .width = WIDTH}, &arena, shares));
    for (unsigned host = 0; host < MAX_HOSTS; host++) {
        workers[host].all = workers;
        if ((workers[host].share = shares[host]))
            sent += (double)equip(&workers[host], network, stripe) / BLOCK_BYTES;
    }
    double link = plan_cost(plan)->link;
    expect(sent >= 0.96 * link && sent <= 1.04 * link, "%g symbols are sent, not %g", sent, link);

    for (struct worker *w = workers; w < workers + MAX_HOSTS; w++)
        expect(!w->share || pthread_create(&w->thread, NULL, work, w) == 0, "no thread");
    for (struct worker *w = workers; w < workers + MAX_HOSTS; w++)
        expect(!w->share || pthread_join(w->thread, NULL) == 0, "no thread");
    for (struct worker *w = workers; w < workers + MAX_HOSTS; w++) {
        for (unsigned i = 0; i < JOB_MAX_PARCELS; i++)
            free(w->parcels[i]);
        free((void *)w->symbols);
    }
    free(workers);
    arena_finish(&arena, 0);
}

static struct network scatter(struct dice *dice, unsigned columns, uint8_t *domains)
{
    struct network network = {0};
    uint8_t labels[CODE_MAX_COLUMNS];
    uint64_t hosts = 1 + roll_below(dice, 2 * (uint64_t)columns);

    for (unsigned column = 0; column < columns; column++) {
        labels[column] = roll_below(dice, hosts);
        const uint8_t *first = memchr(labels, labels[column], column + 1);
        network.hosts[column] = labels[column] ? first - labels : MOUNTING_HOST;
        domains[column] = labels[column] / 3;
    }
    return network;
}

static void lose_and_repair(struct dice *dice, const struct code *code, struct planner *planner,
                            const uint8_t *original, uint8_t *stripe)
{
    const struct code_shape *shape = code_shape(code);
    size_t column_bytes = (size_t)shape->alpha * WIDTH;
    uint64_t *lost = zeroed(BITSET_WORDS(shape->columns * shape->alpha), sizeof *lost);
    uint8_t domains[CODE_MAX_COLUMNS];
    struct network network = scatter(dice, shape->columns, domains);
    struct plan_request request = {
        .lost = lost,
        .wanted = lost,
        .domains = domains,
        .symbol_bytes = MIB,
        .turn = roll(dice),
        .preference = {roll_below(dice, 4), one_in(dice, 2), METHOD_COOPERATIVE},
        .network = &network};
    struct plan *plan;

    memcpy(stripe, original, shape->columns * column_bytes);
    for (uint64_t left = 1 + roll_below(dice, shape->tolerates); left; left--) {
        size_t column = roll_below(dice, shape->columns);
        bitset_add_range(lost, column * shape->alpha, shape->alpha);
        memset(stripe + column * column_bytes, 0xa5, column_bytes);
    }
    must(planner_choose(planner, &request, &plan));
    run_shares(plan, &network, stripe);
    expect(memcmp(stripe, original, shape->columns * column_bytes) == 0, "%s comes out wrong",
           code_name(code));
    plan_release(plan);
    free(lost);
}

static void the_shares_of_any_plan_rebuild_the_columns_and_send_its_price(uint64_t seed)
{
    struct dice dice = {seed};

    for (size_t i = 0; i < LENGTH(CODES); i++) {
        struct code *code;
        must(code_create(CODES[i], &code, NULL));
        size_t count = (size_t)code_shape(code)->columns * code_shape(code)->alpha;
        struct buffer *original = buffer_new(count * WIDTH), *stripe = buffer_new(count * WIDTH);
        uint8_t **symbols = (uint8_t **)zeroed(count, sizeof *symbols);
        struct planner *planner = planner_new(code);

        roll_bytes(&dice, original->data, count * WIDTH, false);
        for (size_t s = 0; s < count; s++)
            symbols[s] = original->data + s * WIDTH;
        must(code_encode(code, symbols, WIDTH));
        for (uint64_t round = 0; round < effort(8, 24, 1000); round++) {
            note_progress("%s, round %ju", CODES[i], (uintmax_t)round);
            lose_and_repair(&dice, code, planner, original->data, stripe->data);
        }
        planner_free(planner);
        code_free(code);
        buffer_release(original);
        buffer_release(stripe);
        free((void *)symbols);
    }
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        {"shares_rebuild_and_send_their_price",
         the_shares_of_any_plan_rebuild_the_columns_and_send_its_price},
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
