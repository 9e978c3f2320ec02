#include "backend/pool/discover.h"

#include "backend/catalog/root.h"
#include "backend/pool/search.h"

struct sighting {
    struct block_device device;
    struct probe *probe;
    struct probe_result found;
};

struct scan {
    ARRAY(struct sighting) sightings;
    uint64_t patience;
    int result;
};

static void note_device(void *context, const struct block_device *device)
{
    struct scan *scan = context;

    if (array_push(&scan->sightings, (struct sighting){.device = *device}) < 0)
        scan->result = -ENOMEM;
}

static int by_path(const void *a, const void *b)
{
    return strverscmp(((const struct sighting *)a)->device.path,
                      ((const struct sighting *)b)->device.path);
}

static bool is_of(const struct sighting *sighting, const struct label *label)
{
    return sighting->found.result == 0 &&
           memcmp(sighting->found.labels.label.pool, label->pool, UUID_BYTES) == 0;
}

static const struct labels *find_labels(const struct scan *scan, const struct member *member)
{
    for (size_t i = 0; i < scan->sightings.count; i++) {
        const struct probe_result *found = &scan->sightings.items[i].found;
        if (found->result == 0 && memcmp(found->labels.label.node, member->uuid, UUID_BYTES) == 0)
            return &found->labels;
    }
    return NULL;
}

/* If a pool lacks a node, that may be on a device that has changed its size and lost its start. */
static void find_resized_nodes(struct scan *scan, const struct labels *guide)
{
    struct root *root;
    bool lacks = false;
    if (!guide->newest.buffer || root_decode_members(&guide->newest, &guide->label, &root) < 0)
        return;

    for (unsigned i = 0; i < MAX_NODES; i++)
        lacks |= root->members[i].role != ROLE_VACANT && !find_labels(scan, &root->members[i]);
    for (size_t i = 0; lacks && i < scan->sightings.count; i++)
        search_by_root(&scan->sightings.items[i].found, root, scan->patience);
    root_free(root);
}

static bool is_first_of_its_pool(const struct scan *scan, size_t index)
{
    const struct sighting *all = scan->sightings.items;
    bool first = all[index].found.result == 0;

    for (size_t i = 0; first && i < index; i++)
        first = !is_of(&all[i], &all[index].found.labels.label);
    return first;
}

static void count_nodes(const struct scan *scan, const struct envelope *newest,
                        struct found_pool *pool)
{
    struct root *root;
    if (!newest || root_decode_members(newest, &pool->label, &root) < 0)
        return;

    for (const struct member *member = root->members; member < root->members + MAX_NODES;
         member++) {
        if (member->role == ROLE_VACANT || member->role == ROLE_LEAVING)
            continue;
        const struct labels *seen = find_labels(scan, member);
        pool->nodes++;
        pool->present += seen && !*seen->foreign;
        pool->awaits_device |= !seen && strncmp(member->path, "/dev/", 5) == 0;
    }
    root_free(root);
}

static int add_pool(const struct scan *scan, const struct label *label, struct discovery *out)
{
    const struct envelope *newest = NULL;

    if (array_push(&out->pools, (struct found_pool){.label = *label, .abandoned = true}) < 0)
        return -ENOMEM;
    struct found_pool *pool = &out->pools.items[out->pools.count - 1];
    for (size_t i = 0; i < scan->sightings.count; i++) {
        const struct sighting *sighting = &scan->sightings.items[i];
        const struct envelope *root = &sighting->found.labels.newest;
        if (!is_of(sighting, label))
            continue;
        if (array_push(&pool->devices, sighting->device) < 0)
            return -ENOMEM;
        pool->abandoned &= *sighting->found.labels.foreign != 0;
        if (root->buffer && (!newest || root->generation > newest->generation))
            newest = root;
    }
    count_nodes(scan, newest, pool);
    return 0;
}

int discover(uint64_t patience, struct discovery *out)
{
    struct scan scan = {.patience = patience};

    *out = (struct discovery){0};
    devices_visit(note_device, &scan);
    struct sighting *all = scan.sightings.items;
    size_t count = scan.sightings.count;
    if (count)
        qsort(all, count, sizeof *all, by_path);
    for (size_t i = 0; i < count; i++)
        all[i].probe = probe_start(NULL, all[i].device.path, STORE_READ, false, patience);
    for (size_t i = 0; i < count; i++)
        out->forbidden += probe_finish(all[i].probe, &all[i].found) == -EACCES;

    for (size_t i = 0; i < count; i++)
        if (is_first_of_its_pool(&scan, i))
            find_resized_nodes(&scan, &all[i].found.labels);
    for (size_t i = 0; scan.result == 0 && i < count; i++)
        if (is_first_of_its_pool(&scan, i))
            scan.result = add_pool(&scan, &all[i].found.labels.label, out);
    for (size_t i = 0; i < count; i++)
        probe_result_clear(&all[i].found);
    free(all);
    return scan.result;
}

void discovery_clear(struct discovery *discovery)
{
    for (size_t i = 0; i < discovery->pools.count; i++)
        free(discovery->pools.items[i].devices.items);
    free(discovery->pools.items);
    *discovery = (struct discovery){0};
}

int discover_label(const char *path, uint64_t patience, struct label *out, struct error *error)
{
    struct probe_result found;
    int result = probe_finish(probe_start(NULL, path, STORE_READ, false, patience), &found);

    *out = found.labels.label;
    probe_result_clear(&found);
    if (result == 0 && *found.labels.foreign)
        return fail(error, -EEXIST, "%s: it holds %s", path, found.labels.foreign);
    return result < 0 ? fail(error, result, "%s: %s", path, found.error.text) : 0;
}
