#include "backend/catalog/catalog.h"

#include <stdio.h>

#include "backend/catalog/vfs.h"
#include "base/turnstile.h"

/* Without spilling, the pages change only while a transaction ends. */
static const char SETTINGS[] = "PRAGMA locking_mode = EXCLUSIVE;"
                               "PRAGMA journal_mode = MEMORY;"
                               "PRAGMA synchronous = OFF;"
                               "PRAGMA temp_store = MEMORY;"
                               "PRAGMA cache_size = -16384;"
                               "PRAGMA cache_spill = OFF;"
                               "PRAGMA secure_delete = OFF;"
                               "PRAGMA cell_size_check = ON;";

static const char FORMAT[] = "PRAGMA page_size = 4096; PRAGMA auto_vacuum = INCREMENTAL;";

#define SQLITE_CACHE_KIB 16384 /* as in SETTINGS */
#define NO_LIMIT UINT32_MAX
#define STEPS_BETWEEN_ASKING 100000

struct catalog {
    struct pages *pages;
    struct turnstile turnstile;
    struct vfs vfs;
    sqlite3 *database;
    struct table statements;

    struct counters pending; /* the new values of the counters in `touched` */
    uint64_t touched;
    uint32_t most_pages; /* for this transaction */
    atomic_uint_least64_t settled[COUNTERS];
    atomic_uint_least64_t version;
    atomic_bool broken;
    bool spilling;
};

static bool has_missed(const struct catalog *catalog)
{
    return catalog->vfs.attempt && catalog->vfs.attempt->missed;
}

static int translate(struct catalog *catalog, int code)
{
    if (has_missed(catalog))
        return MISSED;

    switch (code & 0xff) {
    case SQLITE_OK:
    case SQLITE_ROW:
    case SQLITE_DONE:
        return 0;
    case SQLITE_NOMEM:
        return -ENOMEM;
    case SQLITE_CANTOPEN:
        return catalog->spilling ? -ENOSPC : -EUCLEAN;
    case SQLITE_IOERR:
        if (catalog->spilling && code != SQLITE_IOERR_NOMEM && !catalog->vfs.error)
            return -ENOSPC;
        return code == SQLITE_IOERR_NOMEM || catalog->vfs.error == -ENOMEM ? -ENOMEM : -EIO;
    case SQLITE_INTERRUPT:
        return -EINTR;
    case SQLITE_FULL:
        return -ENOSPC;
    default:
        return -EUCLEAN;
    }
}

int catalog_script(struct catalog *catalog, const char *sql)
{
    assert_held(LOCK_CATALOG);
    return translate(catalog, sqlite3_exec(catalog->database, sql, NULL, NULL, NULL));
}

int catalog_allow_spilling(struct catalog *catalog, bool allowed)
{
    /* A temporary file would have rows of an encrypted catalog in the clear. */
    allowed &= !pages_reserved_bytes(catalog->pages);
    catalog->spilling = allowed;
    return catalog_script(catalog,
                          allowed ? "PRAGMA temp_store = FILE" : "PRAGMA temp_store = MEMORY");
}

void catalog_heed(struct catalog *catalog, int (*should_stop)(void *context), void *context)
{
    sqlite3_progress_handler(catalog->database, STEPS_BETWEEN_ASKING, should_stop, context);
}

static int format_database(struct catalog *catalog)
{
    int reserved = pages_reserved_bytes(catalog->pages);

    if (reserved)
        sqlite3_file_control(catalog->database, "main", SQLITE_FCNTL_RESERVE_BYTES, &reserved);
    return catalog_script(catalog, FORMAT);
}

static int connect_database(struct catalog *catalog)
{
    int flags = SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_NOMUTEX;
    bool empty = pages_count(catalog->pages) == 0;
    int result = translate(
        catalog, sqlite3_open_v2("catalog", &catalog->database, flags, catalog->vfs.name));
    if (result < 0)
        return result;

    /* A pool may come from anywhere, so its schema gets to run nothing. */
    sqlite3_extended_result_codes(catalog->database, true);
    sqlite3_db_config(catalog->database, SQLITE_DBCONFIG_DEFENSIVE, 1, NULL);
    sqlite3_db_config(catalog->database, SQLITE_DBCONFIG_TRUSTED_SCHEMA, 0, NULL);
    sqlite3_db_config(catalog->database, SQLITE_DBCONFIG_ENABLE_TRIGGER, 0, NULL);
    sqlite3_db_config(catalog->database, SQLITE_DBCONFIG_ENABLE_VIEW, 0, NULL);

    catalog_lock(catalog);
    result = catalog_script(catalog, SETTINGS);
    if (result == 0 && empty)
        result = format_database(catalog);
    catalog_unlock(catalog);
    return result;
}

int catalog_open(struct pages *pages, struct catalog **out)
{
    struct catalog *catalog = calloc(1, sizeof *catalog);
    if (!catalog)
        return -ENOMEM;
    catalog->pages = pages;
    turnstile_init(&catalog->turnstile);
    for (int i = 0; i < COUNTERS; i++)
        catalog->settled[i] = pages_counters(pages)->values[i];

    int result = vfs_register(&catalog->vfs, pages);
    if (result == 0)
        result = connect_database(catalog);
    if (result < 0)
        catalog_close(catalog);
    else
        *out = catalog;
    return result;
}

void catalog_close(struct catalog *catalog)
{
    if (!catalog)
        return;
    for (size_t i = 0; i < catalog->statements.capacity; i++)
        sqlite3_finalize(catalog->statements.entries[i].value);
    table_clear(&catalog->statements);
    sqlite3_close(catalog->database);
    vfs_unregister(&catalog->vfs);
    free(catalog);
}

int catalog_limit_cache(struct catalog *catalog, uint64_t bytes)
{
    uint64_t of_sqlite = clamp(bytes / 4, BLOCK_BYTES, SQLITE_CACHE_KIB * KIB);
    char sql[48];

    snprintf(sql, sizeof sql, "PRAGMA cache_size = -%ju", (uintmax_t)(of_sqlite / KIB));
    pages_limit_cache(catalog->pages, excess(bytes, of_sqlite));
    return CATALOG_LOCKED(catalog, catalog_script(catalog, sql));
}

uint64_t catalog_version(const struct catalog *catalog)
{
    return catalog->version;
}

bool catalog_is_broken(const struct catalog *catalog)
{
    return catalog->broken;
}

uint64_t catalog_peek(const struct catalog *catalog, enum counter counter)
{
    return catalog->settled[counter];
}

uint32_t catalog_used_pages(const struct catalog *catalog)
{
    return excess(pages_count(catalog->pages), catalog->vfs.free_pages);
}

void catalog_lock(struct catalog *catalog)
{
    catalog_lock_until(catalog, NEVER);
}

bool catalog_lock_until(struct catalog *catalog, uint64_t deadline)
{
    return turnstile_lock(&catalog->turnstile, pages_lock(catalog->pages), deadline);
}

void catalog_unlock(struct catalog *catalog)
{
    lock_release(pages_lock(catalog->pages));
}

bool catalog_enter(struct catalog *catalog, struct attempt *attempt)
{
    if ((attempt->missed && !attempt_resume(attempt)) ||
        !catalog_lock_until(catalog, attempt->deadline)) {
        attempt_end(attempt);
        return false;
    }
    catalog->vfs.attempt = attempt;
    return true;
}

bool catalog_leave(struct catalog *catalog, struct attempt *attempt)
{
    catalog->vfs.attempt = NULL;
    catalog_unlock(catalog);
    if (attempt->missed)
        return false;
    attempt_end(attempt);
    return true;
}

unsigned catalog_misses(const struct catalog *catalog)
{
    return catalog->vfs.attempt ? catalog->vfs.attempt->loads.count : 0;
}

int catalog_start(struct catalog *catalog)
{
    catalog->touched = 0;
    catalog->most_pages = NO_LIMIT;
    int result = catalog_run(catalog, "BEGIN", NO_ARGS);
    return MIN(result, 0);
}

int catalog_begin(struct catalog *catalog)
{
    catalog_lock(catalog);
    return catalog_start(catalog);
}

void catalog_limit(struct catalog *catalog, uint32_t most)
{
    catalog->most_pages = most;
}

static int check_limit(struct catalog *catalog)
{
    int64_t pages = 0, unused = 0;

    if (catalog->most_pages == NO_LIMIT ||
        sqlite3_txn_state(catalog->database, NULL) != SQLITE_TXN_WRITE)
        return 0;
    int result = catalog_get(catalog, "PRAGMA page_count", NO_ARGS, &pages);
    if (result == 0)
        result = catalog_get(catalog, "PRAGMA freelist_count", NO_ARGS, &unused);
    if (result < 0)
        return result;
    return pages - unused > MAX(catalog->most_pages, catalog_used_pages(catalog)) ? -ENOSPC : 0;
}

static void keep_counters(struct catalog *catalog)
{
    for (uint64_t left = catalog->touched; left; left &= left - 1) {
        int i = __builtin_ctzll(left);
        catalog->settled[i] = pages_counters(catalog->pages)->values[i] =
            catalog->pending.values[i];
    }
}

static int keep(struct catalog *catalog)
{
    /* SQLite rolls back by itself after some errors, which the caller may have passed over. */
    if (sqlite3_get_autocommit(catalog->database))
        return -EIO;
    int result = check_limit(catalog);
    if (result < 0)
        return result;

    bool changed =
        catalog->touched || sqlite3_txn_state(catalog->database, NULL) == SQLITE_TXN_WRITE;
    uint64_t writes = catalog->vfs.writes;
    result = catalog_run(catalog, "COMMIT", NO_ARGS);
    if (result < 0) {
        if (catalog->vfs.writes != writes)
            catalog->broken = true;
        return result;
    }
    keep_counters(catalog);
    catalog->version += changed;
    return 0;
}

static void undo(struct catalog *catalog)
{
    struct attempt *attempt = catalog->vfs.attempt;

    /* One that has missed would refuse the statement. */
    catalog->vfs.attempt = NULL;
    for (int tries = 0; tries < 3 && !sqlite3_get_autocommit(catalog->database); tries++)
        catalog_run(catalog, "ROLLBACK", NO_ARGS);
    if (!sqlite3_get_autocommit(catalog->database))
        catalog->broken = true;
    catalog->vfs.attempt = attempt;
}

int catalog_settle(struct catalog *catalog, int result)
{
    if (has_missed(catalog))
        result = MISSED;
    if (result < 0) {
        undo(catalog);
        return result;
    }

    /* From here on, running the step again could make its change twice. */
    if (catalog->vfs.attempt)
        catalog->vfs.attempt->patient = true;
    int outcome = keep(catalog);
    if (outcome < 0)
        undo(catalog);
    return outcome < 0 ? outcome : result;
}

void catalog_set(struct catalog *catalog, enum counter counter, uint64_t value)
{
    assert_held(LOCK_CATALOG);
    catalog->pending.values[counter] = value;
    catalog->touched |= UINT64_C(1) << counter;
}

uint64_t catalog_count(struct catalog *catalog, enum counter counter, int64_t change)
{
    uint64_t before = catalog->touched >> counter & 1 ? catalog->pending.values[counter]
                                                      : catalog->settled[counter];
    catalog_set(catalog, counter, before + (uint64_t)change);
    return before;
}

static int prepare(struct catalog *catalog, const char *sql, sqlite3_stmt **out)
{
    struct table_entry *entry = table_insert(&catalog->statements, (uintptr_t)sql);
    if (!entry)
        return -ENOMEM;

    int code = SQLITE_OK;
    *out = entry->value;
    if (!*out)
        code = sqlite3_prepare_v3(catalog->database, sql, -1, SQLITE_PREPARE_PERSISTENT, out, NULL);
    entry->value = *out;
    return translate(catalog, code);
}

struct query query_start(struct catalog *catalog, const char *sql, struct arguments arguments)
{
    struct query query = {.catalog = catalog};

    assert_held(LOCK_CATALOG);
    query.result = catalog->broken ? -EIO : prepare(catalog, sql, &query.statement);

    /* A change outside a transaction would be kept whatever became of its operation. */
    if (query.result == 0 && !sqlite3_stmt_readonly(query.statement) &&
        sqlite3_get_autocommit(catalog->database))
        query.result = -EIO;
    for (int i = 0; query.result == 0 && i < arguments.count; i++)
        query.result =
            translate(catalog, sqlite3_bind_int64(query.statement, i + 1, arguments.values[i]));
    return query;
}

void query_bind(struct query *query, int parameter, const void *bytes, size_t length)
{
    if (query->result == 0)
        query->result = translate(query->catalog,
                                  sqlite3_bind_blob64(query->statement, parameter,
                                                      length ? bytes : "", length, SQLITE_STATIC));
}

bool query_next(struct query *query)
{
    if (query->result < 0)
        return false;

    int code = sqlite3_step(query->statement);
    query->result = translate(query->catalog, code);
    return code == SQLITE_ROW && query->result == 0;
}

bool query_next_after(struct query *query, struct arguments cursor)
{
    if (!query_next(query))
        return false;

    int i = 0;
    while (i + 1 < cursor.count && query_number(query, i) == cursor.values[i])
        i++;
    if (query_number(query, i) <= cursor.values[i])
        query->result = -EUCLEAN;
    return query->result == 0;
}

int64_t query_number(const struct query *query, int column)
{
    return sqlite3_column_int64(query->statement, column);
}

const void *query_bytes(struct query *query, int column, size_t *length)
{
    const void *bytes = sqlite3_column_blob(query->statement, column);

    if (!bytes && sqlite3_errcode(query->catalog->database) == SQLITE_NOMEM)
        query->result = -ENOMEM;
    *length = bytes ? sqlite3_column_bytes(query->statement, column) : 0;
    return bytes ? bytes : "";
}

void query_text(struct query *query, int column, char *out, size_t size)
{
    size_t length;
    const void *bytes = query_bytes(query, column, &length);

    if (length >= size || memchr(bytes, '\0', length)) {
        query->result = -EUCLEAN;
        length = 0;
    }
    memcpy(out, bytes, length);
    out[length] = '\0';
}

int query_end(struct query *query)
{
    int code = sqlite3_reset(query->statement);
    return query->result < 0 ? query->result : translate(query->catalog, code);
}

int query_run(struct query *query)
{
    while (query_next(query))
        ;
    int result = query_end(query);
    return result < 0 ? result : sqlite3_changes(query->catalog->database);
}

int catalog_run(struct catalog *catalog, const char *sql, struct arguments arguments)
{
    struct query query = query_start(catalog, sql, arguments);
    return query_run(&query);
}

static int take_row(struct query *query, bool found, int64_t *out)
{
    for (int i = 0; found && out && i < sqlite3_column_count(query->statement); i++)
        out[i] = query_number(query, i);
    int result = query_end(query);
    return result == 0 && !found ? -ENOENT : result;
}

int catalog_get(struct catalog *catalog, const char *sql, struct arguments arguments, int64_t *out)
{
    struct query query = query_start(catalog, sql, arguments);
    return take_row(&query, query_next(&query), out);
}

int catalog_next(struct catalog *catalog, const char *sql, struct arguments cursor, int64_t *out)
{
    struct query query = query_start(catalog, sql, cursor);
    return take_row(&query, query_next_after(&query, cursor), out);
}

int catalog_any(struct catalog *catalog, const char *sql, struct arguments arguments)
{
    int result = catalog_get(catalog, sql, arguments, NULL);
    return result == -ENOENT ? 0 : result < 0 ? result : 1;
}

int catalog_list(struct catalog *catalog, const char *sql, struct arguments arguments,
                 number_list *out)
{
    struct query query = query_start(catalog, sql, arguments);

    while (query_next(&query))
        for (int i = 0; query.result == 0 && i < sqlite3_column_count(query.statement); i++)
            query.result = array_push(out, query_number(&query, i));
    return query_end(&query);
}

/* Few pages at a time, since SQLite searches the whole free list for each. */
static int shrink(struct catalog *catalog, uint32_t least)
{
    int64_t unused = 0;
    int result = catalog_get(catalog, "PRAGMA freelist_count", NO_ARGS, &unused);
    if (result < 0 || unused < MAX(least, 1))
        return result;

    result = catalog_run(catalog, "PRAGMA incremental_vacuum(32)", NO_ARGS);
    return result < 0 ? result : 1;
}

int catalog_shrink(struct catalog *catalog, uint32_t least)
{
    return CATALOG_CHANGE(catalog, shrink(catalog, least));
}
