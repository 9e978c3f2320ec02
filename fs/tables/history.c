#include "fs/tables/history.h"

const char HISTORY_SCHEMA[] =
    "CREATE TABLE inode_history (id, died, born, generation, mode, uid, gid, links,"
    " flags, code, size, mapped, parent, device, atime, atime_ns, mtime, mtime_ns, ctime, ctime_ns,"
    " target, PRIMARY KEY (id, died)) WITHOUT ROWID;"
    "CREATE INDEX inode_history_by_age ON inode_history (died, born);"
    "CREATE TABLE entry_history (parent, cookie, died, born, inode, name,"
    " PRIMARY KEY (parent, cookie, died)) WITHOUT ROWID;"
    "CREATE INDEX entry_history_by_name ON entry_history (parent, name, died);"
    "CREATE INDEX entry_history_by_inode ON entry_history (inode, died);"
    "CREATE INDEX entry_history_by_age ON entry_history (died, born);"
    "CREATE TABLE xattr_history (inode, name, died, born, value);"
    "CREATE UNIQUE INDEX xattr_history_by_name ON xattr_history (inode, name, died);"
    "CREATE INDEX xattr_history_by_age ON xattr_history (died, born);";

int id_as_of(struct catalog *catalog, uint64_t id)
{
    if (id_snapshot(id) || !rollback_is_under_way(catalog))
        return (int)id_snapshot(id);

    /* A rollback restores an inode last, so one without such a row is as it will stay. */
    uint32_t target = snapshot_newest(catalog);
    int64_t born = 0;
    int result = catalog_get(
        catalog, "SELECT born FROM inode_history WHERE id = ?1 AND died > ?2 ORDER BY died",
        ARGS(id, target), &born);
    if (result < 0)
        return result == -ENOENT ? 0 : result;
    return born <= target ? (int)target : 0;
}

int view_of(struct catalog *catalog, uint64_t id, struct view *out)
{
    *out = (struct view){0};
    int number = id_as_of(catalog, id);
    if (number <= 0)
        return number;

    struct snapshot snapshot;
    int result = snapshot_get(catalog, number, &snapshot);
    if (result < 0)
        return result == -ENOENT ? -ESTALE : result;
    *out = (struct view){number, id - id_inode(id), snapshot.last_inode, snapshot.last_cookie};
    return 0;
}

int id_check_writable(const struct catalog *catalog, uint64_t id)
{
    if (id_snapshot(id))
        return -EROFS;
    return rollback_is_under_way(catalog) ? -EAGAIN : 0;
}

int history_last_death(struct catalog *catalog, uint64_t inode)
{
    int64_t died = 0;
    int result =
        catalog_get(catalog, "SELECT died FROM inode_history WHERE id = ?1 ORDER BY died DESC",
                    ARGS(inode), &died);
    if (result < 0)
        return result == -ENOENT ? 0 : result;
    return died > 0 && died <= PRESENT ? (int)died : -EUCLEAN;
}

/* An inode makes no history once it has no links, so its last version is the last with a name. */
static int witness_of_nameless(struct catalog *catalog, uint64_t inode, uint32_t died)
{
    int last = snapshot_before(catalog, died);
    if (last <= 0)
        return last;

    int first = snapshot_first_with_inode(catalog, inode);
    if (first < 0)
        return first;
    return first <= last ? last : 0;
}

int history_witness(struct catalog *catalog, uint64_t inode)
{
    if (!id_predates_snapshot(catalog, inode))
        return 0;

    int newest = (int)snapshot_newest(catalog), died = history_last_death(catalog, inode);
    if (died < 0 || died > newest)
        return MIN(died, newest);

    int named =
        catalog_any(catalog, "SELECT 1 FROM inode WHERE id = ?1 AND links <> 0", ARGS(inode));
    if (named != 0)
        return named < 0 ? named : newest;
    return witness_of_nameless(catalog, inode, died);
}

#define OF_AGE " WHERE died = ?1 AND born > ?2 LIMIT 1)"

/* 1 if there may be more rows that died then. */
static int forget_age(struct catalog *catalog, uint64_t died, uint32_t previous, size_t *budget)
{
    static const char *const DROP_ONE[] = {
        "DELETE FROM inode_history WHERE (id, died) = (SELECT id, died FROM inode_history" OF_AGE,
        "DELETE FROM entry_history WHERE (parent, cookie, died) ="
        " (SELECT parent, cookie, died FROM entry_history" OF_AGE,
        "DELETE FROM xattr_history WHERE rowid = (SELECT rowid FROM xattr_history" OF_AGE,
    };

    for (size_t table = 0; *budget; --*budget) {
        int result = 0;
        while (table < LENGTH(DROP_ONE) &&
               (result = catalog_run(catalog, DROP_ONE[table], ARGS(died, previous))) == 0)
            table++;
        if (result <= 0)
            return result;
    }
    return 1;
}

int history_forget(struct catalog *catalog, struct gap gap, uint64_t *cursor, size_t *budget)
{
    uint32_t last = MIN(gap.next, snapshot_next_number(catalog));

    for (; *cursor < last; ++*cursor) {
        int result = forget_age(catalog, *cursor + 1, gap.previous, budget);
        if (result != 0)
            return result;
        *budget = excess(*budget, 1);
    }
    return 0;
}
