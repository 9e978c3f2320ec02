#include "fs/check/history.h"

#include "fs/tables/entry.h"
#include "fs/tables/snapshot.h"

#define BAD_NAME                                                                                \
    "(typeof(name) <> 'blob' OR length(name) NOT BETWEEN 1 AND 255 OR name IN (x'2e', x'2e2e')" \
    " OR instr(name, x'2f') OR instr(name, x'00'))"

#define IN_SPAN " WHERE number >= +old.born AND number < +old.died)"

/* A grave says that its rows are still to be dropped. */
#define UNSEEN                                                 \
    " AS old WHERE NOT EXISTS (SELECT 1 FROM snapshot" IN_SPAN \
    " AND NOT EXISTS (SELECT 1 FROM grave" IN_SPAN

#define STRAYS(table, inode)                                                              \
    {                                                                                     \
        STRAY_HISTORY, "SELECT " inode " FROM " table UNSEEN, "DELETE FROM " table UNSEEN \
    }

#define EARLIER_DEATH(table, same) \
    "(SELECT died FROM " table " WHERE " same " AND died < old.died ORDER BY died DESC LIMIT 1)"

/* Readers take the first version that died after their snapshot, so that one is believed. */
#define OVERLAPS(table, inode, same)                                                           \
    {                                                                                          \
        BAD_HISTORY,                                                                           \
            "SELECT " inode " FROM " table " AS old WHERE born < " EARLIER_DEATH(table, same), \
            "UPDATE " table " AS old SET born = " EARLIER_DEATH(                               \
                table, same) " WHERE born < " EARLIER_DEATH(table, same)                       \
    }

/* Some snapshot sees the name, but neither a version of its inode nor a live one. */
#define LEADS_NOWHERE                                                                      \
    " AS old WHERE " BAD_NAME " OR NOT EXISTS (SELECT 1 FROM inode WHERE id = +old.inode)" \
    " AND EXISTS (SELECT 1 FROM snapshot WHERE number >= +old.born AND number < +old.died" \
    " AND number >= ifnull((SELECT max(died) FROM inode_history WHERE id = old.inode), 0))"

/* Each has a row for each breach, and corrects them all. */
static const struct rule {
    enum finding_kind kind;
    const char *find, *fix;
} RULES[] = {
    {BAD_SNAPSHOT, "SELECT number FROM snapshot WHERE " BAD_NAME,
     "UPDATE snapshot SET name = CAST(printf('snapshot-%d-%s', number, hex(randomblob(4))) AS BLOB)"
     " WHERE " BAD_NAME},
    OVERLAPS("inode_history", "id", "id = old.id"),
    OVERLAPS("entry_history", "inode", "parent = old.parent AND cookie = old.cookie"),
    OVERLAPS("xattr_history", "inode", "inode = old.inode AND name = old.name"),
    STRAYS("inode_history", "id"),
    STRAYS("entry_history", "inode"),
    STRAYS("xattr_history", "inode"),
    STRAYS("extent_history", "inode"),
    {BAD_HISTORY, "SELECT inode FROM entry_history" LEADS_NOWHERE,
     "DELETE FROM entry_history" LEADS_NOWHERE},
};

static int enforce(struct catalog *catalog, const struct rule *rule, struct findings *findings)
{
    struct query query = query_start(catalog, rule->find, NO_ARGS);
    bool any = false;

    for (; query_next(&query); any = true)
        findings_add(findings, rule->kind, 1, query_number(&query, 0));
    return query_end(&query) ?: any ? catalog_script(catalog, rule->fix) : 0;
}

/* No id can have such a number in it, so nothing can be read of them. */
static int drop_bad_numbers(struct catalog *catalog, struct findings *findings)
{
    static const char *const DROPS[] = {"DELETE FROM snapshot WHERE number NOT BETWEEN 1 AND ?1",
                                        "DELETE FROM grave WHERE number NOT BETWEEN 1 AND ?1"};

    for (size_t i = 0; i < LENGTH(DROPS); i++) {
        int dropped = catalog_run(catalog, DROPS[i], ARGS(LAST_SNAPSHOT));
        if (dropped < 0)
            return dropped;
        findings_add(findings, BAD_SNAPSHOT, dropped, 0);
    }
    return 0;
}

static void correct(struct catalog *catalog, enum counter counter, uint64_t due,
                    struct findings *findings)
{
    if (catalog_peek(catalog, counter) == due)
        return;
    catalog_set(catalog, counter, due);
    findings_add(findings, BAD_COUNTER, 1, counter);
}

/* One that gives numbers out may run ahead. */
static void raise_to(struct catalog *catalog, enum counter counter, int64_t least,
                     struct findings *findings)
{
    correct(catalog, counter, MAX(catalog_peek(catalog, counter), (uint64_t)MAX(least, 0)),
            findings);
}

static int enforce_counters(struct catalog *catalog, struct findings *findings)
{
    int64_t newest[3] = {0}, last_grave = 0;

    int result = catalog_get(
        catalog, "SELECT number, last_inode, last_cookie FROM snapshot ORDER BY number DESC",
        NO_ARGS, newest);
    if (result == 0 || result == -ENOENT)
        result = catalog_get(catalog, "SELECT max(number) FROM grave", NO_ARGS, &last_grave);
    if (result < 0)
        return result;

    correct(catalog, COUNTER_NEWEST_SNAPSHOT, newest[0], findings);
    correct(catalog, COUNTER_SNAPSHOT_INODE, newest[1], findings);
    raise_to(catalog, COUNTER_LAST_SNAPSHOT, MAX(newest[0], last_grave), findings);
    raise_to(catalog, COUNTER_NEXT_INODE, newest[1], findings);
    raise_to(catalog, COUNTER_NEXT_COOKIE, MAX(newest[2], 0) - (FIRST_COOKIE - 1), findings);
    return 0;
}

static int enforce_all(struct catalog *catalog, struct findings *findings)
{
    int result = drop_bad_numbers(catalog, findings) ?: enforce_counters(catalog, findings);

    for (size_t i = 0; result == 0 && i < LENGTH(RULES); i++)
        result = enforce(catalog, &RULES[i], findings);
    return result;
}

int history_enforce(struct catalog *catalog, struct findings *findings)
{
    if (!history_is_kept(catalog))
        return 0;

    int result = catalog_begin(catalog);
    return catalog_end(catalog, result ?: enforce_all(catalog, findings));
}
