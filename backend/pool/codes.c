/* The codes that a pool uses, and the number of copies of the catalog that they call for. */
#include "backend/pool/internal.h"
#include "backend/pool/redundancy.h"
#include "backend/stripe/space.h"

/* More copies are new data like any other, and must leave the reserve alone. */
static bool has_room_for(struct pool *pool, unsigned copies)
{
    const struct codec *codec = stripes_default_codec(pool->stripes);
    uint64_t stripes = space_for(pool->stripes, codec).available / codec->capacity;
    size_t mirrors =
        pages_mirror_count(pool->pages) + mirrors_count(pages_ledger(pool->pages)->journal);

    return mirrors * excess(copies, pages_copies(pool->pages)) <= stripes * codec->shape->columns;
}

int pool_set_copies(struct pool *pool, unsigned copies)
{
    if (copies == pages_copies(pool->pages))
        return 0;

    lock_take(&pool->commit_lock);
    int result = has_room_for(pool, copies) ? pages_set_copies(pool->pages, copies) : -ENOSPC;
    if (result == 0 && ledger_is_new(pages_ledger(pool->pages)))
        result = commit_checkpoint(pool, false);
    lock_release(&pool->commit_lock);

    for (size_t i = 0; result == 0 && i < pages_mirror_count(pool->pages); i++)
        result = pool_mend_mirror(pool, i, MEND_STALE, &(struct mend_report){0});
    return result < 0 ? result : pool_checkpoint(pool);
}

/* The default code stays of use although nodes have been removed. */
static int check_spare_space(struct pool *pool, const struct code *code, unsigned nodes,
                             struct error *error)
{
    unsigned spare = space_spare_rebuilds(pool->stripes), columns = code_shape(code)->columns;

    if (columns + spare <= nodes || columns <= stripes_default_codec(pool->stripes)->shape->columns)
        return 0;
    return fail(error, -EINVAL,
                "%s needs %u nodes and the pool's spare space %u more, but it has only %u",
                code_name(code), columns, spare, nodes);
}

int pool_add_code(struct pool *pool, struct code *code, const struct codec **out,
                  struct error *error)
{
    unsigned columns = code_shape(code)->columns;
    unsigned nodes = roster_active_nodes(pool->roster, NULL);

    int result = pool_admit(pool, INTENT_GROW);
    if (result < 0)
        fail(error, result, "the pool cannot be written: %s", strerror(-result));
    else if (columns > nodes)
        result = fail(error, -EINVAL, "%s needs %u nodes, and the pool has %u", code_name(code),
                      columns, nodes);
    else
        result = check_spare_space(pool, code, nodes, error);
    if (result < 0) {
        code_free(code);
        return result;
    }

    lock_take(&pool->commit_lock);
    result = stripes_add_code(pool->stripes, code, out, error);
    lock_release(&pool->commit_lock);

    /* The catalog must be as safe as the safest data before any such data is committed. */
    if (result == 0 && (*out)->shape->tolerates >= pages_copies(pool->pages) &&
        (result = pool_set_copies(pool, (*out)->shape->tolerates + 1)) < 0)
        fail(error, result, "cannot add copies of the catalog: %s", strerror(-result));
    return result;
}

static int set_default(struct catalog *catalog, const struct codec *codec)
{
    catalog_set(catalog, COUNTER_DEFAULT_CODE, codec->id);
    return 0;
}

int pool_set_default_code(struct pool *pool, const struct codec *codec)
{
    int result = CATALOG_CHANGE(pool->catalog, set_default(pool->catalog, codec));

    pool->assessed = roster_version(pool->roster) - 1;
    return result;
}
