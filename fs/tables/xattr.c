#include "fs/tables/xattr.h"

#include "fs/tables/history.h"

/* Values are kept out of the index, where large ones would slow every search. */
const char XATTR_SCHEMA[] = "CREATE TABLE xattr (inode, name, value);"
                            "CREATE UNIQUE INDEX xattr_by_name ON xattr (inode, name);";

/* The name is the last parameter. */
static struct query start(struct catalog *catalog, const char *sql, struct arguments arguments,
                          const char *name)
{
    struct query query = query_start(catalog, sql, arguments);
    query_bind(&query, arguments.count + 1, name, strlen(name));
    return query;
}

/* From a row that has the value, and whether there is one. -ENOENT if there is no row. */
static int take_value(struct query *query, void *out, size_t size)
{
    int found = -ENOENT;

    if (query_next(query)) {
        size_t length;
        const void *value = query_bytes(query, 0, &length);
        found = length > XATTR_SIZE_MAX ? -EUCLEAN : size && length > size ? -ERANGE : (int)length;
        if (found > 0 && size)
            memcpy(out, value, length);
        if (!query_number(query, 1))
            found = -ENODATA;
    }
    int result = query_end(query);
    return result < 0 ? result : found;
}

int xattr_get(struct catalog *catalog, uint64_t inode, const char *name, void *out, size_t size)
{
    struct view view;
    int result = view_of(catalog, inode, &view);
    if (result < 0)
        return result;

    if (view.number) {
        struct query query = start(catalog,
                                   "SELECT value, value IS NOT NULL FROM xattr_history"
                                   " WHERE inode = ?1 AND name = ?3 AND died > ?2 AND born <= ?2",
                                   ARGS(id_inode(inode), view.number), name);
        if ((result = take_value(&query, out, size)) != -ENOENT)
            return result;
    }
    struct query query = start(catalog, "SELECT value, 1 FROM xattr WHERE inode = ?1 AND name = ?2",
                               ARGS(id_inode(inode)), name);
    result = take_value(&query, out, size);
    return result == -ENOENT ? -ENODATA : result;
}

static struct query start_listing(struct catalog *catalog, const struct view *view, uint64_t inode)
{
    if (!view->number)
        return query_start(catalog, "SELECT name FROM xattr WHERE inode = ?1", ARGS(inode));
    return query_start(catalog,
                       "SELECT name FROM xattr WHERE inode = ?1 AND NOT EXISTS"
                       " (SELECT 1 FROM xattr_history WHERE inode = ?1 AND name = xattr.name"
                       " AND died > ?2 AND born <= ?2)"
                       " UNION ALL SELECT name FROM xattr_history"
                       " WHERE inode = ?1 AND +died > ?2 AND born <= ?2 AND value IS NOT NULL",
                       ARGS(id_inode(inode), view->number));
}

int xattr_list(struct catalog *catalog, uint64_t inode, bool trusted, char *out, size_t size)
{
    struct view view;
    int result = view_of(catalog, inode, &view);
    if (result < 0)
        return result;

    struct query query = start_listing(catalog, &view, inode);
    char name[XATTR_NAME_MAX + 1];
    size_t used = 0;

    while (query_next(&query)) {
        query_text(&query, 0, name, sizeof name);
        if (!trusted && strncmp(name, "trusted.", 8) == 0)
            continue;
        size_t length = strlen(name) + 1;
        if (used + length > (size ? size : INT32_MAX))
            query.result = -ERANGE;
        else if (size)
            memcpy(out + used, name, length);
        used += length;
    }
    result = query_end(&query);
    return result < 0 ? result : (int)used;
}

/* Comes before each change. No counter dates an attribute, so its absence is kept too, as NULL. */
static int keep(struct catalog *catalog, uint64_t inode, const char *name)
{
    int result = id_check_writable(catalog, inode);
    int witness = result < 0 ? result : history_witness(catalog, inode);
    if (witness <= 0)
        return witness;

    struct query query = start(
        catalog, "SELECT died FROM xattr_history WHERE inode = ?1 AND name = ?2 ORDER BY died DESC",
        ARGS(inode), name);
    int64_t born = query_next(&query) ? query_number(&query, 0) : 0;
    if ((result = query_end(&query)) < 0)
        return result;
    if (born == 0)
        born = snapshot_first_with_inode(catalog, inode);
    if (born < 0 || born > witness)
        return (int)MIN(born, 0);

    query = start(catalog,
                  "INSERT INTO xattr_history VALUES (?1, ?4, ?3, ?2,"
                  " (SELECT value FROM xattr WHERE inode = ?1 AND name = ?4))",
                  ARGS(inode, born, witness + 1), name);
    result = query_run(&query);
    return MIN(result, 0);
}

int xattr_set(struct catalog *catalog, uint64_t inode, const char *name, const void *value,
              size_t length)
{
    int result = keep(catalog, inode, name);
    if (result < 0)
        return result;

    struct query query =
        start(catalog, "INSERT OR REPLACE INTO xattr VALUES (?1, ?2, ?3)", ARGS(inode), name);
    query_bind(&query, 3, value, length);
    result = query_run(&query);
    return MIN(result, 0);
}

int xattr_remove(struct catalog *catalog, uint64_t inode, const char *name)
{
    int result = xattr_get(catalog, inode, name, NULL, 0);
    if (result >= 0)
        result = keep(catalog, inode, name);
    if (result < 0)
        return result;

    struct query query =
        start(catalog, "DELETE FROM xattr WHERE inode = ?1 AND name = ?2", ARGS(inode), name);
    result = query_run(&query);
    return MIN(result, 0);
}

static int keep_row(struct catalog *catalog, uint64_t inode, int64_t row)
{
    char name[XATTR_NAME_MAX + 1] = "";
    struct query query = query_start(catalog, "SELECT name FROM xattr WHERE rowid = ?1", ARGS(row));

    if (query_next(&query))
        query_text(&query, 0, name, sizeof name);
    int result = query_end(&query);
    return result < 0 ? result : keep(catalog, inode, name);
}

int xattr_remove_some(struct catalog *catalog, uint64_t inode, size_t *budget)
{
    while (*budget) {
        int64_t row[2];
        int result = catalog_get(catalog, "SELECT rowid, length(value) FROM xattr WHERE inode = ?1",
                                 ARGS(inode), row);
        if (result < 0)
            return result == -ENOENT ? 0 : result;
        if (id_predates_snapshot(catalog, inode) && (result = keep_row(catalog, inode, row[0])) < 0)
            return result;

        result = catalog_run(catalog, "DELETE FROM xattr WHERE rowid = ?1", ARGS(row[0]));
        if (result <= 0)
            return result < 0 ? result : -EUCLEAN;
        *budget = excess(*budget, 1 + row[1] / BLOCK_BYTES);
    }
    return 1;
}

int xattrs_changed(struct catalog *catalog, uint64_t inode, uint32_t from, uint32_t to)
{
    return catalog_any(catalog,
                       "SELECT 1 FROM xattr_history AS old"
                       " WHERE inode = ?1 AND +died > ?2 AND +died <= ?3 AND born <= ?2"
                       " AND value IS NOT (SELECT value FROM xattr_history"
                       " WHERE inode = ?1 AND name = old.name AND died > ?3 AND born <= ?3"
                       " UNION ALL SELECT value FROM xattr WHERE inode = ?1 AND name = old.name)",
                       ARGS(inode, from, to));
}

int xattrs_restore(struct catalog *catalog, uint32_t number, size_t *budget)
{
    static const char *const STEPS[] = {
        "DELETE FROM xattr WHERE (inode, name) ="
        " (SELECT inode, name FROM xattr_history WHERE rowid = ?1)",
        "INSERT INTO xattr SELECT inode, name, value FROM xattr_history"
        " WHERE rowid = ?1 AND value IS NOT NULL",
        "DELETE FROM xattr_history WHERE rowid = ?1",
    };

    while (*budget) {
        int64_t row[2];
        int result = catalog_get(
            catalog, "SELECT rowid, length(value) FROM xattr_history WHERE died > ?1 ORDER BY died",
            ARGS(number), row);
        if (result < 0)
            return result == -ENOENT ? 0 : result;

        for (size_t i = 0; result >= 0 && i < LENGTH(STEPS); i++)
            result = catalog_run(catalog, STEPS[i], ARGS(row[0]));
        if (result <= 0)
            return result < 0 ? result : -EUCLEAN;
        *budget = excess(*budget, 1 + row[1] / BLOCK_BYTES);
    }
    return 1;
}
