#include "fs/snapshot/reap.h"

#include "fs/data/extent_history.h"
#include "fs/deletion.h"
#include "fs/tables/history.h"

/* 0 once the grave's gap is empty. */
static int forget_some(struct stripes *stripes, struct gap gap, struct grave *grave, size_t *budget)
{
    int result = history_forget(stripes_catalog(stripes), gap, &grave->history_cursor, budget);
    if (result != 0)
        return result;

    struct history_cursor cursor = {.row.died = grave->extent_cursor};
    result = extents_forget(stripes, gap, &cursor, budget);
    grave->extent_cursor = cursor.row.died;
    return result;
}

static int reap(struct stripes *stripes)
{
    struct catalog *catalog = stripes_catalog(stripes);
    struct grave grave;
    struct gap gap;

    int result = rollback_is_under_way(catalog) ? -ENOENT : grave_first(catalog, &grave);
    if (result < 0)
        return result == -ENOENT ? 0 : result;
    if ((result = snapshot_gap(catalog, grave.number, &gap)) < 0)
        return result;

    /* What died earlier is in the gap of another grave, or has been dropped. */
    grave.history_cursor = MAX(grave.history_cursor, grave.number);
    grave.extent_cursor = MAX(grave.extent_cursor, grave.number);

    result = forget_some(stripes, gap, &grave, &(size_t){step_budget(catalog)});
    if (result < 0)
        return result;
    return (result ? grave_update(catalog, &grave) : grave_remove(catalog, &grave)) ?: 1;
}

int reap_step(struct stripes *stripes)
{
    struct catalog *catalog = stripes_catalog(stripes);

    return history_is_kept(catalog) ? CATALOG_CHANGE(catalog, reap(stripes)) : 0;
}
