#include "fs/data/extent.h"

#include "fs/data/shares.h"
#include "fs/tables/history.h"

#define PUNCH_BATCH 256
#define FEW_EXTENTS 8 /* are not worth prefetching */
#define FEW_OWNERS 8  /* the owner of a byte is mostly among the nearest */

/* Appends the extents of the rows, and frees those. Passes on a `result` that is negative. */
static int take_extents(owner_list *rows, int result, extent_list *out)
{
    if (result == 0 && rows->count)
        result = array_reserve(out, rows->count);
    for (size_t i = 0; result == 0 && i < rows->count; i++)
        out->items[out->count++] = rows->items[i].extent;
    free(rows->items);
    return result;
}

int extents_of_file(struct catalog *catalog, uint64_t id, uint64_t start, uint64_t end, size_t most,
                    extent_list *out)
{
    owner_list rows = {0};
    int result = id_as_of(catalog, id);

    if (result >= 0)
        result = owners_of_file(catalog, result, id_inode(id), start, end, most, &rows);
    for (size_t i = 0; i < rows.count; i++)
        rows.items[i].extent.inode = id;
    return take_extents(&rows, result, out);
}

/* Appends what one of the owners of a counted byte has from there on. 1 if it has an owner. */
static int append_any_owner(struct catalog *catalog, struct piece byte, const struct share *share,
                            extent_list *out)
{
    struct owner_walk walk = {.age = share->owners[CURRENT] ? CURRENT : OLD};
    owner_list rows = {0};
    int result = 1;

    while (result > 0 && !rows.count)
        result = shares_walk_owners(catalog, byte, &walk, FEW_OWNERS, &rows);
    if (result >= 0 && rows.count)
        result =
            array_push(out, extent_within_stripe(rows.items->extent, byte.position, UINT32_MAX));
    free(rows.items);
    return result < 0 ? result : rows.count > 0;
}

/* Appends the next extents of a range, whose first share is `share`. Returns where to go on. */
static int64_t cover_front(struct catalog *catalog, struct piece range, const struct share *share,
                           size_t most, extent_list *out)
{
    if (share && share->piece.position <= range.position) {
        int result =
            append_any_owner(catalog, (struct piece){range.stripe, range.position, 1}, share, out);
        if (result < 0)
            return result;
        return piece_end(result ? &out->items[out->count - 1].piece : &share->piece);
    }

    owner_list rows = {0};
    struct piece gap = piece_within(range, 0, share ? share->piece.position : UINT32_MAX);
    int result = take_extents(&rows, owners_alone_in(catalog, gap, most, &rows), out);
    return result < 0 ? result : (int64_t)piece_end(&gap);
}

int extents_of_stripe(struct catalog *catalog, uint64_t stripe, uint32_t start, uint32_t end,
                      size_t most, extent_list *out)
{
    share_list next = {0};
    int64_t at = start;

    for (size_t first = out->count; at >= 0 && at < end && out->count - first < most;) {
        struct piece range = {stripe, at, end - at};
        next.count = 0;
        if ((at = shares_in(catalog, range, 1, &next)) == 0)
            at = cover_front(catalog, range, next.count ? next.items : NULL,
                             most - (out->count - first), out);
    }
    free(next.items);
    return (int)MIN(at, 0);
}

int extents_are_shared(struct catalog *catalog, struct piece piece)
{
    return shares_any_in(catalog, piece);
}

struct extent extent_within_file(struct extent extent, uint64_t start, uint64_t end)
{
    uint64_t skipped = excess(start, extent.offset);

    extent.piece.length = MIN(extent_end(&extent), end) - extent.offset - skipped;
    extent.piece.position += skipped;
    extent.offset += skipped;
    return extent;
}

struct extent extent_within_stripe(struct extent extent, uint32_t start, uint32_t end)
{
    return extent_within_file(extent, extent.offset + excess(start, extent.piece.position),
                              extent.offset + (end - extent.piece.position));
}

/* Takes a part out of a current row. It goes to history if the snapshot `witness` sees it. */
static int take_out(struct tally *tally, const struct owner *row, struct extent part,
                    uint32_t witness)
{
    struct catalog *catalog = stripes_catalog(tally->stripes);
    int result = owner_cut(catalog, row, part.offset, extent_end(&part));
    if (result < 0)
        return result;
    if (!witness || !is_seen_by(row, witness))
        return tally_remove(tally, part.piece, CURRENT, 1);

    result = tally_change_age(tally, part.piece, OLD);
    if (result < 0)
        return result;
    return shares_place_owner(catalog, &(struct owner){part, row->born, witness + 1}, false);
}

/* As extents_punch(), for rows that have been listed. */
static int64_t punch_rows(struct tally *tally, const owner_list *rows, uint64_t *start,
                          uint64_t end, size_t *budget)
{
    struct catalog *catalog = stripes_catalog(tally->stripes);
    int witness = rows->count ? history_witness(catalog, rows->items->extent.inode) : 0;
    uint64_t first = *start;
    int64_t total = 0;
    if (witness < 0)
        return witness;

    for (size_t i = 0; i < rows->count && *budget; i++) {
        const struct owner *row = &rows->items[i];
        struct extent part = extent_within_file(row->extent, first, end);
        int result = take_out(tally, row, part, witness);
        if (result < 0)
            return result;
        tally_charge(tally, budget);
        total += part.piece.length;
        *start = extent_end(&part);
    }
    return total;
}

int64_t extents_punch(struct stripes *stripes, uint64_t inode, uint64_t *start, uint64_t end,
                      size_t *budget)
{
    struct tally tally = {.stripes = stripes};
    owner_list rows = {0};
    int64_t total = 0, result = 0;

    while (*start < end && *budget && result >= 0) {
        size_t most = MIN(*budget, PUNCH_BATCH);
        rows.count = 0;
        result = owners_of_file(stripes_catalog(stripes), 0, inode, *start, end, most, &rows);
        if (result == 0)
            result = punch_rows(&tally, &rows, start, end, budget);
        total += result;
        if (rows.count < most && *budget)
            *start = end;
    }
    free(rows.items);
    result = tally_end(&tally, (int)MIN(result, 0));
    return result < 0 ? result : total;
}

void extents_prefetch(struct catalog *catalog, uint64_t inode, uint64_t start, uint64_t end,
                      size_t most)
{
    extent_list list = {0};

    (void)CATALOG_LOCKED(
        catalog, (list.count = 0, extents_of_file(catalog, inode, start, end, most, &list)));
    for (size_t i = 0; list.count > FEW_EXTENTS && i < list.count; i++)
        (void)CATALOG_LOCKED(catalog, owner_prefetch(catalog, &list.items[i].piece));
    free(list.items);
}

static struct owner newborn(const struct catalog *catalog, const struct extent *extent)
{
    return (struct owner){*extent, history_is_kept(catalog) ? snapshot_next_number(catalog) : 1, 0};
}

int extent_add(struct stripes *stripes, const struct extent *extent)
{
    struct catalog *catalog = stripes_catalog(stripes);
    struct owner owner = newborn(catalog, extent);
    struct tally tally = {.stripes = stripes};

    int result = tally_add_fresh(&tally, extent->piece);
    return tally_end(&tally, result < 0 ? result : shares_place_owner(catalog, &owner, false));
}

int extent_share(struct stripes *stripes, const struct extent *extent, size_t *budget)
{
    struct catalog *catalog = stripes_catalog(stripes);
    struct owner owner = newborn(catalog, extent);
    struct tally tally = {.stripes = stripes};

    int result = tally_add(&tally, extent->piece, CURRENT, 1);
    tally_charge(&tally, budget);
    return tally_end(&tally, result < 0 ? result : shares_place_owner(catalog, &owner, true));
}
