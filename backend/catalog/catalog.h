/*
 * The catalog: an SQLite database on the pool's own pages, behind one lock.
 *
 * Each operation is one transaction, which is all or nothing but not yet durable. A commit of the
 * pool takes the lock between two transactions, and so never falls inside an operation.
 *
 * Everything below catalog_unlock() needs the lock. A statement is prepared once and remembered by
 * the address of its text, so SQL must be a string constant, and one query may not run twice at
 * once. What a query returns comes from disk, and is checked before it is used as a size or index.
 */
#pragma once

#include "backend/catalog/pages.h"
#include "base/clock.h"

struct catalog;

/* Borrows the pages. */
int catalog_open(struct pages *pages, struct catalog **out);
void catalog_close(struct catalog *catalog);

/* Has the caches of unchanged pages take no more than about this much. Takes the lock. */
int catalog_limit_cache(struct catalog *catalog, uint64_t bytes);

/* Counts the transactions that changed something. Needs no lock. */
uint64_t catalog_version(const struct catalog *catalog);

/* Whether a transaction was left half written, so that nothing more may be committed. */
bool catalog_is_broken(const struct catalog *catalog);

/* A counter as of the last transaction. Needs no lock. */
uint64_t catalog_peek(const struct catalog *catalog, enum counter counter);

/* The pages that hold something, as of the last transaction. Needs no lock. */
uint32_t catalog_used_pages(const struct catalog *catalog);

/*
 * Evaluates `step` with the lock held, and gives its result. If the step needs a page that is not
 * in memory, its queries fail with MISSED and its transaction is undone. The page is then read
 * without the lock, and `step` is evaluated again from the start.
 *
 * So a step must be fit to run twice. It starts from inputs that it has not changed, or from a
 * cursor that it keeps true. It empties the lists that it fills, and gives up what it took if it
 * fails. Anything else that lasts comes after its last query, or after catalog_settle() has kept
 * its transaction, from when on it is never repeated.
 */
#define CATALOG_LOCKED(catalog, step) CATALOG_LOCKED_UNTIL(catalog, NEVER, step)

/* The same, but gives -ETIMEDOUT if it still waits for the lock or a page at that time. */
#define CATALOG_LOCKED_UNTIL(catalog, until, step)       \
    ({                                                   \
        struct attempt attempt_ = {.deadline = (until)}; \
        __typeof__(step) outcome_;                       \
        do {                                             \
            if (!catalog_enter(catalog, &attempt_)) {    \
                outcome_ = -ETIMEDOUT;                   \
                break;                                   \
            }                                            \
            outcome_ = (step);                           \
        } while (!catalog_leave(catalog, &attempt_));    \
        outcome_;                                        \
    })

/* The same in a transaction, which is kept unless the step gives a negative int. */
#define CATALOG_CHANGE(catalog, step) CATALOG_LOCKED(catalog, CATALOG_TRANSACTION(catalog, step))

/* That transaction alone, for a step that has more to do under the lock once it is kept. */
#define CATALOG_TRANSACTION(catalog, step) catalog_settle(catalog, catalog_start(catalog) ?: (step))

/* For those macros. The first is false at the deadline, and the second if the step missed. */
bool catalog_enter(struct catalog *catalog, struct attempt *attempt);
bool catalog_leave(struct catalog *catalog, struct attempt *attempt);

/* A query under these waits for a cold page with the lock held, and everybody waits with it. */
void catalog_lock(struct catalog *catalog);
bool catalog_lock_until(struct catalog *catalog, uint64_t deadline);
void catalog_unlock(struct catalog *catalog);

/* How often the current step has missed. One that chooses how much to do should then do less. */
unsigned catalog_misses(const struct catalog *catalog);

/* Starts a transaction. Even if that fails, catalog_settle() may follow. */
int catalog_start(struct catalog *catalog);

/* catalog_lock(), then catalog_start(). */
int catalog_begin(struct catalog *catalog);

/* Has this transaction fail with -ENOSPC, if it takes more pages and so ends with over `most`. */
void catalog_limit(struct catalog *catalog, uint32_t most);

/* Keeps the changes if `result` is not negative, and undoes them if it is. Returns the outcome. */
int catalog_settle(struct catalog *catalog, int result);

/* catalog_settle(), then catalog_unlock(). */
static inline int catalog_end(struct catalog *catalog, int result)
{
    int outcome = catalog_settle(catalog, result);
    catalog_unlock(catalog);
    return result < 0 ? result : outcome;
}

/* Within a transaction. The first returns the value before the change. */
uint64_t catalog_count(struct catalog *catalog, enum counter counter, int64_t change);
void catalog_set(struct catalog *catalog, enum counter counter, uint64_t value);

/* The integers for ?1, ?2, and so on. */
struct arguments {
    const int64_t *values;
    int count;
};

#define ARGS(...)                                                                          \
    (struct arguments)                                                                     \
    {                                                                                      \
        (const int64_t[]){__VA_ARGS__}, sizeof((int64_t[]){__VA_ARGS__}) / sizeof(int64_t) \
    }
#define NO_ARGS ((struct arguments){0})

/* Runs a statement. Returns how many rows it changed. */
int catalog_run(struct catalog *catalog, const char *sql, struct arguments arguments);

/* Fills `out` with the integers of the first row. -ENOENT if there is none. */
int catalog_get(struct catalog *catalog, const char *sql, struct arguments arguments, int64_t *out);

/*
 * The same for one step of a walk, whose row starts with a key that comes after `cursor`. A damaged
 * B-tree can give one that does not, and the walk would never end. That is -EUCLEAN.
 */
int catalog_next(struct catalog *catalog, const char *sql, struct arguments cursor, int64_t *out);

/* 1 if the query has a row, and 0 if not. */
int catalog_any(struct catalog *catalog, const char *sql, struct arguments arguments);

typedef ARRAY(int64_t) number_list;

/* Appends the integers of all rows. */
int catalog_list(struct catalog *catalog, const char *sql, struct arguments arguments,
                 number_list *out);

/*
 * Outside a transaction: lets large sorts use temporary files, in place of memory. A query then
 * fails with -ENOSPC if those cannot be written.
 */
int catalog_allow_spilling(struct catalog *catalog, bool allowed);

/* From now on, a long query fails with -EINTR once `should_stop` is true. NULL ends that. */
void catalog_heed(struct catalog *catalog, int (*should_stop)(void *context), void *context);

/* Runs several statements, which are not remembered. */
int catalog_script(struct catalog *catalog, const char *sql);

/* The first error sticks: query_next() is then false, and query_end() returns it. */
struct query {
    struct catalog *catalog;
    struct sqlite3_stmt *statement;
    int result;
};

struct query query_start(struct catalog *catalog, const char *sql, struct arguments arguments);

/* The bytes must last until query_end(). */
void query_bind(struct query *query, int parameter, const void *bytes, size_t length);
bool query_next(struct query *query);

/* The same, with the check that catalog_next() makes. */
bool query_next_after(struct query *query, struct arguments cursor);
int64_t query_number(const struct query *query, int column);

/* Valid until the next row. Never NULL. */
const void *query_bytes(struct query *query, int column, size_t *length);

/* Copies a column as a string. One that does not fit, or holds a NUL, is -EUCLEAN. */
void query_text(struct query *query, int column, char *out, size_t size);
int query_end(struct query *query);

/* Steps to the end, and returns how many rows changed. */
int query_run(struct query *query);

/* Gives back up to a batch of unused pages, if there are at least `least`. Takes the lock. */
int catalog_shrink(struct catalog *catalog, uint32_t least);
