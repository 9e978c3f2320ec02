#include "fs/tables/snapshot.h"

#include "fs/tables/entry.h"

const char SNAPSHOT_SCHEMA[] =
    "CREATE TABLE snapshot (number INTEGER PRIMARY KEY, name, automatic,"
    " time, time_ns, last_inode, last_cookie);"
    "CREATE UNIQUE INDEX snapshot_by_name ON snapshot (name);"
    "CREATE INDEX snapshot_by_inode ON snapshot (last_inode);"
    "CREATE INDEX snapshot_by_cookie ON snapshot (last_cookie);"
    "CREATE TABLE grave (number INTEGER PRIMARY KEY, history_cursor, extent_cursor);";

#define SELECT_SNAPSHOT \
    "SELECT number, automatic, time, time_ns, last_inode, last_cookie, name FROM snapshot"

static int take(struct query *query, struct snapshot *out)
{
    bool found =
        query_next(query) && (uint64_t)query_number(query, 0) <= snapshot_newest(query->catalog);

    if (found) {
        out->number = query_number(query, 0);
        out->automatic = query_number(query, 1);
        out->time = (struct timespec){query_number(query, 2),
                                      (long)((uint64_t)query_number(query, 3) % 1000000000)};
        out->last_inode = query_number(query, 4);
        out->last_cookie = query_number(query, 5);
        query_text(query, 6, out->name, sizeof out->name);
    }
    int result = query_end(query);
    return result == 0 && !found ? -ENOENT : result;
}

int snapshot_get(struct catalog *catalog, uint32_t number, struct snapshot *out)
{
    if (!history_is_kept(catalog))
        return -ENOENT;

    struct query query = query_start(catalog, SELECT_SNAPSHOT " WHERE number = ?1", ARGS(number));
    return take(&query, out);
}

int snapshot_get_named(struct catalog *catalog, const char *name, struct snapshot *out)
{
    if (!history_is_kept(catalog))
        return -ENOENT;

    struct query query = query_start(catalog, SELECT_SNAPSHOT " WHERE name = ?1", NO_ARGS);
    query_bind(&query, 1, name, strlen(name));
    return take(&query, out);
}

/* The number in the query's first row, or `otherwise`. */
static int get_number(struct catalog *catalog, const char *sql, uint64_t key, uint32_t otherwise)
{
    if (!history_is_kept(catalog))
        return (int)otherwise;

    int64_t number = 0;
    int result = catalog_get(catalog, sql, ARGS(key, snapshot_newest(catalog)), &number);
    if (result < 0)
        return result == -ENOENT ? (int)otherwise : result;
    return number > 0 && number <= LAST_SNAPSHOT ? (int)number : -EUCLEAN;
}

int snapshot_after(struct catalog *catalog, uint32_t number)
{
    int next = get_number(
        catalog, "SELECT number FROM snapshot WHERE number > ?1 AND number <= ?2 ORDER BY number",
        number, PRESENT);
    return next < 0 || next == PRESENT || (uint32_t)next > number ? next : -EUCLEAN;
}

int snapshot_before(struct catalog *catalog, uint32_t number)
{
    int previous = get_number(
        catalog, "SELECT number FROM snapshot WHERE number <= min(?1 - 1, ?2) ORDER BY number DESC",
        number, 0);
    return previous <= 0 || (uint32_t)previous < number ? previous : -EUCLEAN;
}

int snapshot_first_with_inode(struct catalog *catalog, uint64_t inode)
{
    return get_number(catalog,
                      "SELECT number FROM snapshot INDEXED BY snapshot_by_inode"
                      " WHERE last_inode >= ?1 AND +number <= ?2 ORDER BY last_inode, number",
                      inode, PRESENT);
}

int snapshot_first_with_cookie(struct catalog *catalog, uint64_t cookie)
{
    return get_number(catalog,
                      "SELECT number FROM snapshot INDEXED BY snapshot_by_cookie"
                      " WHERE last_cookie >= ?1 AND +number <= ?2 ORDER BY last_cookie, number",
                      cookie, PRESENT);
}

int snapshot_gap(struct catalog *catalog, uint32_t number, struct gap *out)
{
    int previous = snapshot_before(catalog, number);
    int next = previous < 0 ? previous : snapshot_after(catalog, number);

    *out = (struct gap){previous, next};
    return MIN(next, 0);
}

int snapshot_count_after(struct catalog *catalog, uint32_t number)
{
    if (!history_is_kept(catalog))
        return 0;

    int64_t count = 0;
    int result =
        catalog_get(catalog, "SELECT count(*) FROM snapshot WHERE number > ?1 AND number <= ?2",
                    ARGS(number, snapshot_newest(catalog)), &count);
    return result < 0 ? result : (int)count;
}

static void set_newest(struct catalog *catalog, const struct snapshot *snapshot)
{
    catalog_set(catalog, COUNTER_NEWEST_SNAPSHOT, snapshot->number);
    catalog_set(catalog, COUNTER_SNAPSHOT_INODE, snapshot->last_inode);
}

int snapshot_insert(struct catalog *catalog, struct snapshot *snapshot)
{
    if (catalog_peek(catalog, COUNTER_LAST_SNAPSHOT) >= LAST_SNAPSHOT)
        return -EOVERFLOW;

    snapshot->number = catalog_count(catalog, COUNTER_LAST_SNAPSHOT, 1) + 1;
    snapshot->last_inode = catalog_peek(catalog, COUNTER_NEXT_INODE);
    snapshot->last_cookie = FIRST_COOKIE + catalog_peek(catalog, COUNTER_NEXT_COOKIE) - 1;
    set_newest(catalog, snapshot);

    struct query query =
        query_start(catalog, "INSERT INTO snapshot VALUES (?1, ?7, ?2, ?3, ?4, ?5, ?6)",
                    ARGS(snapshot->number, snapshot->automatic, snapshot->time.tv_sec,
                         snapshot->time.tv_nsec, snapshot->last_inode, snapshot->last_cookie));
    query_bind(&query, 7, snapshot->name, strlen(snapshot->name));
    int result = query_run(&query);
    return MIN(result, 0);
}

int snapshot_make_newest(struct catalog *catalog, uint32_t number)
{
    struct snapshot snapshot = {0};
    int result = number ? snapshot_get(catalog, number, &snapshot) : 0;

    if (result == 0)
        set_newest(catalog, &snapshot);
    return result;
}

int snapshot_bury(struct catalog *catalog, uint32_t number)
{
    if (!history_is_kept(catalog))
        return -ENOENT;

    int result = catalog_run(catalog, "DELETE FROM snapshot WHERE number = ?1", ARGS(number));
    if (result <= 0)
        return result < 0 ? result : -ENOENT;
    result = catalog_run(catalog, "INSERT OR REPLACE INTO grave VALUES (?1, 0, 0)", ARGS(number));
    if (result < 0 || number != snapshot_newest(catalog))
        return MIN(result, 0);

    int previous = snapshot_before(catalog, number);
    return previous < 0 ? previous : snapshot_make_newest(catalog, previous);
}

int snapshots_remove_later(struct catalog *catalog, size_t *budget)
{
    for (; *budget; --*budget) {
        int result = catalog_run(catalog,
                                 "DELETE FROM snapshot WHERE number ="
                                 " (SELECT number FROM snapshot WHERE number > ?1 LIMIT 1)",
                                 ARGS(snapshot_newest(catalog)));
        if (result <= 0)
            return result;
    }
    return 1;
}

int grave_first(struct catalog *catalog, struct grave *out)
{
    if (!history_is_kept(catalog))
        return -ENOENT;

    int64_t row[3];
    int result = catalog_get(catalog,
                             "SELECT number, history_cursor, extent_cursor FROM grave"
                             " WHERE number > 0 ORDER BY number",
                             NO_ARGS, row);
    if (result < 0)
        return result;
    *out = (struct grave){row[0], row[1], row[2]};
    return row[0] > LAST_SNAPSHOT ? -EUCLEAN : 0;
}

int grave_update(struct catalog *catalog, const struct grave *grave)
{
    int result = catalog_run(
        catalog, "UPDATE grave SET history_cursor = ?2, extent_cursor = ?3 WHERE number = ?1",
        ARGS(grave->number, grave->history_cursor, grave->extent_cursor));
    return MIN(result, 0);
}

int grave_remove(struct catalog *catalog, const struct grave *grave)
{
    int result = catalog_run(catalog, "DELETE FROM grave WHERE number = ?1", ARGS(grave->number));
    return result == 0 ? -EUCLEAN : MIN(result, 0);
}
