#include "fs/tables/entry.h"

#include "fs/tables/history.h"

#define SCAN_BATCH 16384

const char ENTRY_SCHEMA[] =
    "CREATE TABLE entry (parent, cookie, inode, name, PRIMARY KEY (parent, cookie)) WITHOUT ROWID;"
    "CREATE UNIQUE INDEX entry_by_name ON entry (parent, name);";

static void read_row(struct query *query, struct entry *out)
{
    out->parent = query_number(query, 0);
    out->cookie = query_number(query, 1);
    out->inode = query_number(query, 2);
    query_text(query, 3, out->name, sizeof out->name);
}

static int take(struct query *query, struct entry *out)
{
    bool found = query_next(query);

    if (found)
        read_row(query, out);
    int result = query_end(query);
    return result < 0 ? result : found ? 0 : -ENOENT;
}

static int find_live(struct catalog *catalog, uint64_t parent, const char *name, struct entry *out)
{
    struct query query = query_start(catalog,
                                     "SELECT parent, cookie, inode, name FROM entry"
                                     " INDEXED BY entry_by_name WHERE parent = ?1 AND name = ?2",
                                     ARGS(parent));
    query_bind(&query, 2, name, strlen(name));
    return take(&query, out);
}

static int next_live(struct catalog *catalog, uint64_t parent, uint64_t cookie, struct entry *out)
{
    struct query query = query_start(catalog,
                                     "SELECT parent, cookie, inode, name FROM entry"
                                     " WHERE parent = ?1 AND cookie > ?2 ORDER BY cookie",
                                     ARGS(parent, cookie));
    return take(&query, out);
}

/*
 * The first of the versions that a snapshot sees, with a cookie above `after` and up to `last`. 1
 * if a batch of rows had none, with the last cookie that they rule out in `out`.
 */
static int next_version(struct catalog *catalog, uint32_t number, uint64_t parent, uint64_t after,
                        uint64_t last, struct entry *out)
{
    struct query query = query_start(
        catalog,
        "SELECT parent, cookie, inode, name, born <= ?4 AND ?4 < died FROM entry_history"
        " WHERE parent = ?1 AND cookie > ?2 AND cookie <= ?3 ORDER BY cookie",
        ARGS(parent, after, last, number));
    int found = -ENOENT;

    for (size_t passed = 0; found < 0 && query_next(&query); passed++) {
        uint64_t cookie = query_number(&query, 1);
        if (query_number(&query, 4)) {
            read_row(&query, out);
            found = 0;
        } else if (passed >= SCAN_BATCH && cookie - 1 > after) {
            out->cookie = cookie - 1;
            found = 1;
        }
    }
    return query_end(&query) ?: found;
}

/* 1 if the snapshot sees this live row, and 0 if it sees an older version or none. */
static int is_unchanged(struct catalog *catalog, const struct view *view, const struct entry *entry)
{
    if (entry->cookie > view->last_cookie)
        return 0;

    int result = next_version(catalog, view->number, entry->parent, entry->cookie - 1,
                              entry->cookie, &(struct entry){0});
    return result == -ENOENT ? 1 : MIN(result, 0);
}

static int find_past(struct catalog *catalog, const struct view *view, uint64_t parent,
                     const char *name, struct entry *out)
{
    /* Only the first that died after the snapshot can be the one that it sees. */
    struct query query =
        query_start(catalog,
                    "SELECT parent, cookie, inode, name FROM entry_history"
                    " WHERE born <= ?2 AND (parent, cookie, died) ="
                    " (SELECT parent, cookie, died FROM entry_history"
                    " INDEXED BY entry_history_by_name"
                    " WHERE parent = ?1 AND name = ?3 AND died > ?2 ORDER BY died LIMIT 1)",
                    ARGS(parent, view->number));
    query_bind(&query, 3, name, strlen(name));
    int result = take(&query, out);
    if (result != -ENOENT || (result = find_live(catalog, parent, name, out)) < 0)
        return result;

    result = is_unchanged(catalog, view, out);
    return result == 0 ? -ENOENT : MIN(result, 0);
}

/* The next live entry that is old enough was there then, so history is searched no further. */
static int next_past(struct catalog *catalog, const struct view *view, uint64_t parent,
                     uint64_t cookie, struct entry *out)
{
    int result = next_live(catalog, parent, cookie, out);
    if (result < 0 && result != -ENOENT)
        return result;

    bool old = result == 0 && out->cookie <= view->last_cookie;
    result = next_version(catalog, view->number, parent, cookie,
                          old ? out->cookie : view->last_cookie, out);
    return result == -ENOENT && old ? 0 : result;
}

static int add_prefix(const struct view *view, struct entry *entry, int result)
{
    if (result == 0) {
        entry->parent |= view->prefix;
        entry->inode |= view->prefix;
    }
    return result;
}

int entry_find(struct catalog *catalog, uint64_t parent, const char *name, struct entry *out)
{
    struct view view;
    int result = strlen(name) > NAME_MAX ? -ENAMETOOLONG : view_of(catalog, parent, &view);
    if (result < 0)
        return result;

    if (!view.number)
        return find_live(catalog, parent, name, out);
    return add_prefix(&view, out, find_past(catalog, &view, id_inode(parent), name, out));
}

int entry_advance(struct catalog *catalog, uint64_t parent, uint64_t cookie, struct entry *out)
{
    struct view view;
    int result = view_of(catalog, parent, &view);
    if (result < 0)
        return result;

    result = view.number ? next_past(catalog, &view, id_inode(parent), cookie, out)
                         : next_live(catalog, parent, cookie, out);
    if (result >= 0 && (int64_t)out->cookie <= (int64_t)cookie)
        return -EUCLEAN;
    return add_prefix(&view, out, result);
}

int entry_next(struct catalog *catalog, uint64_t parent, uint64_t cookie, struct entry *out)
{
    int result;

    while ((result = entry_advance(catalog, parent, cookie, out)) > 0)
        cookie = out->cookie;
    return result;
}

int entry_get(struct catalog *catalog, uint64_t parent, uint64_t cookie, struct entry *out)
{
    struct view view;
    int result = view_of(catalog, parent, &view);
    if (result < 0)
        return result;

    parent = id_inode(parent);
    result =
        view.number ? next_version(catalog, view.number, parent, cookie - 1, cookie, out) : -ENOENT;
    if (result == -ENOENT)
        result = next_live(catalog, parent, cookie - 1, out);
    if (result == 0 && (out->cookie != cookie || (view.number && cookie > view.last_cookie)))
        return -ENOENT;
    return add_prefix(&view, out, result);
}

int entries_scan(struct catalog *catalog, struct entry *cursor, uint64_t last_parent,
                 const struct table *inodes, int (*visit)(void *context, const struct entry *entry),
                 void *context)
{
    struct query query = query_start(catalog,
                                     "SELECT parent, cookie, inode, name FROM entry"
                                     " WHERE (parent, cookie) > (?1, ?2) AND parent <= ?3"
                                     " ORDER BY parent, cookie",
                                     ARGS(cursor->parent, cursor->cookie, last_parent));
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
    int result = id_check_writable(catalog, parent);
    if (result < 0)
        return result;

    uint64_t cookie = FIRST_COOKIE + catalog_count(catalog, COUNTER_NEXT_COOKIE, 1);
    struct query query = query_start(catalog, "INSERT INTO entry VALUES (?1, ?2, ?3, ?4)",
                                     ARGS(parent, cookie, inode));
    query_bind(&query, 4, name, strlen(name));
    result = query_run(&query);
    return MIN(result, 0);
}

/* Comes before each change of a row. */
static int keep(struct catalog *catalog, const struct entry *entry)
{
    int result = id_check_writable(catalog, entry->parent);
    if (result < 0 || !id_predates_snapshot(catalog, entry->parent))
        return result;

    int64_t born = snapshot_first_with_cookie(catalog, entry->cookie);
    if (born < 0 || born == PRESENT)
        return (int)MIN(born, 0);
    result = catalog_get(
        catalog,
        "SELECT died FROM entry_history WHERE parent = ?1 AND cookie = ?2 ORDER BY died DESC",
        ARGS(entry->parent, entry->cookie), &born);
    if (result < 0 && result != -ENOENT)
        return result;
    if (born > snapshot_newest(catalog))
        return 0;

    result = catalog_run(catalog,
                         "INSERT INTO entry_history SELECT parent, cookie, ?4, ?3, inode, name"
                         " FROM entry WHERE parent = ?1 AND cookie = ?2",
                         ARGS(entry->parent, entry->cookie, born, snapshot_newest(catalog) + 1));
    return MIN(result, 0);
}

int entry_discard(struct catalog *catalog, const struct entry *entry)
{
    int result = catalog_run(catalog, "DELETE FROM entry WHERE parent = ?1 AND cookie = ?2",
                             ARGS(entry->parent, entry->cookie));
    return MIN(result, 0);
}

int entry_remove(struct catalog *catalog, const struct entry *entry)
{
    int result = keep(catalog, entry);
    return result < 0 ? result : entry_discard(catalog, entry);
}

int entry_rename(struct catalog *catalog, const struct entry *entry, const char *name)
{
    int result = keep(catalog, entry);
    if (result < 0)
        return result;

    struct query query =
        query_start(catalog, "UPDATE entry SET name = ?3 WHERE parent = ?1 AND cookie = ?2",
                    ARGS(entry->parent, entry->cookie));
    query_bind(&query, 3, name, strlen(name));
    result = query_run(&query);
    return MIN(result, 0);
}

int entry_repoint(struct catalog *catalog, const struct entry *entry, uint64_t inode)
{
    int result = keep(catalog, entry);
    if (result == 0)
        result =
            catalog_run(catalog, "UPDATE entry SET inode = ?3 WHERE parent = ?1 AND cookie = ?2",
                        ARGS(entry->parent, entry->cookie, inode));
    return MIN(result, 0);
}

int entry_next_version(struct catalog *catalog, struct entry_version *cursor)
{
    struct entry *entry = &cursor->entry;
    struct arguments after = ARGS(cursor->died, cursor->born, entry->parent, entry->cookie);
    struct query query = query_start(catalog,
                                     "SELECT died, born, parent, cookie, inode, name"
                                     " FROM entry_history INDEXED BY entry_history_by_age"
                                     " WHERE (died, born, parent, cookie) > (?1, ?2, ?3, ?4)"
                                     " ORDER BY died, born, parent, cookie",
                                     after);
    bool found = query_next_after(&query, after);

    if (found) {
        cursor->died = query_number(&query, 0);
        cursor->born = query_number(&query, 1);
        entry->parent = query_number(&query, 2);
        entry->cookie = query_number(&query, 3);
        entry->inode = query_number(&query, 4);
        query_text(&query, 5, entry->name, sizeof entry->name);
    }
    int result = query_end(&query);
    return result == 0 && !found ? -ENOENT : result;
}

int entry_is_seen_by(struct catalog *catalog, const struct entry *entry, uint32_t number)
{
    struct view view;
    int result = view_of(catalog, id_in_snapshot(number, entry->parent), &view);
    return result < 0 ? result : is_unchanged(catalog, &view, entry);
}

int entry_next_of_inode(struct catalog *catalog, uint32_t number, struct entry_version *cursor)
{
    struct entry *entry = &cursor->entry;
    struct query query = query_start(
        catalog,
        "SELECT parent, cookie, inode, name, died FROM entry_history"
        " INDEXED BY entry_history_by_inode WHERE inode = ?1 AND born <= ?2"
        " AND (died, parent, cookie) > (?3, ?4, ?5) ORDER BY died, parent, cookie",
        cursor->died ? ARGS(entry->inode, number, cursor->died, entry->parent, entry->cookie)
                     : ARGS(entry->inode, number, number + 1, 0, 0));
    bool found = query_next(&query);

    if (found) {
        cursor->died = query_number(&query, 4);
        read_row(&query, entry);
    }
    int result = query_end(&query);
    return result == 0 && !found ? -ENOENT : result;
}

int entry_next_live(struct catalog *catalog, uint64_t parent, uint64_t cookie, struct entry *out)
{
    int result = next_live(catalog, parent, cookie, out);
    return result == 0 && (int64_t)out->cookie <= (int64_t)cookie ? -EUCLEAN : result;
}

int entry_restore(struct catalog *catalog, const struct entry_version *version)
{
    struct arguments key = ARGS(version->entry.parent, version->entry.cookie, version->died);
    int result = catalog_run(catalog,
                             "INSERT OR REPLACE INTO entry SELECT parent, cookie, inode, name"
                             " FROM entry_history WHERE parent = ?1 AND cookie = ?2 AND died = ?3",
                             key);
    if (result >= 0)
        result = catalog_run(
            catalog, "DELETE FROM entry_history WHERE parent = ?1 AND cookie = ?2 AND died = ?3",
            key);
    return result == 0 ? -EUCLEAN : MIN(result, 0);
}
