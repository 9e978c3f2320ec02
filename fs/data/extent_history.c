#include "fs/data/extent_history.h"

#include "fs/data/shares.h"
#include "fs/tables/inode.h"

#define BATCH 64
#define READ_BATCH 1024 /* rows, for each hold of the lock */

/* Passing over this many rows costs about as much as changing one. */
#define PASSED_FOR_ONE 16

int extent_history_prepare(struct catalog *catalog)
{
    return owners_prepare_history(catalog);
}

/*
 * Replaces `out` with the next rows of a gap. It may find none, and move the cursor past rows that
 * are older than the gap instead. Otherwise that is left to the caller. 0 at the end.
 */
static int list_gap(struct catalog *catalog, struct gap gap, struct owner *cursor, size_t most,
                    owner_list *out)
{
    out->count = 0;
    cursor->died = MAX(cursor->died, gap.previous + UINT64_C(1));
    int result = history_is_kept(catalog) ? owners_by_death(catalog, cursor, gap.next, 1, out) : 0;
    if (result < 0 || !out->count)
        return result;

    uint64_t died = out->items->died;
    out->count = 0;
    if (died > cursor->died || cursor->born <= gap.previous)
        *cursor = (struct owner){.born = gap.previous + UINT64_C(1), .died = died};
    result = owners_by_death(catalog, cursor, died, most, out);
    if (result == 0 && !out->count)
        *cursor = (struct owner){.died = died + 1};
    return result < 0 ? result : 1;
}

static int drop(struct tally *tally, const struct owner *row, size_t *budget)
{
    int result = owner_resize(stripes_catalog(tally->stripes), row, 0);
    if (result == 0)
        result = tally_remove(tally, row->extent.piece, age_of(row), 1);
    tally_charge(tally, budget);
    return result;
}

int extents_forget(struct stripes *stripes, struct gap gap, struct history_cursor *cursor,
                   size_t *budget)
{
    struct tally tally = {.stripes = stripes};
    owner_list rows = {0};
    int result = 1;

    while (result > 0 && *budget) {
        result = list_gap(stripes_catalog(stripes), gap, &cursor->row, BATCH, &rows);
        if (result > 0 && !rows.count)
            --*budget;
        for (size_t i = 0; result > 0 && i < rows.count && *budget; i++)
            result = drop(&tally, &rows.items[i], budget) ?: 1;
    }
    free(rows.items);
    return tally_end(&tally, result);
}

/* A batch of the current rows: drops those that were born after the snapshot. */
static int drop_younger(struct tally *tally, uint64_t inode, uint32_t number, uint64_t *offset,
                        size_t *budget)
{
    owner_list rows = {0};
    int result = owners_of_file(stripes_catalog(tally->stripes), 0, inode, *offset, MAX_FILE_BYTES,
                                BATCH, &rows);

    for (size_t i = 0; result == 0 && i < rows.count && *budget; i++) {
        if (!is_seen_by(&rows.items[i], number))
            result = drop(tally, &rows.items[i], budget);
        *offset = extent_end(&rows.items[i].extent);
    }
    if (rows.count < BATCH && *budget)
        *offset = MAX_FILE_BYTES;
    *budget = excess(*budget, rows.count / PASSED_FOR_ONE);
    free(rows.items);
    return result;
}

static int revive(struct tally *tally, const struct owner *row, size_t *budget)
{
    struct catalog *catalog = stripes_catalog(tally->stripes);
    int result = owner_resize(catalog, row, 0);
    if (result < 0 || (result = tally_change_age(tally, row->extent.piece, CURRENT)) < 0)
        return result;

    tally_charge(tally, budget);
    return shares_place_owner(catalog, &(struct owner){row->extent, row->born, 0}, true);
}

/* A batch of the old rows: makes those current that the snapshot sees. 0 at the end. */
static int revive_seen(struct tally *tally, uint32_t number, struct owner *cursor, size_t *budget)
{
    owner_list rows = {0};
    int result = owners_along_history(stripes_catalog(tally->stripes), cursor, BATCH, &rows);

    for (size_t i = 0; result == 0 && i < rows.count && *budget; i++) {
        *cursor = rows.items[i];
        if (is_seen_by(cursor, number))
            result = revive(tally, cursor, budget);
    }
    bool more = rows.count == BATCH || !*budget;
    *budget = excess(*budget, rows.count / PASSED_FOR_ONE);
    free(rows.items);
    return result < 0 ? result : more;
}

int extents_restore(struct stripes *stripes, uint64_t inode, uint32_t number,
                    struct history_cursor *cursor, size_t *budget)
{
    struct tally tally = {.stripes = stripes};
    int result = 1;

    cursor->row.extent.inode = inode;
    while (result > 0 && *budget && cursor->offset < MAX_FILE_BYTES)
        result = drop_younger(&tally, inode, number, &cursor->offset, budget) ?: 1;
    while (result > 0 && *budget)
        result = revive_seen(&tally, number, &cursor->row, budget);
    return tally_end(&tally, result);
}

/* Where a row of a gap begins or ceases to own shared bytes. */
struct edge {
    uint64_t stripe;
    uint32_t position;
    int64_t owners; /* that the bytes from here on have in all, or 0 where the row ends */
};

typedef ARRAY(struct edge) edge_list;

/* Adds the bytes that only this row owns, and notes those that it shares only with old rows. */
static int weigh_row(struct catalog *catalog, struct piece piece, uint64_t *bytes, edge_list *edges)
{
    share_list shares = {0};
    int result = shares_in(catalog, piece, SIZE_MAX, &shares);

    if (result == 0 && !shares.count)
        *bytes += piece.length;
    for (size_t i = 0; result == 0 && i < shares.count; i++) {
        const struct share *share = &shares.items[i];
        struct piece part = piece_within(share->piece, piece.position, piece_end(&piece));
        if (share->owners[CURRENT] || (result = array_reserve(edges, 2)) < 0)
            continue;
        edges->items[edges->count++] =
            (struct edge){part.stripe, part.position, share->owners[OLD]};
        edges->items[edges->count++] = (struct edge){part.stripe, piece_end(&part), 0};
    }
    free(shares.items);
    return result;
}

/* At one place, rows end before others begin. */
static int compare_edges(const void *left, const void *right)
{
    const struct edge *a = left, *b = right;

    if (a->stripe != b->stripe)
        return a->stripe < b->stripe ? -1 : 1;
    if (a->position != b->position)
        return a->position < b->position ? -1 : 1;
    return (a->owners > b->owners) - (a->owners < b->owners);
}

/* The bytes whose owners are all among these. */
static uint64_t weigh_shared(edge_list *edges)
{
    int64_t depth = 0, owners = 0;
    uint64_t bytes = 0;

    if (edges->count)
        qsort(edges->items, edges->count, sizeof *edges->items, compare_edges);
    for (size_t i = 0; i < edges->count; i++) {
        const struct edge *edge = &edges->items[i];
        if (depth && depth >= owners)
            bytes += edge->position - edge[-1].position;
        depth += edge->owners ? 1 : -1;
        owners = edge->owners ?: owners;
    }
    return bytes;
}

/* What the rows of a gap come to, as far as the cursor. */
struct scale {
    struct gap gap;
    struct owner cursor;
    uint64_t bytes;
    edge_list edges;
};

/* 0 at the end. */
static int weigh_batch(struct catalog *catalog, struct scale *scale)
{
    owner_list rows = {0};
    int result = list_gap(catalog, scale->gap, &scale->cursor, READ_BATCH, &rows);

    for (size_t i = 0; result > 0 && i < rows.count; i++) {
        result = weigh_row(catalog, rows.items[i].extent.piece, &scale->bytes, &scale->edges) ?: 1;
        if (result > 0)
            scale->cursor = rows.items[i];
    }
    free(rows.items);
    return result;
}

int extents_held_between(struct catalog *catalog, struct gap gap, uint64_t *bytes)
{
    struct scale scale = {.gap = gap};
    int result;

    while ((result = CATALOG_LOCKED(catalog, weigh_batch(catalog, &scale))) > 0)
        ;
    *bytes = scale.bytes + weigh_shared(&scale.edges);
    free(scale.edges.items);
    return result;
}

/* A batch of a file's history. 1 if there may be more to look at. */
static int look_for_loss(struct catalog *catalog, struct owner *cursor, uint32_t from, uint32_t to,
                         bool *found)
{
    owner_list rows = {0};
    int result = owners_along_history(catalog, cursor, READ_BATCH, &rows);

    for (size_t i = 0; i < rows.count; i++) {
        *cursor = rows.items[i];
        *found |= is_seen_by(cursor, from) && cursor->died <= to;
    }
    free(rows.items);
    return result < 0 ? result : !*found && rows.count == READ_BATCH;
}

int extent_history_differs(struct catalog *catalog, uint64_t inode, uint32_t from, uint32_t to)
{
    struct owner cursor = {.extent.inode = inode};
    bool found = false;
    int result;

    do
        result = CATALOG_LOCKED(catalog, look_for_loss(catalog, &cursor, from, to, &found));
    while (result > 0);
    return result < 0 ? result : found;
}
