#include "backend/repair/delegate.h"

#include "backend/remote/hosts.h"
#include "backend/remote/remote.h"
#include "backend/stripe/damage.h"
#include "backend/stripe/fetch.h"
#include "codes/columns.h"

/* New plans for one stripe, beside those of the search for a host that computes wrongly. */
#define MOST_ATTEMPTS 6

/* See is_miscomputer(). An innocent host passes so many by chance less than once in 256 times. */
#define TRIALS 4

/* What is asked of the hosts in one go: all the lost columns, or one that is to be copied. */
struct mission {
    struct rebuild *rebuild;
    struct repair_totals *totals;
    uint64_t columns; /* that are still to be written */
    bool copy;
    uint64_t shunned;  /* helpers that have bad blocks */
    uint64_t left_out; /* a host: see is_miscomputer() */
    bool rehearsal;    /* nothing is to be written */
    uint64_t written;
    int stale; /* the error, if the catalog would not take a column */

    /* Of the last attempt: its method, and the hosts that had a job. */
    enum method method;
    uint64_t hosts[CODE_MAX_COLUMNS];
    unsigned host_count;
};

bool delegate_is_possible(const struct rebuild *rebuild)
{
    const struct stripe *stripe = rebuild->stripe;
    struct node_set nodes = {0};

    for (unsigned i = 0; i < stripe->codec->shape->columns; i++) {
        bitset_add(nodes.bits, stripe->columns[i].place.node);
        bitset_add(nodes.bits, rebuild->targets[i].node);
    }
    return hosts_any_at_work(stripe->roster, &nodes);
}

static int plan_rebuild(const struct mission *mission, bool estimate, struct remote **out)
{
    const struct rebuild *rebuild = mission->rebuild;
    const struct stripe *stripe = rebuild->stripe;
    size_t words = BITSET_WORDS(codec_symbols(stripe->codec));
    unsigned alpha = stripe->codec->shape->alpha;
    uint64_t lost = stripe_lost_columns(stripe) | mission->shunned | mission->columns;
    uint64_t *sets = calloc(2 * words, sizeof *sets);
    if (!sets)
        return -ENOMEM;

    FOR_COLUMNS (column, lost)
        bitset_add_range(sets, column * alpha, alpha);
    FOR_COLUMNS (column, mission->columns)
        bitset_add_range(sets + words, column * alpha, alpha);
    struct remote_order order = rebuild_order(rebuild);
    order.request.lost = sets;
    order.request.wanted = sets + words;
    order.left_out = mission->left_out;
    if (mission->left_out) {
        order.request.preference.force_method = true;
        order.request.preference.method = mission->method;
    }
    order.imagined = estimate;
    int result = remote_new(&order, out);
    free(sets);
    return result;
}

/* Reads what the plan needs of the columns that are here, and makes room for the wanted ones. */
static int fill_image(struct mission *mission, const struct remote *remote, struct image *image,
                      uint8_t **symbols)
{
    unsigned alpha = image->codec->shape->alpha;
    uint64_t here = remote_columns_here(remote);

    FOR_COLUMNS (column, here) {
        bool wanted = columns_have(mission->columns, column);
        if ((wanted ? image_want_column(image, column) : pane_prepare(image, column)) < 0)
            return -ENOMEM;
        for (unsigned row = 0; row < alpha; row++) {
            struct span span = {column, row * image->width, image->width};
            struct pane *pane = &image->panes[column];
            symbols[column * alpha + row] = pane->bytes->data + span.offset;
            if (!bitset_has(plan_reads(remote_plan(remote)), column * alpha + row))
                continue;
            for (uint32_t block = first_block(span); block < end_block(span); block++)
                pane->states[block] |= BLOCK_QUEUED;
        }
    }
    int result = here & ~mission->columns ? fetch_queued(image) : 0;
    if (result <= 0)
        return result;

    /* A node has failed, which the next plan sees, or has bad blocks, which are best found here. */
    return image->troubled ? -EIO : -EAGAIN;
}

static int compute(struct mission *mission, struct remote *remote, struct image *image)
{
    const struct stripe *stripe = image->stripe;
    uint64_t deadline = roster_deadline(stripe->roster);
    uint8_t **symbols = (uint8_t **)calloc(codec_symbols(stripe->codec), sizeof *symbols);

    int result = symbols ? fill_image(mission, remote, image, symbols) : -ENOMEM;
    if (result == 0) {
        uint64_t start = clock_running();
        result = remote_run(remote, symbols, deadline, mission->rebuild->stop);
        flights_note_errand(mission->rebuild->flights,
                            result == -EBUSY ? deadline : clock_running() - start, deadline);
    }
    free((void *)symbols);

    uint64_t here = mission->columns & remote_columns_here(remote);
    if (result == 0 && !shortcut_accept(image, here, true))
        return -EILSEQ;
    return result;
}

/* -EAGAIN if a column is left, as when its host has forgotten it. */
static int store(struct mission *mission, struct remote *remote, struct image *image)
{
    struct rebuild *rebuild = mission->rebuild;
    struct stripe *stripe = rebuild->stripe;
    uint64_t here = mission->columns & remote_columns_here(remote), afar = 0, written = 0;
    unsigned lives[CODE_MAX_COLUMNS];

    flight_await_disks(rebuild->flights, &rebuild->flight, rebuild->flight.memory);
    for (unsigned i = 0; i < stripe->codec->shape->columns; i++)
        lives[i] = node_life(stripe->roster, rebuild->targets[i].node);
    int result = remote_write(remote, &afar);
    if (result == 0)
        result = rebuild_record(stripe->owner, stripe, afar, rebuild->targets, lives, &afar);
    else
        afar = 0;
    if (result == 0 && here)
        result = rebuild_write(stripe->owner, image, here, rebuild->targets, &written);

    mission->written |= written | afar;
    mission->columns &= ~mission->written;
    mission->stale = result == -ENOMEM ? 0 : result;
    return result == 0 && mission->columns ? -EAGAIN : result;
}

/* A plan's own figures. Like the hosts, a decode would read each helper's table. */
static void charge(const struct stripe *stripe, const struct plan *plan, uint64_t columns,
                   struct repair_totals *totals)
{
    uint64_t column = stripe_column_bytes(stripe), table = table_bytes_for(column);
    uint64_t bytes = columns_count(columns) * (column + table);

    totals->rebuilt_bytes += bytes;
    if (!plan) {
        totals->copied_bytes += bytes;
        totals->decode_read_bytes += bytes;
        totals->link_bytes += bytes;
        return;
    }
    uint64_t decode = (uint64_t)plan_decode_reads(plan) * stripe->symbol_bytes;
    totals->decode_read_bytes += decode + divide_up(decode, column) * table;
    totals->link_bytes += (uint64_t)(plan_cost(plan)->link * stripe->symbol_bytes);
    totals->cross_rack_bytes += (uint64_t)(plan_cost(plan)->cross_rack * stripe->symbol_bytes);
    totals->methods[plan_method(plan)]++;
}

/* What an attempt has read and sent counts whether or not it led anywhere. */
static void account(struct mission *mission, const struct remote *remote, const struct image *image,
                    uint64_t written)
{
    const struct stripe *stripe = image->stripe;
    struct remote_outcome outcome = remote_outcome(remote);
    struct repair_totals *totals = mission->totals;

    totals->disk_read_bytes += outcome.read_bytes + image->costs.read;
    totals->wire_bytes += outcome.sent_bytes;
    totals->wire_bytes_here += outcome.here_bytes;
    if (written)
        charge(stripe, remote_plan(remote), written, totals);
    mission->shunned |= outcome.damaged;
    if (outcome.damaged || image->troubled)
        damage_suspect(stripe->owner, stripe->id, 0, stripe->length);
}

/* Its columns, and as much again as it sends and receives for the parcels and what lies between. */
static uint64_t memory_here(const struct stripe *stripe, const struct remote *remote)
{
    const struct plan *plan = remote_plan(remote);

    return columns_count(remote_columns_here(remote)) * (uint64_t)stripe_column_bytes(stripe) +
           (plan ? (uint64_t)(plan_cost(plan)->here * stripe->symbol_bytes) : 0);
}

static bool targets_are_online(const struct mission *mission)
{
    FOR_COLUMNS (column, mission->columns)
        if (!node_is_online(mission->rebuild->stripe->roster,
                            mission->rebuild->targets[column].node))
            return false;
    return true;
}

static int plan(const struct mission *mission, struct remote **out)
{
    const struct rebuild *rebuild = mission->rebuild;
    unsigned first = columns_first(mission->columns);

    if (!targets_are_online(mission) || (mission->copy && mission->shunned))
        return -ENOTSUP;
    return mission->copy ? remote_new_copy(rebuild->stripe, first, rebuild->targets[first], out)
                         : plan_rebuild(mission, false, out);
}

/* 0 once all is written. Otherwise as remote_run(), or an error that another plan would not cure.
 */
static int attempt(struct mission *mission)
{
    struct rebuild *rebuild = mission->rebuild;
    uint64_t before = mission->written;
    struct remote *remote = NULL;
    struct image *image;

    int result = plan(mission, &remote);
    if (result < 0 || (result = image_of_columns(rebuild->stripe, &image)) < 0) {
        remote_free(remote);
        return result;
    }

    if (!mission->copy && !mission->left_out)
        mission->method = plan_method(remote_plan(remote));
    mission->host_count = remote_hosts(remote, mission->hosts);
    flight_start_errand(rebuild->flights, &rebuild->flight, memory_here(rebuild->stripe, remote));
    result = compute(mission, remote, image);
    if (result == 0 && !mission->rehearsal) {
        remote_note_success(remote);
        result = store(mission, remote, image);
    }
    account(mission, remote, image, mission->written & ~before);
    remote_free(remote);
    image_free(image);
    flight_end(rebuild->flights, &rebuild->flight);
    return result;
}

static bool had_a_job(const struct mission *mission, uint64_t host)
{
    for (unsigned i = 0; i < mission->host_count; i++)
        if (mission->hosts[i] == host)
            return true;
    return false;
}

/*
 * Whether the result is each time right without this host, although all the others that `wrong` had
 * still have a job, and each time wrong with it. Once proves nothing, since faults come and go.
 */
static bool is_miscomputer(const struct mission *wrong, uint64_t host)
{
    for (unsigned trial = 0; trial < TRIALS; trial++) {
        struct mission with = *wrong, without = *wrong;
        with.rehearsal = without.rehearsal = true;
        without.left_out = host;
        if (attempt(&without) != 0)
            return false;
        for (unsigned i = 0; i < wrong->host_count; i++)
            if (wrong->hosts[i] != host && !had_a_job(&without, wrong->hosts[i]))
                return false;
        if (attempt(&with) != -EILSEQ)
            return false;
    }
    return true;
}

/* Sound blocks have given a wrong result. That may as well be parity's fault, as a scrub tells. */
static void find_miscomputer(const struct mission *wrong)
{
    const struct stripe *stripe = wrong->rebuild->stripe;

    damage_suspect(stripe->owner, stripe->id, 0, stripe->length);
    for (unsigned i = 0; i < wrong->host_count; i++) {
        if (is_miscomputer(wrong, wrong->hosts[i])) {
            host_set_aside(stripe->roster, wrong->hosts[i],
                           "a repair came out wrong with its help, and right without");
            return;
        }
    }
}

static void pursue(struct mission *mission)
{
    for (unsigned i = 0, wrong_results = 0; i < MOST_ATTEMPTS && wrong_results <= 2; i++) {
        int result = attempt(mission);
        if (result == -EILSEQ && ++wrong_results == 2 && !mission->copy)
            find_miscomputer(mission);
        if (result != -EAGAIN && result != -EBADMSG && result != -EBUSY && result != -EILSEQ)
            return;
    }
}

int delegate_rebuild(struct rebuild *rebuild, struct repair_totals *totals)
{
    uint64_t lost = stripe_lost_columns(rebuild->stripe);
    int result = 0;

    for (uint64_t left = rebuild->left; left && result == 0;) {
        struct mission mission = {.rebuild = rebuild, .totals = totals, .copy = !(left & lost)};
        mission.columns = mission.copy ? column_bit(columns_first(left)) : left & lost;
        left &= ~mission.columns;
        pursue(&mission);
        rebuild->left &= ~mission.written;
        result = rebuild->stop && *rebuild->stop ? -ECANCELED : mission.stale;
    }
    return result;
}

int delegate_estimate(struct rebuild *rebuild, struct repair_totals *totals)
{
    const struct stripe *stripe = rebuild->stripe;
    struct mission mission = {.rebuild = rebuild,
                              .columns = rebuild->left & stripe_lost_columns(stripe)};
    struct remote *remote;

    int result = mission.columns ? plan_rebuild(&mission, true, &remote) : -ENOTSUP;
    if (result < 0)
        return result;

    const struct plan_cost *cost = plan_cost(remote_plan(remote));
    charge(stripe, remote_plan(remote), mission.columns, totals);
    totals->disk_read_bytes += (uint64_t)(cost->disk * stripe->symbol_bytes);
    totals->wire_bytes += (uint64_t)(cost->link * stripe->symbol_bytes);
    totals->wire_bytes_here += (uint64_t)(cost->here * stripe->symbol_bytes);
    remote_free(remote);

    uint64_t before = totals->copied_bytes;
    charge(stripe, NULL, rebuild->left & ~mission.columns, totals);
    totals->disk_read_bytes += totals->copied_bytes - before;
    totals->wire_bytes += totals->copied_bytes - before;
    return 0;
}
