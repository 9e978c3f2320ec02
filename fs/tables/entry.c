#include "fs/tables/entry.h"

#define SCAN_BATCH 16384

const char ENTRY_SCHEMA[] =
    "CREATE TABLE entry (parent, cookie, inode, name, PRIMARY KEY (parent, cookie)) WITHOUT ROWID;"
    "CREATE UNIQUE INDEX entry_by_name ON entry (parent, name);";

static int take(struct query *query, struct entry *out)
{
    bool found = query_next(query);

    if (found) {
        out->parent = query_number(query, 0);
        out->cookie = query_number(query, 1);
        out->inode = query_number(query, 2);
        query_text(query, 3, out->name, sizeof out->name);
    }
    int result = query_end(query);
    return result < 0 ? result : found ? 0 : -ENOENT;
}

int entry_find(struct catalog *catalog, uint64_t parent, const char *name, struct entry *out)
{
    if (strlen(name) > NAME_MAX)
        return -ENAMETOOLONG;

    struct query query = query_start(catalog,
                                     "SELECT parent, cookie, inode, name FROM entry"
                                     " INDEXED BY entry_by_name WHERE parent = ?1 AND name = ?2",
                                     ARGS(parent));
    query_bind(&query, 2, name, strlen(name));
    return take(&query, out);
}

int entry_next(struct catalog *catalog, uint64_t parent, uint64_t cookie, struct entry *out)
{
    struct query query = query_start(catalog,
                                     "SELECT parent, cookie, inode, name FROM entry"
                                     " WHERE parent = ?1 AND cookie > ?2 ORDER BY cookie",
                                     ARGS(parent, cookie));
    int result = take(&query, out);
    return result == 0 && (int64_t)out->cookie <= (int64_t)cookie ? -EUCLEAN : result;
}

int entries_scan(struct catalog *catalog, struct entry *cursor, const struct table *inodes,
                 int (*visit)(void *context, const struct entry *entry), void *context)
{
    struct query query = query_start(catalog,
                                     "SELECT parent, cookie, inode, name FROM entry"
                                     " WHERE (parent, cookie) > (?1, ?2) ORDER BY parent, cookie",
                                     ARGS(cursor->parent, cursor->cookie));
    unsigned budget = SCAN_BATCH;

    for (; budget && query_next_after(&query, ARGS(cursor->parent, cursor->cookie)); budget--) {
        cursor->parent = query_number(&query, 0);
        cursor->cookie = query_number(&query, 1);
        cursor->inode = query_number(&query, 2);
        if (!cursor->inode || !table_find(inodes, cursor->inode))
            continue;
        query_text(&query, 3, cursor->name, sizeof cursor->name);
        if (query.result == 0)
            query.result = visit(context, cursor);
        budget = excess(budget, SCAN_BATCH / 64) + 1;
    }
    int result = query_end(&query);
    return result < 0 ? result : budget == 0;
}

int entry_of_inode(struct catalog *catalog, uint64_t inode, struct entry *cursor)
{
    struct query query = query_start(catalog,
                                     "SELECT cookie, inode, name FROM entry"
                                     " WHERE parent = ?1 AND cookie > ?2 ORDER BY cookie",
                                     ARGS(cursor->parent, cursor->cookie));
    unsigned budget = SCAN_BATCH;

    for (; budget && query_next_after(&query, ARGS(cursor->cookie)); budget--) {
        cursor->cookie = query_number(&query, 0);
        cursor->inode = query_number(&query, 1);
        if (cursor->inode == inode) {
            query_text(&query, 2, cursor->name, sizeof cursor->name);
            return query_end(&query);
        }
    }
    int result = query_end(&query);
    return result < 0 ? result : budget ? -ENOENT : 1;
}

int entry_add(struct catalog *catalog, uint64_t parent, const char *name, uint64_t inode)
{
    uint64_t cookie = FIRST_COOKIE + catalog_count(catalog, COUNTER_NEXT_COOKIE, 1);
    struct query query = query_start(catalog, "INSERT INTO entry VALUES (?1, ?2, ?3, ?4)",
                                     ARGS(parent, cookie, inode));
    query_bind(&query, 4, name, strlen(name));
    int result = query_run(&query);
    return MIN(result, 0);
}

int entry_remove(struct catalog *catalog, const struct entry *entry)
{
    int result = catalog_run(catalog, "DELETE FROM entry WHERE parent = ?1 AND cookie = ?2",
                             ARGS(entry->parent, entry->cookie));
    return MIN(result, 0);
}

int entry_rename(struct catalog *catalog, const struct entry *entry, const char *name)
{
    struct query query =
        query_start(catalog, "UPDATE entry SET name = ?3 WHERE parent = ?1 AND cookie = ?2",
                    ARGS(entry->parent, entry->cookie));
    query_bind(&query, 3, name, strlen(name));
    int result = query_run(&query);
    return MIN(result, 0);
}

int entry_repoint(struct catalog *catalog, const struct entry *entry, uint64_t inode)
{
    int result =
        catalog_run(catalog, "UPDATE entry SET inode = ?3 WHERE parent = ?1 AND cookie = ?2",
                    ARGS(entry->parent, entry->cookie, inode));
    return MIN(result, 0);
}
