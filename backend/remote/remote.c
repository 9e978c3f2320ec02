/* Planning for the hosts, and cutting the plan into their shares. */
#include "backend/remote/hosts.h"
#include "backend/remote/internal.h"
#include "codes/columns.h"

static bool has_any_symbol(const uint64_t *set, const struct stripe *stripe, unsigned column)
{
    unsigned alpha = stripe->codec->shape->alpha;

    for (unsigned row = 0; set && row < alpha; row++)
        if (bitset_has(set, column * alpha + row))
            return true;
    return false;
}

/* The caller releases the site's store. */
static struct site site_at(const struct stripe *stripe, unsigned column, struct place place)
{
    struct store *store = roster_store(stripe->roster, place.node);

    return (struct site){.store = store,
                         .host = host_at_work(store),
                         .column = {.disk = store ? store->served.disk : 0,
                                    .offset = slot_offset(stripe->roster, place.slot),
                                    .seed = column_seed(stripe, column),
                                    .hash = stripe->columns[column].hash}};
}

static struct place place_of(const struct remote_order *order, unsigned column)
{
    const uint64_t *wanted = order->request.wanted;
    bool moves = order->targets && (!wanted || has_any_symbol(wanted, order->stripe, column));
    return moves ? order->targets[column] : order->stripe->columns[column].place;
}

/* What the caller wants for itself, or has read already, is here and costs nothing more. */
static struct site find_site(const struct remote_order *order, unsigned column)
{
    const struct stripe *stripe = order->stripe;
    if (!order->targets && has_any_symbol(order->request.wanted, stripe, column))
        return (struct site){0};

    struct site site = site_at(stripe, column, place_of(order, column));
    if (site.host == order->left_out || has_any_symbol(order->request.held, stripe, column))
        site.host = FROM_MOUNT;
    if (order->imagined && !site.store)
        site.host = column + 1;
    return site;
}

static void find_hosts(const struct site *sites, unsigned count, struct network *network)
{
    for (unsigned column = 0; column < count; column++) {
        const struct store *store = sites[column].store;
        unsigned first = 0;
        while (sites[first].host != sites[column].host)
            first++;
        network->hosts[column] = sites[column].host == FROM_MOUNT ? MOUNTING_HOST : first;
        if (sites[column].host == FROM_MOUNT && store && store->shared)
            network->relayed |= column_bit(column);
    }
}

static void lay_out(const struct remote_order *order, const struct site *sites, struct siting *out)
{
    unsigned count = order->stripe->codec->shape->columns;

    *out = (struct siting){.network.rates = order->rates};
    find_hosts(sites, count, &out->network);
    for (unsigned column = 0; column < count; column++) {
        struct node_state node = roster_node(order->stripe->roster, place_of(order, column).node);
        uint64_t found = sites[column].store ? sites[column].store->link_rate : 0;
        uint64_t *rate = &out->network.rates.link;

        /* What is wanted here is no nearer to the neighbours of its lost node than to any other. */
        bool comes_here =
            !order->targets && has_any_symbol(order->request.wanted, order->stripe, column);
        out->domains[column] = comes_here ? UINT8_MAX : node.domain;
        out->rotating |= node.rotating ? column_bit(column) : 0;
        if (found && !order->rates.link && (!*rate || found < *rate))
            *rate = found;
    }
}

bool remote_lay_out_here(const struct remote_order *order, struct siting *out)
{
    struct site sites[CODE_MAX_COLUMNS] = {0};
    unsigned count = order->stripe->codec->shape->columns;

    for (unsigned column = 0; column < count; column++) {
        sites[column] = find_site(order, column);
        sites[column].host = FROM_MOUNT;
    }
    lay_out(order, sites, out);
    for (unsigned column = 0; column < count; column++) {
        if (order->imagined && !sites[column].store && out->network.relayed)
            out->network.relayed |= column_bit(column);
        store_release(sites[column].store);
    }
    return out->network.relayed != 0;
}

static int plan_for(const struct remote_order *order, const struct siting *siting,
                    struct plan **out)
{
    struct plan_request request = order->request;

    request.network = &siting->network;
    request.domains = siting->domains;
    request.rotating = siting->rotating;
    return planner_choose(order->stripe->codec->planner, &request, out);
}

/* 0 if the plan spares the mounting host's link, which every plan that runs here alone fills. */
static int check_saving(const struct remote_order *order, const struct plan *plan)
{
    struct siting siting;
    struct plan *alone;

    remote_lay_out_here(order, &siting);
    int result = plan_for(order, &siting, &alone);
    if (result < 0)
        return result;
    result = plan_cost(plan)->here < plan_cost(alone)->here ? 0 : -ENOTSUP;
    plan_release(alone);
    return result;
}

static int plan_and_cut(const struct remote_order *order, struct remote *remote)
{
    const struct stripe *stripe = order->stripe;
    bool any_host = false;

    for (unsigned column = 0; column < stripe->codec->shape->columns; column++) {
        remote->sites[column] = find_site(order, column);
        remote->nodes[column] = place_of(order, column).node;
        remote->stripe_columns[column] = column;
        any_host |= remote->sites[column].host != FROM_MOUNT;
    }
    if (!any_host)
        return -ENOTSUP;

    lay_out(order, remote->sites, &remote->siting);
    int result = plan_for(order, &remote->siting, &remote->plan);
    if (result < 0 || (!order->left_out && (result = check_saving(order, remote->plan)) < 0))
        return result;

    struct host_job form = {.symbol_bytes = stripe->symbol_bytes,
                            .start = order->start,
                            .width = order->request.symbol_bytes};
    result = shares_cut(plan_program(remote->plan), &remote->siting.network, remote->sites, &form,
                        &remote->arena, remote->shares);
    return result == -E2BIG ? -ENOTSUP : result;
}

/* Hands it over, or frees it. */
static int finish(struct remote *remote, int result, struct remote **out)
{
    if (result < 0)
        remote_free(remote);
    *out = result < 0 ? NULL : remote;
    return result;
}

int remote_new(const struct remote_order *order, struct remote **out)
{
    struct remote *remote = calloc(1, sizeof *remote);
    if (!remote)
        return finish(NULL, -ENOMEM, out);

    remote->roster = order->stripe->roster;
    return finish(remote, plan_and_cut(order, remote), out);
}

/* Each column is one symbol: the first is sent to the node of the second, and stored there. */
static int cut_copy(struct remote *remote, uint32_t bytes)
{
    struct term terms[] = {{0, 1}, {2, 1}};
    struct step steps[] = {{.first = 0, .count = 1, .kind = STEP_SEND, .node = 1},
                           {.first = 1, .count = 1, .symbol = 1, .kind = STEP_STORE, .node = 1}};
    struct program copy = {1, 2, 1, LENGTH(steps), LENGTH(terms), steps, terms};

    if (remote->sites[0].host == FROM_MOUNT || remote->sites[1].host == FROM_MOUNT)
        return -ENOTSUP;
    find_hosts(remote->sites, 2, &remote->siting.network);
    return shares_cut(&copy, &remote->siting.network, remote->sites,
                      &(struct host_job){.symbol_bytes = bytes, .width = bytes}, &remote->arena,
                      remote->shares);
}

int remote_new_copy(const struct stripe *stripe, unsigned column, struct place target,
                    struct remote **out)
{
    const struct place places[] = {stripe->columns[column].place, target};
    struct remote *remote = calloc(1, sizeof *remote);
    if (!remote)
        return finish(NULL, -ENOMEM, out);

    remote->roster = stripe->roster;
    for (size_t i = 0; i < LENGTH(places); i++) {
        remote->sites[i] = site_at(stripe, column, places[i]);
        remote->nodes[i] = places[i].node;
        remote->stripe_columns[i] = column;
    }
    return finish(remote, cut_copy(remote, stripe_column_bytes(stripe)), out);
}

void remote_free(struct remote *remote)
{
    if (!remote)
        return;
    errand_free(remote->errand);
    for (size_t i = 0; i < LENGTH(remote->sites); i++)
        store_release(remote->sites[i].store);
    plan_release(remote->plan);
    arena_finish(&remote->arena, 0);
    free(remote);
}

const struct plan *remote_plan(const struct remote *remote)
{
    return remote->plan;
}

uint64_t remote_columns_here(const struct remote *remote)
{
    const struct share *share = remote->shares[MOUNTING_HOST];
    uint64_t columns = 0;

    for (unsigned i = 0; share && i < share->job.column_count; i++)
        columns |= column_bit(share->columns[i]);
    return columns;
}

unsigned remote_hosts(const struct remote *remote, uint64_t hosts[CODE_MAX_COLUMNS])
{
    unsigned count = 0;

    for (unsigned fetches = 0; fetches < 2; fetches++)
        FOR_JOBS (host, remote)
            if ((remote->shares[host]->job.source_count > 0) == fetches)
                hosts[count++] = remote->sites[host].host;
    return count;
}
