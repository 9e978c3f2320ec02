#include "serve/peers.h"

#include <errno.h>

#include "backend/node/checksum.h"

static struct link *peers[HOST_MAX_PEERS];
static atomic_bool silent[HOST_MAX_PEERS]; /* towards a job, and it has answered no survey since */
static unsigned peer_count;

uint64_t own_host(void)
{
    static atomic_uint_least64_t host;

    if (!host)
        atomic_compare_exchange_strong(&host, &(uint64_t){0}, random_id() | 1);
    return host;
}

int peers_add(struct link *link)
{
    if (peer_count == HOST_MAX_PEERS)
        return -E2BIG;
    peers[peer_count++] = link;
    return 0;
}

static struct link *connected_to(uint64_t host)
{
    for (unsigned i = 0; host && i < peer_count; i++)
        if (link_host(peers[i]) == host)
            return peers[i];
    return NULL;
}

/* Ends early once `wanted`, which may be 0, is connected. `pings` are zeroed. */
static void ping_all(struct call *pings, uint64_t wanted, uint64_t patience,
                     const atomic_bool *stop)
{
    uint64_t start = clock_running();
    sem_t bell;

    sem_init(&bell, 0, 0);
    for (unsigned i = 0; i < peer_count; i++) {
        pings[i].bell = &bell;
        link_call(peers[i], &(struct message){.kind = CALL_PING}, &pings[i]);
    }
    for (unsigned i = 0; i < peer_count; i++) {
        while (pings[i].result == -EINPROGRESS && clock_running() - start < patience &&
               !connected_to(wanted) && !(stop && *stop))
            bell_wait(&bell);
        link_forget(peers[i], &pings[i]);
    }
    sem_destroy(&bell);
}

struct link *peers_find(uint64_t host, uint64_t patience, const atomic_bool *stop)
{
    struct link *link = connected_to(host);
    if (link)
        return link;
    ping_all((struct call[HOST_MAX_PEERS]){0}, host, patience, stop);
    return connected_to(host);
}

void peers_note_silent(const struct link *link)
{
    for (unsigned i = 0; i < peer_count; i++)
        if (peers[i] == link)
            silent[i] = true;
}

/* One list may serve for all hosts, so a host may find itself in it. */
void peers_survey(uint64_t patience, struct host_facts *facts)
{
    struct call pings[HOST_MAX_PEERS] = {0};

    ping_all(pings, 0, patience, NULL);
    for (unsigned i = 0; i < peer_count; i++) {
        if (pings[i].result == 0)
            silent[i] = false;

        /* On a busy link the answer waits behind parcels, so a late one proves nothing. */
        uint64_t host = silent[i] ? 0 : link_host(peers[i]);
        if (host == own_host())
            continue;
        facts->peers_named++;
        if (host)
            facts->peers[facts->peer_count++] = host;
    }
}
