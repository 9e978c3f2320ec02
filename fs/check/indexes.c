#include "fs/check/indexes.h"

#include <endian.h>

#include "backend/node/checksum.h"

/*
 * A B-tree, read in its own order. `layout` has a letter for each column: n for a number and b for
 * bytes. Rows must rise in the columns that `key` lists by number, of which only the last is bytes.
 */
struct scan {
    const char *sql, *layout, *key;
};

#define ENTRIES(order) "SELECT parent, cookie, name FROM entry " order, "nnb"
#define XATTRS(order) "SELECT rowid, inode, name FROM xattr " order, "nnb"
#define EXTENTS(order) "SELECT inode, start, stripe, position FROM extent " order, "nnnn"
#define COLUMNS(order) "SELECT stripe, position, node, slot FROM col " order, "nnnn"
#define UNFINISHED(how) "SELECT id FROM inode " how " WHERE links = 0 OR flags & 1", "n"
#define OPEN(how) "SELECT id FROM stripe " how " WHERE symbol_bytes = 0", "n"
#define SEALED(how) "SELECT id, code, live FROM stripe " how " WHERE symbol_bytes > 0", "nnn"

/* Every index, and every table without a rowid: SQLite checks the order of rowids only. */
static const struct pair {
    struct scan table, index;
    const char *rebuild;
} PAIRS[] = {
    {{ENTRIES("ORDER BY parent, cookie"), "01"},
     {ENTRIES("INDEXED BY entry_by_name"), "02"},
     "REINDEX entry_by_name"},
    {{XATTRS("NOT INDEXED"), "0"},
     {XATTRS("INDEXED BY xattr_by_name"), "12"},
     "REINDEX xattr_by_name"},
    {{EXTENTS("ORDER BY inode, start"), "01"},
     {EXTENTS("INDEXED BY extent_by_stripe"), "2301"},
     "REINDEX extent_by_stripe"},
    {{COLUMNS("ORDER BY stripe, position"), "01"},
     {COLUMNS("INDEXED BY col_by_slot"), "23"},
     "REINDEX col_by_slot"},
    {{COLUMNS("WHERE missing IS TRUE ORDER BY stripe, position"), "01"},
     {COLUMNS("INDEXED BY col_missing WHERE missing"), "2301"},
     "REINDEX col_missing"},
    {{UNFINISHED("NOT INDEXED"), "0"},
     {UNFINISHED("INDEXED BY inode_unfinished"), "0"},
     "REINDEX inode_unfinished"},
    {{OPEN("NOT INDEXED"), "0"}, {OPEN("INDEXED BY stripe_open"), "0"}, "REINDEX stripe_open"},
    {{SEALED("NOT INDEXED"), "0"},
     {SEALED("INDEXED BY stripe_by_live"), "120"},
     "REINDEX stripe_by_live"},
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
    if (array_reserve(out, length) < 0) {
        query->result = -ENOMEM;
        return;
    }
    memcpy(out->items + out->count, bytes, length);
    out->count += length;
}

static bool comes_before(const row_bytes *a, const row_bytes *b)
{
    int order = memcmp(a->items, b->items, MIN(a->count, b->count));
    return order ? order < 0 : a->count < b->count;
}

/* Adds each row's hash to `*sum`. -EUCLEAN if they are out of order. */
static int sum_rows(struct catalog *catalog, const struct scan *scan, uint64_t seed, uint64_t *sum)
{
    struct query query = query_start(catalog, scan->sql, NO_ARGS);
    row_bytes row = {0}, keys[2] = {0};

    for (uint64_t count = 0; query_next(&query); count++) {
        row_bytes *key = &keys[count % 2], *previous = &keys[(count + 1) % 2];
        row.count = key->count = 0;
        for (int column = 0; scan->layout[column]; column++)
            append_column(&query, scan, column, &row);
        for (const char *column = scan->key; *column; column++)
            append_column(&query, scan, *column - '0', key);

        if (query.result == 0 && count && !comes_before(previous, key))
            query.result = -EUCLEAN;
        if (query.result == 0)
            *sum += checksum(row.items, row.count, seed);
    }
    free(row.items);
    free(keys[0].items);
    free(keys[1].items);
    return query_end(&query);
}

/* -EUCLEAN if either is out of order, or if they differ. */
static int compare(struct catalog *catalog, const struct pair *pair)
{
    uint64_t seed = random_id(), of_table = 0, of_index = 0;

    int result = sum_rows(catalog, &pair->table, seed, &of_table);
    if (result < 0 || !pair->index.sql)
        return result;
    result = sum_rows(catalog, &pair->index, seed, &of_index);
    return result == 0 && of_table != of_index ? -EUCLEAN : result;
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

    for (const struct pair *pair = PAIRS; result == 0 && pair < PAIRS + LENGTH(PAIRS); pair++) {
        if ((result = compare(catalog, pair)) != -EUCLEAN)
            continue;
        ++*found;
        if (pair->rebuild && (result = catalog_script(catalog, pair->rebuild)) == 0)
            result = compare(catalog, pair);
    }
    return result;
}

int indexes_enforce(struct catalog *catalog, uint64_t *found)
{
    int result = catalog_begin(catalog);
    return catalog_end(catalog, result < 0 ? result : enforce(catalog, found));
}
