#include "fs/tables/xattr.h"

/* Values are kept out of the index, where large ones would slow every search. */
const char XATTR_SCHEMA[] = "CREATE TABLE xattr (inode, name, value);"
                            "CREATE UNIQUE INDEX xattr_by_name ON xattr (inode, name);";

static struct query start(struct catalog *catalog, const char *sql, uint64_t inode,
                          const char *name)
{
    struct query query = query_start(catalog, sql, ARGS(inode));
    query_bind(&query, 2, name, strlen(name));
    return query;
}

int xattr_get(struct catalog *catalog, uint64_t inode, const char *name, void *out, size_t size)
{
    struct query query =
        start(catalog, "SELECT value FROM xattr WHERE inode = ?1 AND name = ?2", inode, name);
    int found = -ENODATA;

    if (query_next(&query)) {
        size_t length;
        const void *value = query_bytes(&query, 0, &length);
        found = length > XATTR_SIZE_MAX ? -EUCLEAN : size && length > size ? -ERANGE : (int)length;
        if (found > 0 && size)
            memcpy(out, value, length);
    }
    int result = query_end(&query);
    return result < 0 ? result : found;
}

int xattr_list(struct catalog *catalog, uint64_t inode, bool trusted, char *out, size_t size)
{
    struct query query =
        query_start(catalog, "SELECT name FROM xattr WHERE inode = ?1", ARGS(inode));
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
    int result = query_end(&query);
    return result < 0 ? result : (int)used;
}

int xattr_set(struct catalog *catalog, uint64_t inode, const char *name, const void *value,
              size_t length)
{
    struct query query =
        start(catalog, "INSERT OR REPLACE INTO xattr VALUES (?1, ?2, ?3)", inode, name);
    query_bind(&query, 3, value, length);
    int result = query_run(&query);
    return MIN(result, 0);
}

int xattr_remove(struct catalog *catalog, uint64_t inode, const char *name)
{
    struct query query =
        start(catalog, "DELETE FROM xattr WHERE inode = ?1 AND name = ?2", inode, name);
    int result = query_run(&query);
    return result == 0 ? -ENODATA : MIN(result, 0);
}

int xattr_remove_some(struct catalog *catalog, uint64_t inode, size_t *budget)
{
    while (*budget) {
        int64_t row[2];
        int result = catalog_get(catalog, "SELECT rowid, length(value) FROM xattr WHERE inode = ?1",
                                 ARGS(inode), row);
        if (result < 0)
            return result == -ENOENT ? 0 : result;

        result = catalog_run(catalog, "DELETE FROM xattr WHERE rowid = ?1", ARGS(row[0]));
        if (result <= 0)
            return result < 0 ? result : -EUCLEAN;
        *budget = excess(*budget, 1 + row[1] / BLOCK_BYTES);
    }
    return 1;
}
