#include "fs/data/owner.h"

#include "fs/tables/snapshot.h"

const char EXTENT_SCHEMA[] = "CREATE TABLE extent (inode, start, stripe, position, length,"
                             "                     PRIMARY KEY (inode, start)) WITHOUT ROWID;"
                             "CREATE INDEX extent_by_stripe ON extent (stripe, position);";

/* Rows that die together lie together, and so are written and dropped in few pages. */
static const char HISTORY_SCHEMA[] =
    "ALTER TABLE extent ADD COLUMN born DEFAULT 1;"
    "CREATE TABLE extent_history (died, born, inode, start, stripe, position, length,"
    "                             PRIMARY KEY (died, born, inode, start)) WITHOUT ROWID;"
    "CREATE INDEX extent_history_by_file ON extent_history (inode, start);"
    "CREATE INDEX extent_history_by_stripe ON extent_history (stripe, position);";

/* Columns of a query. */
enum column_name {
    INODE,
    START,
    STRIPE,
    POSITION,
    BYTES,
    BORN,
    DIED
};

/* While there is no snapshot, births do not matter, and the table may have no column for them. */
#define SELECT_CURRENT(catalog, rest)                                                \
    (history_is_kept(catalog)                                                        \
         ? "SELECT inode, start, stripe, position, length, born, 0 FROM extent" rest \
         : "SELECT inode, start, stripe, position, length, 1, 0 FROM extent" rest)
#define SELECT_OLD(rest) \
    "SELECT inode, start, stripe, position, length, born, died FROM extent_history" rest
#define SELECT_BY_AGE(catalog, age, rest) \
    ((age) == OLD ? SELECT_OLD(rest) : SELECT_CURRENT(catalog, rest))

int owners_prepare_history(struct catalog *catalog)
{
    if (catalog_count(catalog, COUNTER_WRITE_FEATURES, 0) & WRITE_FEATURE_BIRTHS)
        return 0;
    catalog_count(catalog, COUNTER_WRITE_FEATURES, WRITE_FEATURE_BIRTHS);
    catalog_set(catalog, COUNTER_SNAPSHOT_BYTES, 0);
    return catalog_script(catalog, HISTORY_SCHEMA);
}

static bool read_row(struct query *query, struct owner *out)
{
    if (!query_next(query))
        return false;

    int64_t offset = query_number(query, START);
    int64_t position = query_number(query, POSITION), length = query_number(query, BYTES);
    if (position < 0 || length <= 0 || length > UINT32_MAX - position || offset < 0 ||
        length > INT64_MAX - offset) {
        query->result = -EUCLEAN;
        return false;
    }
    struct piece piece = {query_number(query, STRIPE), position, length};
    *out = (struct owner){{query_number(query, INODE), offset, piece},
                          query_number(query, BORN),
                          query_number(query, DIED)};
    return true;
}

/* 1 if there is one, and 0 if not. */
static int first_row(struct catalog *catalog, const char *sql, struct arguments arguments,
                     struct owner *out)
{
    struct query query = query_start(catalog, sql, arguments);
    bool found = read_row(&query, out);
    int result = query_end(&query);
    return result < 0 ? result : found;
}

/* The query has asked for a `key` between these two. A damaged B-tree may give any. */
static bool read_row_between(struct query *query, enum column_name key, int64_t low, int64_t high,
                             struct owner *out)
{
    if (!read_row(query, out))
        return false;
    if (query_number(query, key) <= low || query_number(query, key) >= high)
        query->result = -EUCLEAN;
    return query->result == 0;
}

/* The query asks for a `key` between ?2 and ?3. */
static int append_between(struct catalog *catalog, const char *sql, struct arguments arguments,
                          enum column_name key, size_t most, owner_list *out)
{
    struct query query = query_start(catalog, sql, arguments);
    struct owner row;

    for (; most && read_row_between(&query, key, arguments.values[1], arguments.values[2], &row);
         most--)
        query.result = array_push(out, row);
    return query_end(&query);
}

/* 1 if some current row starts at or before `offset`, and 0 if none does. */
static int last_up_to(struct catalog *catalog, uint64_t inode, uint64_t offset, struct owner *out)
{
    return first_row(
        catalog, SELECT_CURRENT(catalog, " WHERE inode = ?1 AND start <= ?2 ORDER BY start DESC"),
        ARGS(inode, offset), out);
}

/* The row that covers `offset`. 1 if there is one, and 0 if not. */
static int find_covering(struct catalog *catalog, uint64_t snapshot, uint64_t inode,
                         uint64_t offset, struct owner *out)
{
    int result = last_up_to(catalog, inode, offset, out);
    if (result > 0 && extent_end(&out->extent) > offset && (!snapshot || is_seen_by(out, snapshot)))
        return 1;
    if (result < 0 || !snapshot)
        return MIN(result, 0);

    result = first_row(catalog,
                       SELECT_OLD(" INDEXED BY extent_history_by_file"
                                  " WHERE inode = ?1 AND start BETWEEN ?2 AND ?3"
                                  " AND born <= ?4 AND died > ?4 ORDER BY start DESC"),
                       ARGS(inode, excess(offset, LONGEST_OLD_EXTENT), offset, snapshot), out);
    return result > 0 ? extent_end(&out->extent) > offset : result;
}

static const char *select_current_between(const struct catalog *catalog)
{
    return SELECT_CURRENT(catalog, " WHERE inode = ?1 AND start > ?2 AND start < ?3"
                                   " ORDER BY start");
}

/*
 * Both tables are read in step, rows that the snapshot does not see included. So neither is read
 * further than the other has to be.
 */
static int append_seen(struct catalog *catalog, uint64_t snapshot, uint64_t inode, int64_t start,
                       int64_t end, size_t most, owner_list *out)
{
    struct query queries[AGES] = {
        query_start(catalog, select_current_between(catalog), ARGS(inode, start, end)),
        query_start(catalog,
                    SELECT_OLD(" WHERE inode = ?1 AND start > ?2 AND start < ?3 ORDER BY start"),
                    ARGS(inode, start, end))};
    struct owner rows[AGES];
    bool has_row[AGES];

    for (enum age age = CURRENT; age < AGES; age++)
        has_row[age] = read_row_between(&queries[age], START, start, end, &rows[age]);
    while (most && (has_row[CURRENT] || has_row[OLD])) {
        bool old_is_next = !has_row[CURRENT] ||
                           (has_row[OLD] && rows[OLD].extent.offset < rows[CURRENT].extent.offset);
        enum age age = old_is_next ? OLD : CURRENT;
        if (is_seen_by(&rows[age], snapshot)) {
            queries[age].result = array_push(out, rows[age]);
            most--;
        }
        has_row[age] = read_row_between(&queries[age], START, start, end, &rows[age]);
    }
    int of_current = query_end(&queries[CURRENT]), of_old = query_end(&queries[OLD]);
    return of_current < 0 ? of_current : of_old;
}

int owners_of_file(struct catalog *catalog, uint64_t snapshot, uint64_t inode, uint64_t start,
                   uint64_t end, size_t most, owner_list *out)
{
    struct owner first;
    int result = find_covering(catalog, snapshot, inode, start, &first);
    if (result > 0) {
        result = array_push(out, first);
        if (extent_end(&first.extent) >= end)
            return result;
        most--;
    }
    if (result < 0)
        return result;
    if (snapshot)
        return append_seen(catalog, snapshot, inode, (int64_t)start, (int64_t)end, most, out);
    return append_between(catalog, select_current_between(catalog), ARGS(inode, start, end), START,
                          most, out);
}

static int append_alone(struct catalog *catalog, enum age age, struct piece range, size_t most,
                        owner_list *out)
{
    struct owner first;
    int result = first_row(
        catalog,
        SELECT_BY_AGE(catalog, age, " WHERE stripe = ?1 AND position <= ?2 ORDER BY position DESC"),
        ARGS(range.stripe, range.position), &first);

    if (result > 0 && piece_end(&first.extent.piece) > range.position) {
        result = array_push(out, first);
        if (piece_end(&first.extent.piece) >= piece_end(&range))
            return result;
        most--;
    }
    if (result < 0)
        return result;
    return append_between(catalog,
                          SELECT_BY_AGE(catalog, age,
                                        " WHERE stripe = ?1 AND position > ?2 AND position < ?3"
                                        " ORDER BY position"),
                          ARGS(range.stripe, range.position, piece_end(&range)), POSITION, most,
                          out);
}

static int compare_positions(const void *left, const void *right)
{
    const struct owner *a = left, *b = right;
    return (a->extent.piece.position > b->extent.piece.position) -
           (a->extent.piece.position < b->extent.piece.position);
}

int owners_alone_in(struct catalog *catalog, struct piece range, size_t most, owner_list *out)
{
    size_t first = out->count;
    int result = append_alone(catalog, CURRENT, range, most, out);
    if (result < 0 || !history_is_kept(catalog))
        return result;

    result = append_alone(catalog, OLD, range, most, out);
    if (out->count > first)
        qsort(out->items + first, out->count - first, sizeof *out->items, compare_positions);
    out->count = first + MIN(out->count - first, most);
    return result;
}

/* A walk that meets its cursor again is in a damaged B-tree, and would never end. */
static int append_following(struct query query, const struct owner *cursor, size_t most,
                            owner_list *out)
{
    struct owner row;

    for (; most && read_row(&query, &row); most--)
        query.result = memcmp(&row, cursor, sizeof row) ? array_push(out, row) : -EUCLEAN;
    return query_end(&query);
}

int owners_down_stripe(struct catalog *catalog, enum age age, const struct owner *cursor,
                       size_t most, owner_list *out)
{
    const struct extent *at = &cursor->extent;

    if (age == CURRENT)
        return append_following(
            query_start(catalog,
                        SELECT_CURRENT(catalog, " WHERE stripe = ?1"
                                                " AND (position, inode, start) < (?2, ?3, ?4)"
                                                " ORDER BY position DESC, inode DESC, start DESC"),
                        ARGS(at->piece.stripe, at->piece.position, at->inode, at->offset)),
            cursor, most, out);
    if (!history_is_kept(catalog))
        return 0;
    return append_following(
        query_start(
            catalog,
            SELECT_OLD(" WHERE stripe = ?1"
                       " AND (position, died, born, inode, start) < (?2, ?3, ?4, ?5, ?6)"
                       " ORDER BY position DESC, died DESC, born DESC, inode DESC, start DESC"),
            ARGS(at->piece.stripe, at->piece.position, cursor->died, cursor->born, at->inode,
                 at->offset)),
        cursor, most, out);
}

int owners_along_history(struct catalog *catalog, const struct owner *cursor, size_t most,
                         owner_list *out)
{
    return append_following(
        query_start(catalog,
                    SELECT_OLD(" WHERE inode = ?1 AND (start, died, born) > (?2, ?3, ?4)"
                               " ORDER BY start, died, born"),
                    ARGS(cursor->extent.inode, cursor->extent.offset, cursor->died, cursor->born)),
        cursor, most, out);
}

int owners_by_death(struct catalog *catalog, const struct owner *cursor, uint64_t until,
                    size_t most, owner_list *out)
{
    return append_following(
        query_start(
            catalog,
            SELECT_OLD(" WHERE (died, born, inode, start) > (?1, ?2, ?3, ?4) AND died <= ?5"
                       " ORDER BY died, born, inode, start"),
            ARGS(cursor->died, cursor->born, cursor->extent.inode, cursor->extent.offset, until)),
        cursor, most, out);
}

/* The last row at or before `offset` that could be of one piece with `owner`. */
static int last_like(struct catalog *catalog, const struct owner *owner, uint64_t offset,
                     struct owner *out)
{
    if (age_of(owner) == CURRENT)
        return last_up_to(catalog, owner->extent.inode, offset, out);
    return first_row(catalog,
                     SELECT_OLD(" WHERE died = ?1 AND born = ?2 AND inode = ?3 AND start <= ?4"
                                " ORDER BY start DESC"),
                     ARGS(owner->died, owner->born, owner->extent.inode, offset), out);
}

static bool is_continued_by(const struct owner *first, const struct owner *second)
{
    const struct extent *a = &first->extent, *b = &second->extent;

    return extent_end(a) == b->offset && a->piece.stripe == b->piece.stripe &&
           piece_end(&a->piece) == b->piece.position && first->born == second->born &&
           (age_of(first) == CURRENT || a->piece.length + b->piece.length <= LONGEST_OLD_EXTENT);
}

int owner_find_before(struct catalog *catalog, const struct owner *owner, struct owner *out)
{
    int result = owner->extent.offset ? last_like(catalog, owner, owner->extent.offset, out) : 0;
    return result > 0 ? is_continued_by(out, owner) : result;
}

int owner_find_after(struct catalog *catalog, const struct owner *owner, struct owner *out)
{
    int result = last_like(catalog, owner, extent_end(&owner->extent), out);
    return result > 0 ? is_continued_by(owner, out) : result;
}

static int insert_old(struct catalog *catalog, const struct owner *owner)
{
    for (uint64_t at = owner->extent.offset; at < extent_end(&owner->extent);
         at += LONGEST_OLD_EXTENT) {
        struct extent part = extent_within_file(owner->extent, at, at + LONGEST_OLD_EXTENT);
        int result =
            catalog_run(catalog, "INSERT INTO extent_history VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)",
                        ARGS(owner->died, owner->born, part.inode, part.offset, part.piece.stripe,
                             part.piece.position, part.piece.length));
        if (result < 0)
            return result;
    }
    return 0;
}

int owner_insert(struct catalog *catalog, const struct owner *owner)
{
    const struct extent *extent = &owner->extent;
    struct arguments row = ARGS(extent->inode, extent->offset, extent->piece.stripe,
                                extent->piece.position, extent->piece.length, owner->born);
    if (age_of(owner) == OLD)
        return insert_old(catalog, owner);

    int result =
        history_is_kept(catalog)
            ? catalog_run(catalog, "INSERT INTO extent VALUES (?1, ?2, ?3, ?4, ?5, ?6)", row)
            : catalog_run(catalog,
                          "INSERT INTO extent (inode, start, stripe, position, length)"
                          " VALUES (?1, ?2, ?3, ?4, ?5)",
                          (struct arguments){row.values, row.count - 1});
    return MIN(result, 0);
}

static int resize_current(struct catalog *catalog, const struct extent *extent, uint32_t length)
{
    if (!length)
        return catalog_run(catalog, "DELETE FROM extent WHERE inode = ?1 AND start = ?2",
                           ARGS(extent->inode, extent->offset));
    return catalog_run(catalog, "UPDATE extent SET length = ?3 WHERE inode = ?1 AND start = ?2",
                       ARGS(extent->inode, extent->offset, length));
}

#define THE_OLD_ROW " WHERE died = ?1 AND born = ?2 AND inode = ?3 AND start = ?4"

static int resize_old(struct catalog *catalog, const struct owner *owner, uint32_t length)
{
    const struct extent *extent = &owner->extent;

    if (!length)
        return catalog_run(catalog, "DELETE FROM extent_history" THE_OLD_ROW,
                           ARGS(owner->died, owner->born, extent->inode, extent->offset));
    return catalog_run(catalog, "UPDATE extent_history SET length = ?5" THE_OLD_ROW,
                       ARGS(owner->died, owner->born, extent->inode, extent->offset, length));
}

int owner_resize(struct catalog *catalog, const struct owner *owner, uint32_t length)
{
    int result = age_of(owner) == OLD ? resize_old(catalog, owner, length)
                                      : resize_current(catalog, &owner->extent, length);

    /* A row that a scan finds, but a search does not, would be cut again for ever. */
    return result == 0 ? -EUCLEAN : MIN(result, 0);
}

int owner_cut(struct catalog *catalog, const struct owner *owner, uint64_t start, uint64_t end)
{
    int result = owner_resize(catalog, owner, excess(start, owner->extent.offset));
    if (result < 0 || extent_end(&owner->extent) <= end)
        return result;

    struct owner rest = owner_of_part(*owner, extent_within_file(owner->extent, end, UINT64_MAX));
    return owner_insert(catalog, &rest);
}

int owner_prefetch(struct catalog *catalog, const struct piece *piece)
{
    return catalog_any(catalog, "SELECT 1 FROM extent WHERE stripe = ?1 AND position = ?2",
                       ARGS(piece->stripe, piece->position));
}
