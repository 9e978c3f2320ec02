#include "backend/pool/lineup.h"

#include "backend/node/health.h"
#include "backend/pool/assemble.h"
#include "backend/pool/discover.h"
#include "base/text.h"

#define CAUSE "it was not listed"

/* A node may have been left out because it hangs. */
#define MOST_PATIENCE (5 * SECOND)

static uint64_t patience_of(const struct roster *roster)
{
    return MIN(roster_deadline(roster), MOST_PATIENCE);
}

bool node_is_unlisted(struct roster *roster, unsigned index)
{
    return strcmp(node_health(roster, index).cause, CAUSE) == 0;
}

static bool was_given(const struct assembly *assembly, const char *path)
{
    for (size_t i = 0; i < assembly->count; i++)
        if (strcmp(assembly->candidates[i].path, path) == 0)
            return true;
    return false;
}

/* One that is being replaced is not missed. */
static bool is_sought(struct roster *roster, unsigned index)
{
    struct node_state node = roster_node(roster, index);

    return node.role != ROLE_VACANT && !node.online && !node.unfit && node.successor < 0 &&
           !node_health(roster, index).failed && !node_is_unlisted(roster, index);
}

static void recognise(struct roster *roster, struct probe *probe, const char *path)
{
    struct probe_result found;
    int index = probe_finish(probe, &found) == 0 && !*found.labels.foreign
                    ? roster_find(roster, found.labels.label.node)
                    : -1;

    if (index >= 0 && is_sought(roster, index))
        roster_note_cause(roster, index, path, UNFIT_NOT, CAUSE);
    probe_result_clear(&found);
}

/* No connection is made to a host that the user has not named, so an export is taken on trust. */
static void seek_at_last_paths(struct roster *roster, const struct assembly *assembly)
{
    const struct member *members = assembly->root->members;
    struct probe *probes[MAX_NODES] = {0};

    for (unsigned i = 0; i < roster_count(roster); i++) {
        if (!is_sought(roster, i) || was_given(assembly, members[i].path))
            continue;
        if (is_uri(members[i].path))
            roster_note_cause(roster, i, members[i].path, UNFIT_NOT, CAUSE);
        else
            probes[i] = probe_start(NULL, members[i].path, STORE_READ, false, patience_of(roster));
    }
    for (unsigned i = 0; i < roster_count(roster); i++)
        if (probes[i])
            recognise(roster, probes[i], members[i].path);
}

static bool seeks_device(struct roster *roster)
{
    for (unsigned i = 0; i < roster_count(roster); i++)
        if (is_sought(roster, i) && strncmp(roster_member(roster, i).path, "/dev/", 5) == 0)
            return true;
    return false;
}

/* The names of disks change from one boot to the next. */
static void seek_among_devices(struct roster *roster, const struct assembly *assembly)
{
    struct discovery discovery;
    int result = discover(patience_of(roster), &discovery);

    for (size_t i = 0; result == 0 && i < discovery.pools.count; i++) {
        const struct found_pool *pool = &discovery.pools.items[i];
        if (memcmp(pool->label.pool, assembly->label.pool, UUID_BYTES) != 0)
            continue;
        for (size_t k = 0; k < pool->devices.count; k++) {
            const char *path = pool->devices.items[k].path;
            if (!was_given(assembly, path))
                recognise(roster, probe_start(NULL, path, STORE_READ, false, patience_of(roster)),
                          path);
        }
    }
    discovery_clear(&discovery);
}

static int by_id(const void *a, const void *b)
{
    return (int)((const struct listed_node *)a)->id - (int)((const struct listed_node *)b)->id;
}

int lineup_make(struct roster *roster, const struct assembly *assembly, struct lineup *out)
{
    seek_at_last_paths(roster, assembly);
    if (seeks_device(roster))
        seek_among_devices(roster, assembly);

    out->nodes.count = out->unlisted = 0;
    for (unsigned i = 0; i < roster_count(roster); i++) {
        struct member member = roster_member(roster, i);
        struct listed_node node = {.id = member.id, .unlisted = node_is_unlisted(roster, i)};
        if (!node.unlisted && !node_is_online(roster, i) && !roster_node(roster, i).unfit)
            continue;
        text_copy(node.path, sizeof node.path, member.path);
        if (array_push(&out->nodes, node) < 0)
            return -ENOMEM;
        out->unlisted += node.unlisted;
    }
    if (out->nodes.count)
        qsort(out->nodes.items, out->nodes.count, sizeof *out->nodes.items, by_id);
    return 0;
}
