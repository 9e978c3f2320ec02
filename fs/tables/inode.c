#include "fs/tables/inode.h"

#include <time.h>

#include "fs/tables/history.h"

#define SCAN_BATCH 4096
#define COMPRESSION_SHIFT 8 /* it is stored as the second byte of `flags` */

const char INODE_SCHEMA[] =
    "CREATE TABLE inode (id INTEGER PRIMARY KEY, generation, mode, uid, gid, links, flags, code,"
    "                    size, mapped, parent, device,"
    "                    atime, atime_ns, mtime, mtime_ns, ctime, ctime_ns);"
    "CREATE INDEX inode_unfinished ON inode (id) WHERE links = 0 OR flags & 1;"
    "CREATE TABLE target (inode INTEGER PRIMARY KEY, bytes);";

#define COLUMNS                                                                     \
    "generation, mode, uid, gid, links, flags, code, size, mapped, parent, device," \
    " atime, atime_ns, mtime, mtime_ns, ctime, ctime_ns"

/* Only the first version that died after a snapshot can be the one that it sees. */
#define SEEN_VERSION                           \
    " WHERE id = ?1 AND born <= ?2 AND died =" \
    " (SELECT died FROM inode_history WHERE id = ?1 AND died > ?2 ORDER BY died LIMIT 1)"

#define INODE_VALUES(inode)                                                                      \
    (inode)->id, (inode)->generation, (inode)->mode, (inode)->uid, (inode)->gid, (inode)->links, \
        stored_flags(inode), (inode)->code, (inode)->size, (inode)->mapped, (inode)->parent,     \
        stored_device(inode), (inode)->atime.tv_sec, (inode)->atime.tv_nsec,                     \
        (inode)->mtime.tv_sec, (inode)->mtime.tv_nsec, (inode)->ctime.tv_sec,                    \
        (inode)->ctime.tv_nsec

static uint32_t stored_flags(const struct inode *inode)
{
    return inode->flags | inode->compression << COMPRESSION_SHIFT;
}

static bool is_device(const struct inode *inode)
{
    return S_ISCHR(inode->mode) || S_ISBLK(inode->mode);
}

/*
 * The column `device` also holds the time of birth, in the bits that Linux does not use. So no row
 * of an older pool has to be rewritten, and older releases carry the time along.
 */
static uint64_t stored_device(const struct inode *inode)
{
    uint64_t seconds = inode->birth.tv_sec;

    if (seconds > UINT32_MAX)
        return is_device(inode) ? (uint32_t)inode->device : 0;
    return is_device(inode) ? seconds << 32 | (uint32_t)inode->device
                            : seconds * SECOND + inode->birth.tv_nsec;
}

static void take_device(struct inode *inode, uint64_t stored)
{
    inode->device = is_device(inode) ? (uint32_t)stored : 0;
    inode->birth = is_device(inode)
                       ? (struct timespec){.tv_sec = (time_t)(stored >> 32)}
                       : (struct timespec){(time_t)(stored / SECOND), (long)(stored % SECOND)};
}

struct timespec inode_now(void)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return now;
}

static struct timespec time_from(const int64_t *fields)
{
    return (struct timespec){fields[0], (long)((uint64_t)fields[1] % 1000000000)};
}

static int read_inode(struct catalog *catalog, const char *sql, struct arguments arguments,
                      struct inode *out)
{
    int64_t row[17];
    int result = catalog_get(catalog, sql, arguments, row);
    if (result < 0)
        return result;

    *out = (struct inode){.id = arguments.values[0],
                          .generation = row[0],
                          .mode = row[1],
                          .uid = row[2],
                          .gid = row[3],
                          .links = row[4],
                          .flags = row[5] & ~(UINT8_MAX << COMPRESSION_SHIFT),
                          .compression = (uint8_t)((uint64_t)row[5] >> COMPRESSION_SHIFT),
                          .code = row[6],
                          .size = row[7],
                          .mapped = row[8],
                          .parent = row[9],
                          .atime = time_from(&row[11]),
                          .mtime = time_from(&row[13]),
                          .ctime = time_from(&row[15])};
    take_device(out, row[10]);
    return out->size > MAX_FILE_BYTES ? -EUCLEAN : 0;
}

static int get_live(struct catalog *catalog, uint64_t id, struct inode *out)
{
    return read_inode(catalog, "SELECT " COLUMNS " FROM inode WHERE id = ?1", ARGS(id), out);
}

static int get_past(struct catalog *catalog, const struct view *view, uint64_t id,
                    struct inode *out)
{
    if (id > view->last_inode)
        return -ENOENT;

    int result = read_inode(catalog, "SELECT " COLUMNS " FROM inode_history" SEEN_VERSION,
                            ARGS(id, view->number), out);
    if (result == -ENOENT)
        result = get_live(catalog, id, out);
    return result == 0 && out->links == 0 ? -ENOENT : result;
}

int inode_get(struct catalog *catalog, uint64_t id, struct inode *out)
{
    struct view view;
    int result = view_of(catalog, id, &view);
    if (result < 0 || !view.number)
        return result < 0 ? result : get_live(catalog, id, out);

    result = get_past(catalog, &view, id_inode(id), out);
    if (result < 0)
        return result;
    if (out->flags & INODE_TRIMMING)
        out->mapped = MIN(out->mapped, out->size);
    if (!view.prefix)
        return 0;

    /* A rollback may give the live inode another generation, and this one's id is never reused. */
    out->generation = 0;
    out->id = id;
    if (id_inode(id) == ROOT_INODE)
        out->parent = id_in_snapshot(PRESENT, ROOT_INODE);
    else if (out->parent)
        out->parent |= view.prefix;
    return 0;
}

int inode_get_writable(struct catalog *catalog, uint64_t id, struct inode *out)
{
    int result = id_check_writable(catalog, id);
    return result < 0 ? result : inode_get(catalog, id, out);
}

/* The first snapshot since the live row last changed, or 0 if there has been none. */
static int first_to_see(struct catalog *catalog, uint64_t id)
{
    int result = id_check_writable(catalog, id);
    if (result < 0 || !id_predates_snapshot(catalog, id))
        return result;

    int born = history_last_death(catalog, id) ?: snapshot_first_with_inode(catalog, id);
    return born > (int)snapshot_newest(catalog) ? 0 : born;
}

/* Comes before each change of a row. */
static int keep(struct catalog *catalog, uint64_t id)
{
    int born = first_to_see(catalog, id);
    if (born <= 0)
        return born;

    int result = catalog_run(catalog,
                             "INSERT INTO inode_history SELECT id, ?3, ?2, " COLUMNS ","
                             " (SELECT bytes FROM target WHERE inode = ?1)"
                             " FROM inode WHERE id = ?1 AND links <> 0",
                             ARGS(id, born, snapshot_newest(catalog) + 1));
    return MIN(result, 0);
}

/* Its earlier bytes were not kept, so a rollback makes it an empty file that awaits deletion. */
int inode_keep_namelessness(struct catalog *catalog, const struct inode *inode)
{
    int born = first_to_see(catalog, inode->id);
    if (born <= 0)
        return born;

    struct inode old = *inode;
    old.links = old.size = old.mapped = 0;
    old.flags |= INODE_TRIMMING;
    int result =
        catalog_run(catalog,
                    "INSERT INTO inode_history VALUES (?1, ?19, ?20, ?2, ?3, ?4, ?5, ?6, ?7, ?8,"
                    " ?9, ?10, ?11, ?12, ?13, ?14, ?15, ?16, ?17, ?18, NULL)",
                    ARGS(INODE_VALUES(&old), snapshot_newest(catalog) + 1, born));
    return MIN(result, 0);
}

int inode_insert(struct catalog *catalog, struct inode *inode)
{
    if (!inode->id)
        inode->id = catalog_count(catalog, COUNTER_NEXT_INODE, 1) + 1;
    if (inode->id > LAST_INODE)
        return -ENOSPC;

    catalog_count(catalog, COUNTER_INODES, 1);
    int result = catalog_run(catalog,
                             "INSERT INTO inode VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10,"
                             " ?11, ?12, ?13, ?14, ?15, ?16, ?17, ?18)",
                             ARGS(INODE_VALUES(inode)));
    return MIN(result, 0);
}

int inode_update(struct catalog *catalog, const struct inode *inode)
{
    int result = keep(catalog, inode->id);
    if (result < 0)
        return result;

    result = catalog_run(catalog,
                         "UPDATE inode SET generation = ?2, mode = ?3, uid = ?4, gid = ?5,"
                         " links = ?6, flags = ?7, code = ?8, size = ?9, mapped = ?10,"
                         " parent = ?11, device = ?12, atime = ?13, atime_ns = ?14,"
                         " mtime = ?15, mtime_ns = ?16, ctime = ?17, ctime_ns = ?18"
                         " WHERE id = ?1",
                         ARGS(INODE_VALUES(inode)));
    return MIN(result, 0);
}

int inode_set_atime(struct catalog *catalog, uint64_t id, struct timespec time)
{
    int result = id_check_writable(catalog, id);
    if (result == 0)
        result = catalog_run(catalog, "UPDATE inode SET atime = ?2, atime_ns = ?3 WHERE id = ?1",
                             ARGS(id, time.tv_sec, time.tv_nsec));
    return MIN(result, 0);
}

int inode_delete(struct catalog *catalog, const struct inode *inode)
{
    int result = keep(catalog, inode->id);
    if (result < 0)
        return result;

    result = catalog_run(catalog, "DELETE FROM inode WHERE id = ?1", ARGS(inode->id));
    if (result >= 0 && S_ISLNK(inode->mode))
        result = catalog_run(catalog, "DELETE FROM target WHERE inode = ?1", ARGS(inode->id));
    catalog_count(catalog, COUNTER_INODES, -1);
    return MIN(result, 0);
}

int inode_next_unfinished(struct catalog *catalog, uint64_t *id)
{
    int64_t found = 0;
    int result = catalog_next(catalog,
                              "SELECT id FROM inode INDEXED BY inode_unfinished"
                              " WHERE id > ?1 AND (links = 0 OR flags & 1) ORDER BY id",
                              ARGS(*id), &found);
    if (result == 0)
        *id = found;
    return result;
}

int inodes_collect_codes(struct catalog *catalog, uint64_t *id, uint64_t *codes)
{
    struct query query =
        query_start(catalog, "SELECT id, code FROM inode WHERE id > ?1 ORDER BY id", ARGS(*id));
    unsigned budget = SCAN_BATCH;

    for (; budget && query_next_after(&query, ARGS(*id)); budget--) {
        int64_t code = query_number(&query, 1);
        *id = query_number(&query, 0);
        if (code > 0 && code <= MAX_CODES)
            bitset_add(codes, code - 1);
    }
    int result = query_end(&query);
    return result < 0 ? result : budget == 0;
}

int inode_set_target(struct catalog *catalog, uint64_t id, const char *target)
{
    struct query query = query_start(catalog, "INSERT INTO target VALUES (?1, ?2)", ARGS(id));
    query_bind(&query, 2, target, strlen(target));
    int result = query_run(&query);
    return MIN(result, 0);
}

static int read_target(struct catalog *catalog, const char *sql, struct arguments arguments,
                       char out[PATH_MAX])
{
    struct query query = query_start(catalog, sql, arguments);
    bool found = query_next(&query);

    if (found)
        query_text(&query, 0, out, PATH_MAX);
    int result = query_end(&query);
    return result == 0 && !found ? -ENOENT : result;
}

int inode_get_target(struct catalog *catalog, uint64_t id, char out[PATH_MAX])
{
    int number = id_as_of(catalog, id), result = number < 0 ? number : -ENOENT;

    if (number > 0)
        result = read_target(catalog, "SELECT target FROM inode_history" SEEN_VERSION,
                             ARGS(id_inode(id), number), out);
    if (result == -ENOENT)
        result = read_target(catalog, "SELECT bytes FROM target WHERE inode = ?1",
                             ARGS(id_inode(id)), out);
    return result == -ENOENT ? -EUCLEAN : result;
}

int inode_next_version(struct catalog *catalog, struct inode_version *cursor)
{
    int64_t row[3];
    int result = catalog_next(catalog,
                              "SELECT died, born, id FROM inode_history"
                              " INDEXED BY inode_history_by_age"
                              " WHERE (died, born, id) > (?1, ?2, ?3) ORDER BY died, born, id",
                              ARGS(cursor->died, cursor->born, cursor->id), row);
    if (result == 0)
        *cursor = (struct inode_version){row[0], row[1], row[2]};
    return result;
}

int inode_next(struct catalog *catalog, uint64_t *id)
{
    int64_t found = 0;
    int result =
        catalog_next(catalog, "SELECT id FROM inode WHERE id > ?1 ORDER BY id", ARGS(*id), &found);
    if (result == 0)
        *id = found;
    return result;
}

int inode_disown(struct catalog *catalog, uint64_t id)
{
    int result = catalog_run(catalog, "UPDATE inode SET links = 0 WHERE id = ?1", ARGS(id));
    return MIN(result, 0);
}

int inode_restore(struct catalog *catalog, const struct inode_version *version)
{
    static const char *const STEPS[] = {
        "INSERT OR REPLACE INTO inode SELECT id, " COLUMNS " FROM inode_history"
        " WHERE id = ?1 AND died = ?2",
        ("INSERT OR REPLACE INTO target SELECT id, target FROM inode_history"
         " WHERE id = ?1 AND died = ?2 AND target IS NOT NULL"),
        "DELETE FROM inode_history WHERE id = ?1 AND died = ?2",
    };
    struct inode present;

    int found = get_live(catalog, version->id, &present), result = 0;
    if (found < 0 && found != -ENOENT)
        return found;
    catalog_count(catalog, COUNTER_INODES, found < 0);
    for (size_t i = 0; result >= 0 && i < LENGTH(STEPS); i++)
        result = catalog_run(catalog, STEPS[i], ARGS(version->id, version->died));
    if (result <= 0)
        return result < 0 ? result : -EUCLEAN;

    /* Linux never looks into a directory again once it has removed it, so this must seem another.
     */
    if (found == 0 && S_ISDIR(present.mode))
        result = catalog_run(catalog, "UPDATE inode SET generation = ?2 WHERE id = ?1",
                             ARGS(version->id, present.generation + (present.links == 0)));
    return MIN(result, 0);
}
