#include "backend/remote/hosts.h"

#include <stdarg.h>
#include <stdio.h>

#include "backend/job/errand.h"
#include "base/clock.h"
#include "base/text.h"

#define SHORTEST_ASIDE (30 * SECOND)
#define LONGEST_ASIDE (600 * SECOND)

/* For one host, and for starting on any more of them. */
#define ASKING_PATIENCE SECOND

uint64_t host_at_work(struct store *store)
{
    if (!store || !store->served.host)
        return 0;

    lock_take(&store->lock);
    bool aside = clock_now() < store->aside.until;
    lock_release(&store->lock);
    return aside ? 0 : store->served.host;
}

bool hosts_any_at_work(struct roster *roster, const struct node_set *nodes)
{
    bool any = false;

    for (unsigned i = 0; !any && i < roster_count(roster); i++) {
        struct store *store = bitset_has(nodes->bits, i) ? roster_store(roster, i) : NULL;
        any = host_at_work(store) != 0;
        store_release(store);
    }
    return any;
}

/* Stripes that were in flight together fail together, and count as one. */
static void set_store_aside(struct store *store, const char *cause)
{
    struct aside *aside = &store->aside;

    lock_take(&store->lock);
    if (clock_now() >= aside->until) {
        aside->span = clamp(2 * aside->span, SHORTEST_ASIDE, LONGEST_ASIDE);
        aside->until = clock_now() + aside->span;
        text_copy(aside->cause, sizeof aside->cause, cause);
    }
    lock_release(&store->lock);
}

void host_set_aside(struct roster *roster, uint64_t host, const char *format, ...)
{
    char cause[CAUSE_BYTES];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(cause, sizeof cause, format, arguments);
    va_end(arguments);
    for (unsigned i = 0; i < roster_count(roster); i++) {
        struct store *store = roster_store(roster, i);
        if (store && store->served.host == host)
            set_store_aside(store, cause);
        store_release(store);
    }
}

void host_note_success(struct store *store)
{
    lock_take(&store->lock);
    if (clock_now() >= store->aside.until)
        store->aside = (struct aside){0};
    lock_release(&store->lock);
}

static uint64_t host_of(struct roster *roster, unsigned index)
{
    struct store *store = roster_store(roster, index);
    uint64_t host = store ? store->served.host : 0;

    store_release(store);
    return host;
}

unsigned host_node_id(struct roster *roster, uint64_t host)
{
    unsigned index = 0;

    while (index + 1 < roster_count(roster) && host_of(roster, index) != host)
        index++;
    return roster_node(roster, index).id;
}

static bool is_peer(const struct host_facts *facts, uint64_t host)
{
    for (unsigned i = 0; i < facts->peer_count; i++)
        if (facts->peers[i] == host)
            return true;
    return false;
}

int host_reaches(struct store *store, uint64_t peer, uint64_t patience)
{
    struct host_facts facts;
    int result = host_ask(store, patience, &facts, NULL);
    return result < 0 ? result : is_peer(&facts, peer);
}

/* A host that is slow to answer gets no note: if it hangs, its nodes say so soon enough. */
static void ask_about_peers(struct roster *roster, struct store *store, struct host_note *note)
{
    struct host_facts facts;

    if (host_ask(store, ASKING_PATIENCE, &facts, NULL) < 0)
        return;
    for (unsigned i = 0; i < roster_count(roster); i++) {
        uint64_t other = host_of(roster, i);
        if (other && other != store->served.host && !is_peer(&facts, other)) {
            snprintf(note->fallback, sizeof note->fallback, CANNOT_REACH,
                     roster_node(roster, i).id);
            return;
        }
    }
}

static void describe(struct roster *roster, struct store *store, bool may_ask,
                     struct host_note *note)
{
    struct host_facts facts;
    struct error error;

    note->computes = host_at_work(store) != 0;
    lock_take(&store->lock);
    text_copy(note->fallback, sizeof note->fallback, store->aside.cause);
    lock_release(&store->lock);
    if (*note->fallback)
        return;

    if (store->served.host && may_ask)
        ask_about_peers(roster, store, note);
    else if (!store->served.host && host_ask(store, ASKING_PATIENCE, &facts, &error) < 0)
        text_copy(note->fallback, sizeof note->fallback, error.text);
}

void hosts_describe(struct roster *roster, struct host_note notes[MAX_NODES])
{
    uint64_t hosts[MAX_NODES] = {0}, until = clock_now() + ASKING_PATIENCE;

    for (unsigned i = 0; i < MAX_NODES; i++) {
        struct store *store = i < roster_count(roster) ? roster_store(roster, i) : NULL;
        unsigned first = 0;

        notes[i] = (struct host_note){0};
        hosts[i] = store ? store->served.host : 0;
        while (hosts[first] != hosts[i])
            first++;
        if (hosts[i] && first < i)
            notes[i] = notes[first];
        else if (store && is_uri(store->path))
            describe(roster, store, clock_now() < until, &notes[i]);
        store_release(store);
    }
}
