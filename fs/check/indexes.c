#include "fs/check/indexes.h"

#include <endian.h>

#include "backend/node/checksum.h"
#include "backend/stripe/frame_rows.h"

#define TURN_ROWS 256

/*
 * A B-tree, read in its own order. `layout` has a letter for each column: n for a number and b for
 * bytes. Rows must rise in the columns that `key` lists by number.
 */
struct scan {
    const char *sql, *layout, *key;
};

#define ENTRIES(order) "SELECT parent, cookie, name FROM entry " order, "nnb"
#define XATTRS(order) "SELECT rowid, inode, name FROM xattr " order, "nnb"
#define EXTENTS(order) "SELECT inode, start, stripe, position FROM extent " order, "nnnn"
#define OLD_EXTENTS(columns, order) \
    "SELECT died, born, inode, start" columns " FROM extent_history " order
#define OLD_INODES(order) "SELECT id, died, born FROM inode_history " order, "nnn"
#define OLD_ENTRIES(column, order) \
    "SELECT parent, cookie, died, " column " FROM entry_history " order
#define OLD_XATTRS(columns, order) "SELECT rowid, died, " columns " FROM xattr_history " order
#define SNAPSHOTS(column, order) "SELECT number, " column " FROM snapshot " order
#define BY_OLD_ENTRY "ORDER BY parent, cookie, died"
#define COLUMNS(order) "SELECT stripe, position, node, slot FROM col " order, "nnnn"
#define UNFINISHED(how) "SELECT id FROM inode " how " WHERE links = 0 OR flags & 1", "n"
#define OPEN(how) "SELECT id FROM stripe " how " WHERE symbol_bytes = 0", "n"
#define FRAMED(how) "SELECT stripe, code, estimate FROM framed " how, "nnn"
#define SEALED(how) "SELECT id, code, live FROM stripe " how " WHERE symbol_bytes > 0", "nnn"

/* Every index, and every table without a rowid: SQLite checks the order of rowids only. */
static const struct pair {
    struct scan table, index;
    const char *rebuild;
    uint64_t feature; /* if not 0, only a pool with this write feature has the table */
    bool of_frames;   /* only a pool that compresses has it */
} PAIRS[] = {
    {{ENTRIES("ORDER BY parent, cookie"), "01"},
     {ENTRIES("INDEXED BY entry_by_name"), "02"},
     .rebuild = "REINDEX entry_by_name"},
    {{XATTRS("NOT INDEXED"), "0"},
     {XATTRS("INDEXED BY xattr_by_name"), "12"},
     .rebuild = "REINDEX xattr_by_name"},
    {{EXTENTS("ORDER BY inode, start"), "01"},
     {EXTENTS("INDEXED BY extent_by_stripe"), "2301"},
     .rebuild = "REINDEX extent_by_stripe"},
    {{OLD_EXTENTS("", "ORDER BY died, born, inode, start"), "nnnn", "0123"},
     {OLD_EXTENTS("", "INDEXED BY extent_history_by_file"), "nnnn", "2301"},
     .rebuild = "REINDEX extent_history_by_file",
     .feature = WRITE_FEATURE_BIRTHS},
    {{OLD_EXTENTS(", stripe, position", "ORDER BY died, born, inode, start"), "nnnnnn", "0123"},
     {OLD_EXTENTS(", stripe, position", "INDEXED BY extent_history_by_stripe"), "nnnnnn", "450123"},
     .rebuild = "REINDEX extent_history_by_stripe",
     .feature = WRITE_FEATURE_BIRTHS},
    {.table = {"SELECT stripe, position FROM share ORDER BY stripe, position", "nn", "01"},
     .feature = WRITE_FEATURE_SHARING},
    {{OLD_INODES("ORDER BY id, died"), "01"},
     {OLD_INODES("INDEXED BY inode_history_by_age"), "120"},
     .rebuild = "REINDEX inode_history_by_age",
     .feature = WRITE_FEATURE_SNAPSHOTS},
    {{OLD_ENTRIES("born", BY_OLD_ENTRY), "nnnn", "012"},
     {OLD_ENTRIES("born", "INDEXED BY entry_history_by_age"), "nnnn", "2301"},
     .rebuild = "REINDEX entry_history_by_age",
     .feature = WRITE_FEATURE_SNAPSHOTS},
    {{OLD_ENTRIES("inode", BY_OLD_ENTRY), "nnnn", "012"},
     {OLD_ENTRIES("inode", "INDEXED BY entry_history_by_inode"), "nnnn", "3201"},
     .rebuild = "REINDEX entry_history_by_inode",
     .feature = WRITE_FEATURE_SNAPSHOTS},
    {{OLD_ENTRIES("name", BY_OLD_ENTRY), "nnnb", "012"},
     {OLD_ENTRIES("name", "INDEXED BY entry_history_by_name"), "nnnb", "0321"},
     .rebuild = "REINDEX entry_history_by_name",
     .feature = WRITE_FEATURE_SNAPSHOTS},
    {{OLD_XATTRS("born", "NOT INDEXED"), "nnn", "0"},
     {OLD_XATTRS("born", "INDEXED BY xattr_history_by_age"), "nnn", "120"},
     .rebuild = "REINDEX xattr_history_by_age",
     .feature = WRITE_FEATURE_SNAPSHOTS},
    {{OLD_XATTRS("inode, name", "NOT INDEXED"), "nnnb", "0"},
     {OLD_XATTRS("inode, name", "INDEXED BY xattr_history_by_name"), "nnnb", "231"},
     .rebuild = "REINDEX xattr_history_by_name",
     .feature = WRITE_FEATURE_SNAPSHOTS},
    {{SNAPSHOTS("name", "NOT INDEXED"), "nb", "0"},
     {SNAPSHOTS("name", "INDEXED BY snapshot_by_name"), "nb", "1"},
     .rebuild = "REINDEX snapshot_by_name",
     .feature = WRITE_FEATURE_SNAPSHOTS},
    {{SNAPSHOTS("last_inode", "NOT INDEXED"), "nn", "0"},
     {SNAPSHOTS("last_inode", "INDEXED BY snapshot_by_inode"), "nn", "10"},
     .rebuild = "REINDEX snapshot_by_inode",
     .feature = WRITE_FEATURE_SNAPSHOTS},
    {{SNAPSHOTS("last_cookie", "NOT INDEXED"), "nn", "0"},
     {SNAPSHOTS("last_cookie", "INDEXED BY snapshot_by_cookie"), "nn", "10"},
     .rebuild = "REINDEX snapshot_by_cookie",
     .feature = WRITE_FEATURE_SNAPSHOTS},
    {{COLUMNS("ORDER BY stripe, position"), "01"},
     {COLUMNS("INDEXED BY col_by_slot"), "23"},
     .rebuild = "REINDEX col_by_slot"},
    {{COLUMNS("WHERE missing IS TRUE ORDER BY stripe, position"), "01"},
     {COLUMNS("INDEXED BY col_missing WHERE missing"), "2301"},
     .rebuild = "REINDEX col_missing"},
    {{UNFINISHED("NOT INDEXED"), "0"},
     {UNFINISHED("INDEXED BY inode_unfinished"), "0"},
     .rebuild = "REINDEX inode_unfinished"},
    {{OPEN("NOT INDEXED"), "0"},
     {OPEN("INDEXED BY stripe_open"), "0"},
     .rebuild = "REINDEX stripe_open"},
    {{SEALED("NOT INDEXED"), "0"},
     {SEALED("INDEXED BY stripe_by_live"), "120"},
     .rebuild = "REINDEX stripe_by_live"},
    {.table = {"SELECT stripe, position FROM frame ORDER BY stripe, position", "nn", "01"},
     .of_frames = true},
    {{FRAMED("NOT INDEXED"), "0"},
     {FRAMED("INDEXED BY framed_by_estimate"), "120"},
     .rebuild = "REINDEX framed_by_estimate",
     .of_frames = true},
    {.table = {"SELECT node, word FROM slotmap ORDER BY node, word", "nn", "01"}},
    {.table = {"SELECT stripe, position FROM damage ORDER BY stripe, position", "nn", "01"}},
};

/* Columns one after another, such that memcmp() orders them as SQLite does. */
typedef ARRAY(uint8_t) row_bytes;

static void append_column(struct query *query, const struct scan *scan, int column, row_bytes *out)
{
    uint64_t number;
    size_t length = sizeof number;
    const void *bytes = &number;

    if (scan->layout[column] == 'b')
        bytes = query_bytes(query, column, &length);
    else
        number = htobe64((uint64_t)query_number(query, column) ^ UINT64_C(1) << 63);
    if (array_reserve(out, length + 1) < 0) {
        query->result = -ENOMEM;
        return;
    }
    memcpy(out->items + out->count, bytes, length);
    out->count += length;

    /* No name has a zero in it, so this puts one before any that it is the start of. */
    if (scan->layout[column] == 'b')
        out->items[out->count++] = 0;
}

static bool comes_before(const row_bytes *a, const row_bytes *b)
{
    int order = memcmp(a->items, b->items, MIN(a->count, b->count));
    return order ? order < 0 : a->count < b->count;
}

/* A scan under way. Its query fails with -EUCLEAN if the rows are out of order. */
struct reading {
    const struct scan *scan;
    struct query query;
    bool ended;
    uint64_t rows, sum;
    row_bytes row, keys[2];
};

static void read_row(struct reading *reading, uint64_t seed)
{
    const struct scan *scan = reading->scan;
    struct query *query = &reading->query;
    row_bytes *row = &reading->row, *key = &reading->keys[reading->rows % 2];

    reading->ended = !query_next(query);
    if (reading->ended)
        return;
    row->count = key->count = 0;
    for (int column = 0; scan->layout[column]; column++)
        append_column(query, scan, column, row);
    for (const char *column = scan->key; *column; column++)
        append_column(query, scan, *column - '0', key);
    if (query->result < 0)
        return;

    if (reading->rows++ && !comes_before(&reading->keys[reading->rows % 2], key))
        query->result = -EUCLEAN;
    reading->sum += checksum(row->items, row->count, seed);
}

static struct reading start_reading(struct catalog *catalog, const struct scan *scan)
{
    if (!scan->sql)
        return (struct reading){.scan = scan, .ended = true};
    return (struct reading){.scan = scan, .query = query_start(catalog, scan->sql, NO_ARGS)};
}

static int end_reading(struct reading *reading)
{
    free(reading->row.items);
    free(reading->keys[0].items);
    free(reading->keys[1].items);
    return reading->scan->sql ? query_end(&reading->query) : 0;
}

/*
 * A pair's verdict is -EUCLEAN if either is out of order, or if they differ. All are read in step:
 * B-trees that grew together have their pages mixed, and one pass over the disk then serves them
 * all.
 */
static void compare(struct catalog *catalog, const struct pair *pairs, size_t count, int *verdicts)
{
    struct reading readings[2 * LENGTH(PAIRS)];
    uint64_t seed = random_id();

    for (size_t i = 0; i < 2 * count; i++) {
        static const struct scan ABSENT = {0};
        const struct pair *pair = &pairs[i / 2];
        bool absent = pair->feature & ~catalog_peek(catalog, COUNTER_WRITE_FEATURES) ||
                      (pair->of_frames && !frames_exist(catalog));
        readings[i] = start_reading(catalog, absent  ? &ABSENT
                                             : i % 2 ? &pair->index
                                                     : &pair->table);
    }
    for (bool more = true; more;) {
        more = false;
        for (struct reading *reading = readings; reading < readings + 2 * count; reading++) {
            for (unsigned i = 0; i < TURN_ROWS && !reading->ended; i++)
                read_row(reading, seed);
            more |= !reading->ended;
        }
    }
    for (size_t i = 0; i < count; i++) {
        struct reading *table = &readings[2 * i], *index = table + 1;
        int of_table = end_reading(table), of_index = end_reading(index);
        verdicts[i] = of_table < 0 ? of_table : of_index;
        if (verdicts[i] == 0 && index->scan->sql && table->sum != index->sum)
            verdicts[i] = -EUCLEAN;
    }
}

static int check_pages(struct catalog *catalog)
{
    int result =
        catalog_any(catalog, "SELECT 1 FROM pragma_quick_check WHERE quick_check <> 'ok'", NO_ARGS);
    return result > 0 ? -EUCLEAN : result;
}

static int enforce(struct catalog *catalog, uint64_t *found)
{
    int result = check_pages(catalog);
    if (result == -EUCLEAN) {
        ++*found;
        result = catalog_script(catalog, "REINDEX");
        result = result < 0 ? result : check_pages(catalog);
    }
    if (result < 0)
        return result;

    int verdicts[LENGTH(PAIRS)];
    compare(catalog, PAIRS, LENGTH(PAIRS), verdicts);
    for (size_t i = 0; result == 0 && i < LENGTH(PAIRS); i++) {
        result = verdicts[i];
        *found += result == -EUCLEAN;
        if (result == -EUCLEAN && PAIRS[i].rebuild &&
            (result = catalog_script(catalog, PAIRS[i].rebuild)) == 0)
            compare(catalog, &PAIRS[i], 1, &result);
    }
    return result;
}

int indexes_enforce(struct catalog *catalog, uint64_t *found)
{
    int result = catalog_begin(catalog);
    return catalog_end(catalog, result < 0 ? result : enforce(catalog, found));
}
