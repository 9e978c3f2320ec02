#include "fs/data/extent.h"

#define PUNCH_BATCH 256
#define FEW_EXTENTS 8 /* are not worth prefetching */

/* Columns of the table. */
enum key {
    START = 1,
    POSITION = 3
};

const char EXTENT_SCHEMA[] = "CREATE TABLE extent (inode, start, stripe, position, length,"
                             "                     PRIMARY KEY (inode, start)) WITHOUT ROWID;"
                             "CREATE INDEX extent_by_stripe ON extent (stripe, position);";

static bool read_row(struct query *query, struct extent *out)
{
    if (!query_next(query))
        return false;

    int64_t offset = query_number(query, START);
    int64_t position = query_number(query, POSITION), length = query_number(query, 4);
    if (position < 0 || length <= 0 || length > UINT32_MAX - position || offset < 0 ||
        length > INT64_MAX - offset) {
        query->result = -EUCLEAN;
        return false;
    }
    *out =
        (struct extent){query_number(query, 0), offset, {query_number(query, 2), position, length}};
    return true;
}

static int first_row(struct catalog *catalog, const char *sql, struct arguments arguments,
                     struct extent *out)
{
    struct query query = query_start(catalog, sql, arguments);
    bool found = read_row(&query, out);
    int result = query_end(&query);
    return result < 0 ? result : found;
}

/* The query asks for a `key` between ?2 and ?3. A damaged B-tree may give any. */
static int append_rows(struct catalog *catalog, const char *sql, struct arguments arguments,
                       enum key key, size_t most, extent_list *out)
{
    struct query query = query_start(catalog, sql, arguments);
    struct extent extent;

    for (; most && read_row(&query, &extent); most--) {
        int64_t found = query_number(&query, key);
        bool within = found > arguments.values[1] && found < arguments.values[2];
        query.result = within ? array_push(out, extent) : -EUCLEAN;
    }
    return query_end(&query);
}

/* 1 if some extent starts at or before `offset`, and 0 if none does. */
static int last_up_to(struct catalog *catalog, uint64_t inode, uint64_t offset, struct extent *out)
{
    return first_row(catalog,
                     "SELECT inode, start, stripe, position, length FROM extent"
                     " WHERE inode = ?1 AND start <= ?2 ORDER BY start DESC",
                     ARGS(inode, offset), out);
}

int extents_of_file(struct catalog *catalog, uint64_t inode, uint64_t start, uint64_t end,
                    size_t most, extent_list *out)
{
    struct extent first;
    int result = last_up_to(catalog, inode, start, &first);

    if (result > 0 && extent_end(&first) > start) {
        result = array_push(out, first);
        if (extent_end(&first) >= end)
            return result;
        most--;
    }
    return result < 0 ? result
                      : append_rows(catalog,
                                    "SELECT inode, start, stripe, position, length FROM extent"
                                    " WHERE inode = ?1 AND start > ?2 AND start < ?3"
                                    " ORDER BY start",
                                    ARGS(inode, start, end), START, most, out);
}

int extents_of_stripe(struct catalog *catalog, uint64_t stripe, uint32_t start, uint32_t end,
                      size_t most, extent_list *out)
{
    struct extent first;
    int result = first_row(catalog,
                           "SELECT inode, start, stripe, position, length FROM extent"
                           " WHERE stripe = ?1 AND position <= ?2 ORDER BY position DESC",
                           ARGS(stripe, start), &first);

    if (result > 0 && first.piece.position + first.piece.length > start) {
        result = array_push(out, first);
        if (first.piece.position + first.piece.length >= end)
            return result;
        most--;
    }
    return result < 0 ? result
                      : append_rows(catalog,
                                    "SELECT inode, start, stripe, position, length FROM extent"
                                    " WHERE stripe = ?1 AND position > ?2 AND position < ?3"
                                    " ORDER BY position",
                                    ARGS(stripe, start, end), POSITION, most, out);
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

static int insert(struct catalog *catalog, struct extent extent)
{
    int result = catalog_run(catalog, "INSERT INTO extent VALUES (?1, ?2, ?3, ?4, ?5)",
                             ARGS(extent.inode, extent.offset, extent.piece.stripe,
                                  extent.piece.position, extent.piece.length));
    return MIN(result, 0);
}

static int resize(struct catalog *catalog, const struct extent *extent, uint64_t length)
{
    int result =
        length
            ? catalog_run(catalog, "UPDATE extent SET length = ?3 WHERE inode = ?1 AND start = ?2",
                          ARGS(extent->inode, extent->offset, length))
            : catalog_run(catalog, "DELETE FROM extent WHERE inode = ?1 AND start = ?2",
                          ARGS(extent->inode, extent->offset));

    /* A row that a scan finds, but a search does not, would be cut again for ever. */
    return result == 0 ? -EUCLEAN : MIN(result, 0);
}

/* Leaves the parts of an extent that lie outside a range. */
static int cut(struct catalog *catalog, const struct extent *extent, uint64_t start, uint64_t end)
{
    int result = resize(catalog, extent, excess(start, extent->offset));

    if (result == 0 && extent_end(extent) > end)
        result = insert(catalog, extent_within_file(*extent, end, UINT64_MAX));
    return result;
}

static int64_t cut_all(struct stripes *stripes, const extent_list *list, uint64_t start,
                       uint64_t end)
{
    int64_t total = 0, in_stripe = 0;

    for (size_t i = 0; i < list->count; i++) {
        const struct extent *extent = &list->items[i];
        int result = cut(stripes_catalog(stripes), extent, start, end);

        in_stripe += extent_within_file(*extent, start, end).piece.length;
        if (result == 0 &&
            (i + 1 == list->count || extent[1].piece.stripe != extent->piece.stripe)) {
            result = stripes_add_live(stripes, extent->piece.stripe, -in_stripe);
            total += in_stripe;
            in_stripe = 0;
        }
        /* A file whose stripe is gone from the catalog can still be deleted. */
        if (result < 0 && result != -ENOENT)
            return result;
    }
    return total;
}

int64_t extents_punch(struct stripes *stripes, uint64_t inode, uint64_t *start, uint64_t end,
                      size_t *budget)
{
    extent_list list = {0};
    int64_t total = 0, result = 0;

    while (*start < end && *budget && result >= 0) {
        size_t most = MIN(*budget, PUNCH_BATCH);
        list.count = 0;
        result = extents_of_file(stripes_catalog(stripes), inode, *start, end, most, &list);
        if (result == 0)
            result = cut_all(stripes, &list, *start, end);
        total += result;
        *budget -= list.count;
        *start = list.count < most ? end : MIN(extent_end(&list.items[most - 1]), end);
    }
    free(list.items);
    return result < 0 ? result : total;
}

void extents_prefetch(struct catalog *catalog, uint64_t inode, uint64_t start, uint64_t end,
                      size_t most)
{
    extent_list list = {0};

    catalog_lock(catalog);
    extents_of_file(catalog, inode, start, end, most, &list);
    catalog_unlock(catalog);

    for (size_t i = 0; list.count > FEW_EXTENTS && i < list.count; i++) {
        const struct piece *piece = &list.items[i].piece;
        catalog_lock(catalog);
        catalog_any(catalog, "SELECT 1 FROM extent WHERE stripe = ?1 AND position = ?2",
                    ARGS(piece->stripe, piece->position));
        catalog_unlock(catalog);
    }
    free(list.items);
}

static bool is_continued_by(const struct extent *a, const struct extent *b)
{
    return extent_end(a) == b->offset && a->piece.stripe == b->piece.stripe &&
           a->piece.position + a->piece.length == b->piece.position;
}

int extent_add(struct stripes *stripes, const struct extent *extent)
{
    struct catalog *catalog = stripes_catalog(stripes);
    struct extent before;

    int result = extent->offset ? last_up_to(catalog, extent->inode, extent->offset, &before) : 0;
    if (result > 0 && is_continued_by(&before, extent))
        result = resize(catalog, &before, before.piece.length + extent->piece.length);
    else if (result >= 0)
        result = insert(catalog, *extent);
    if (result == 0)
        result = stripes_add_live(stripes, extent->piece.stripe, extent->piece.length);
    return result == -ENOENT ? -EUCLEAN : result;
}

int extents_relocate(struct stripes *stripes, const struct piece *from, const struct piece *to)
{
    uint32_t start = from->position, end = start + from->length;
    extent_list list = {0};

    int result =
        extents_of_stripe(stripes_catalog(stripes), from->stripe, start, end, SIZE_MAX, &list);
    for (size_t i = 0; result == 0 && i < list.count; i++) {
        struct extent part = extent_within_stripe(list.items[i], start, end);
        result = cut(stripes_catalog(stripes), &list.items[i], part.offset, extent_end(&part));
        if (result == 0)
            result = stripes_add_live(stripes, from->stripe, -(int64_t)part.piece.length);

        part.piece.stripe = to->stripe;
        part.piece.position = to->position + (part.piece.position - start);
        if (result == 0)
            result = extent_add(stripes, &part);
    }
    free(list.items);
    return result;
}
