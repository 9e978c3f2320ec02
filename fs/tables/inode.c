#include "fs/tables/inode.h"

#include <time.h>

#define SCAN_BATCH 4096

const char INODE_SCHEMA[] =
    "CREATE TABLE inode (id INTEGER PRIMARY KEY, generation, mode, uid, gid, links, flags, code,"
    "                    size, mapped, parent, device,"
    "                    atime, atime_ns, mtime, mtime_ns, ctime, ctime_ns);"
    "CREATE INDEX inode_unfinished ON inode (id) WHERE links = 0 OR flags & 1;"
    "CREATE TABLE target (inode INTEGER PRIMARY KEY, bytes);";

#define INODE_ARGS(inode)                                                                 \
    ARGS((inode)->id, (inode)->generation, (inode)->mode, (inode)->uid, (inode)->gid,     \
         (inode)->links, (inode)->flags, (inode)->code, (inode)->size, (inode)->mapped,   \
         (inode)->parent, (inode)->device, (inode)->atime.tv_sec, (inode)->atime.tv_nsec, \
         (inode)->mtime.tv_sec, (inode)->mtime.tv_nsec, (inode)->ctime.tv_sec,            \
         (inode)->ctime.tv_nsec)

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

int inode_get(struct catalog *catalog, uint64_t id, struct inode *out)
{
    int64_t row[17];
    int result = catalog_get(catalog,
                             "SELECT generation, mode, uid, gid, links, flags, code, size, mapped,"
                             " parent, device, atime, atime_ns, mtime, mtime_ns, ctime, ctime_ns"
                             " FROM inode WHERE id = ?1",
                             ARGS(id), row);
    if (result < 0)
        return result;

    *out = (struct inode){.id = id,
                          .generation = row[0],
                          .mode = row[1],
                          .uid = row[2],
                          .gid = row[3],
                          .links = row[4],
                          .flags = row[5],
                          .code = row[6],
                          .size = row[7],
                          .mapped = row[8],
                          .parent = row[9],
                          .device = row[10],
                          .atime = time_from(&row[11]),
                          .mtime = time_from(&row[13]),
                          .ctime = time_from(&row[15])};
    return out->size > MAX_FILE_BYTES ? -EUCLEAN : 0;
}

int inode_insert(struct catalog *catalog, struct inode *inode)
{
    if (!inode->id)
        inode->id = catalog_count(catalog, COUNTER_NEXT_INODE, 1) + 1;
    catalog_count(catalog, COUNTER_INODES, 1);
    int result = catalog_run(catalog,
                             "INSERT INTO inode VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10,"
                             " ?11, ?12, ?13, ?14, ?15, ?16, ?17, ?18)",
                             INODE_ARGS(inode));
    return MIN(result, 0);
}

int inode_update(struct catalog *catalog, const struct inode *inode)
{
    int result = catalog_run(catalog,
                             "UPDATE inode SET generation = ?2, mode = ?3, uid = ?4, gid = ?5,"
                             " links = ?6, flags = ?7, code = ?8, size = ?9, mapped = ?10,"
                             " parent = ?11, device = ?12, atime = ?13, atime_ns = ?14,"
                             " mtime = ?15, mtime_ns = ?16, ctime = ?17, ctime_ns = ?18"
                             " WHERE id = ?1",
                             INODE_ARGS(inode));
    return MIN(result, 0);
}

int inode_delete(struct catalog *catalog, const struct inode *inode)
{
    int result = catalog_run(catalog, "DELETE FROM inode WHERE id = ?1", ARGS(inode->id));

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

int inode_get_target(struct catalog *catalog, uint64_t id, char out[PATH_MAX])
{
    struct query query =
        query_start(catalog, "SELECT bytes FROM target WHERE inode = ?1", ARGS(id));
    bool found = query_next(&query);

    if (found)
        query_text(&query, 0, out, PATH_MAX);
    int result = query_end(&query);
    return result == 0 && !found ? -EUCLEAN : result;
}
