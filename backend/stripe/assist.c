#include "backend/stripe/assist.h"

#include "backend/remote/hosts.h"
#include "base/clock.h"

/* A job takes a KiB or two on the wire and another round trip, and its host reads a table. */
#define LEAST_SAVING (16 * KIB)

/* A program is waiting. A read goes around a silent node no sooner either. */
#define PATIENCE (2 * SECOND)

static bool has_hosts(const struct stripe *stripe)
{
    struct node_set nodes = {0};

    for (unsigned i = 0; i < stripe->codec->shape->columns; i++)
        bitset_add(nodes.bits, stripe->columns[i].place.node);
    return hosts_any_at_work(stripe->roster, &nodes);
}

static bool sends_less(const struct remote_order *order, const struct remote *remote)
{
    const struct plan_cost *cost = plan_cost(remote_plan(remote));
    struct plan_request request = order->request;
    uint64_t hosts[CODE_MAX_COLUMNS];
    struct siting siting;
    struct plan *alone;

    remote_lay_out_here(order, &siting);
    request.network = &siting.network;
    request.domains = siting.domains;
    request.rotating = siting.rotating;
    if (planner_choose(order->stripe->codec->planner, &request, &alone) < 0)
        return false;

    double saving = (plan_cost(alone)->here - cost->here) * (double)request.symbol_bytes;
    bool less = cost->link <= plan_cost(alone)->link &&
                saving >= (double)(remote_hosts(remote, hosts) * LEAST_SAVING);
    plan_release(alone);
    return less;
}

struct remote *assist_plan(const struct image *image, const struct plan_request *request)
{
    struct remote_order order = {
        .stripe = image->stripe, .request = *request, .start = image->offset};
    struct remote *remote = NULL;

    /* Going around forged blocks takes knowing which column each came from. */
    if (!image->may_be_assisted || image->checks_tags || !has_hosts(image->stripe) ||
        remote_new(&order, &remote) < 0)
        return NULL;
    if (sends_less(&order, remote))
        return remote;
    remote_free(remote);
    return NULL;
}

int assist_run(struct image *image, struct remote *remote, uint8_t *const *symbols)
{
    uint64_t patience = MIN(PATIENCE, roster_deadline(image->stripe->roster));
    int result = remote_run(remote, symbols, patience, NULL);

    image->costs.read += remote_outcome(remote).read_bytes;
    image->assisted |= result == 0;
    image->may_be_assisted = result == 0;

    /* The next plan may not meet the bad block, so a scrub has to. */
    image->troubled |= result == -EBADMSG;
    return result != 0;
}
