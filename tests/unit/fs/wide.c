#include "tests/unit/fs/wide.h"

#include <ctype.h>
#include <stdlib.h>

#include "backend/pool/members.h"
#include "backend/pool/redundancy.h"

int wide_try_create(struct wide *pool, struct pool_spec spec, const char *disks,
                    struct error *error)
{
    struct node_spec nodes[RACK_BAYS];
    char domains[RACK_BAYS][2] = {0};

    *pool = (struct wide){.rack = rack_new(), .options = rig_options()};
    for (spec.count = 0; disks[spec.count]; spec.count++) {
        unsigned bay = spec.count;
        disk_insert(pool->rack, bay, isupper(disks[bay]) ? 2 * SMALL_DISK : SMALL_DISK);
        domains[bay][0] = (char)tolower(disks[bay]);
        nodes[bay] = (struct node_spec){rack_path(pool->rack, bay), domains[bay]};
    }
    spec.nodes = nodes;
    return fs_create(&spec, &pool->options, &pool->fs, NULL, error);
}

struct wide wide_create(struct pool_spec spec, const char *disks)
{
    struct error error;
    struct wide pool;

    expect(wide_try_create(&pool, spec, disks, &error) == 0, "%s: %s", disks, error.text);
    return pool;
}

void wide_fill(struct wide *pool, unsigned percent)
{
    uint64_t most = percent < 100 ? wide_space(pool).available / 100 * percent
                                  : wide_space(pool).available + 4 * MIB;
    pool->file = make_file(pool->fs, ROOT_INODE, "file", 0);
    uint8_t *bytes = contents_of(pool->file, most);
    ssize_t result = 0;

    for (pool->size = 0; result >= 0 && pool->size < most; pool->size += MAX(result, 0))
        result = fs_write(pool->fs, pool->file, pool->size, MIN(most - pool->size, 64 * KIB),
                          bytes + pool->size, 0);
    expect(percent < 100 ? result >= 0 : result == -ENOSPC, "filling gave %zd", result);
    free(bytes);
    must(pool_checkpoint(fs_pool(pool->fs)));
}

void wide_reopen(struct wide *pool, rack_observer *observer, void *context)
{
    must(fs_close(pool->fs));
    rack_observe(pool->rack, observer, context);
    pool->fs = rig_open(pool->rack, &pool->options);
}

void wide_lose(struct wide *pool, unsigned bay)
{
    disk_set(pool->rack, bay, DISK_ABSENT);
    nodes_check(pool_roster(fs_pool(pool->fs)), PATIENT);
}

static unsigned node_in(const struct wide *pool, unsigned bay)
{
    int node = rig_node_in(pool->fs, pool->rack, bay);

    expect(node >= 0, "there is no node in bay %u", bay);
    return node;
}

void wide_replace(struct wide *pool, unsigned bay, unsigned new_bay)
{
    struct replacement replacement = {node_in(pool, bay), {.path = rack_path(pool->rack, new_bay)}};
    struct pool *backend = fs_pool(pool->fs);
    struct error error;

    disk_insert(pool->rack, new_bay, roster_member(pool_roster(backend), replacement.old).size);
    expect(members_replace(backend, &replacement, 1, &(struct handover_options){0}, &error) == 0,
           "%s", error.text);
}

struct repair_totals wide_repair(struct wide *pool)
{
    must(repairer_finish(fs_repairer(pool->fs), true, NULL));
    expect(pool_redundancy(fs_pool(pool->fs), NEVER).complete, "the pool is still degraded");
    return repairer_status(fs_repairer(pool->fs)).overall;
}

struct space wide_space(const struct wide *pool)
{
    struct stripes *stripes = pool_stripes(fs_pool(pool->fs));
    return space_for(stripes, stripes_default_codec(stripes));
}

uint64_t wide_slots_used(const struct wide *pool, unsigned bay)
{
    return slots_used(pool_roster(fs_pool(pool->fs)), node_in(pool, bay));
}

void wide_finish(struct wide *pool)
{
    struct error error;

    if (pool->file)
        expect_file(pool->fs, pool->file, pool->size);
    must(fs_close(pool->fs));
    rack_observe(pool->rack, NULL, NULL);
    expect(rig_fsck(pool->rack, FINDING(MISSING_NODE), &error) == 0, "%s", error.text);
    rack_free(pool->rack);
}
