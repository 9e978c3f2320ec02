#include "fs/check/rules.h"

#include <stdio.h>

#include "fs/tables/entry.h"
#include "fs/tables/inode.h"

#define IS_DIRECTORY "mode & 0xf000 = 0x4000"
#define IS_FILE "mode & 0xf000 = 0x8000"
#define DIRECTORIES "(SELECT id FROM inode WHERE " IS_DIRECTORY ")"

/* The columns after `id` of an inode that fsck makes up. It belongs to root, and is private. */
#define NEW_FILE "0, 0x8180, 0, 0, 1, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0"
#define NEW_DIRECTORY "0, 0x41c0, 0, 0, 2, 2, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0"

#define FILELESS "SELECT DISTINCT inode FROM extent WHERE inode NOT IN (SELECT id FROM inode)"
#define HOMELESS "SELECT DISTINCT parent FROM entry WHERE parent NOT IN (SELECT id FROM inode)"

#define HAS_EXTENTS "EXISTS (SELECT 1 FROM extent WHERE extent.inode = id)"
#define HAS_ENTRIES "EXISTS (SELECT 1 FROM entry WHERE entry.parent = id)"
#define MISTYPED                                                                         \
    "mode >> 12 NOT IN (1, 2, 4, 6, 8, 10, 12) OR (NOT " IS_FILE " AND " HAS_EXTENTS ")" \
    " OR (mode >> 12 = 10 AND id NOT IN (SELECT inode FROM target))"

#define INVALID_ENTRY                                                                \
    "inode = 1 OR inode NOT IN (SELECT id FROM inode) OR parent NOT IN " DIRECTORIES \
    " OR length(name) NOT BETWEEN 1 AND 255 OR name IN (x'2e', x'2e2e')"             \
    " OR instr(name, x'2f') OR instr(name, x'00')"

/* Of a directory's names, the one in the parent that it names itself comes first. */
#define SURPLUS_NAMES                                                                            \
    "(SELECT entry.*, row_number() OVER (PARTITION BY id ORDER BY entry.parent <> inode.parent," \
    " cookie) AS rank FROM entry JOIN inode ON id = entry.inode WHERE " IS_DIRECTORY ")"         \
    " WHERE rank > 1"

/* The directories that cannot be reached from any that has no name. */
#define LOOPED                                                                                   \
    "WITH RECURSIVE child AS MATERIALIZED"                                                       \
    "  (SELECT parent, inode FROM entry WHERE inode IN " DIRECTORIES "),"                        \
    " reached (id) AS (SELECT id FROM " DIRECTORIES " WHERE id NOT IN (SELECT inode FROM child)" \
    "  UNION SELECT inode FROM child JOIN reached ON parent = id)"                               \
    " SELECT inode FROM child WHERE inode NOT IN reached ORDER BY inode"

#define WRONG_PARENTS                                                          \
    "SELECT id, entry.parent AS due FROM entry JOIN inode ON id = entry.inode" \
    " WHERE " IS_DIRECTORY " AND inode.parent IS NOT entry.parent"             \
    " UNION ALL SELECT id, 1 FROM inode WHERE id = 1 AND parent IS NOT 1"

#define NAMELESS                                                                 \
    "SELECT id FROM inode WHERE id <> 1 AND id NOT IN (SELECT inode FROM entry)" \
    " AND (links <> 0 OR " HAS_ENTRIES ")"

#define WRONG_LINKS                                                                      \
    "SELECT id, due FROM (SELECT id, links, CASE WHEN " IS_DIRECTORY " THEN 2 +"         \
    "  (SELECT count(*) FROM entry JOIN inode AS child ON child.id = entry.inode"        \
    "   WHERE entry.parent = inode.id AND child." IS_DIRECTORY ") ELSE names END AS due" \
    " FROM (SELECT inode AS named, count(*) AS names FROM entry GROUP BY inode"          \
    "       UNION ALL SELECT 1, 1) JOIN inode ON id = named) WHERE links IS NOT due"

#define STRAY "WHERE inode NOT IN (SELECT id FROM inode)"

#define WRONG_SIZES                                                                     \
    "SELECT id, due FROM (SELECT inode AS file, max(start + length) AS due FROM extent" \
    " GROUP BY inode) JOIN inode ON id = file WHERE due > size AND NOT flags & 1"

#define WRONG_MAPPED                                                                     \
    "SELECT id, due FROM (SELECT id, mapped, (SELECT ifnull(sum(length), 0) FROM extent" \
    " WHERE extent.inode = id) AS due FROM inode) WHERE mapped IS NOT due"

#define WRONG_LIVE                                                                            \
    "SELECT id, due FROM (SELECT id, live, (SELECT ifnull(sum(extent.length), 0) FROM extent" \
    " WHERE extent.stripe = id) AS due FROM stripe) WHERE live IS NOT due"

#define RIGHT_SLOTS "SELECT node, slot / 64, sum(1 << slot % 64) FROM col GROUP BY node, slot / 64"
#define MAPPED_SLOTS "SELECT node, word, bits FROM slotmap WHERE bits"

#define SET(table, column, wrong) \
    "UPDATE " table " SET " column " = w.due FROM (" wrong ") AS w WHERE w.id = " table ".id"

/* In an order in which each correction can rely on those before it. */
static const struct rule {
    enum finding_kind kind;
    const char *find; /* a row for each breach */
    const char *fix;  /* may be NULL, and may be run several times */
} RULES[] = {
    {BAD_CATALOG, "SELECT 0 FROM pragma_integrity_check WHERE integrity_check <> 'ok'", "REINDEX"},
    {MISSING_ROOT,
     "SELECT 1 WHERE NOT EXISTS (SELECT 1 FROM inode WHERE id = 1 AND " IS_DIRECTORY ")",
     "INSERT INTO inode VALUES (1, " NEW_DIRECTORY ") ON CONFLICT DO UPDATE SET mode = 0x41c0"},
    {EXTENT_WITHOUT_FILE, FILELESS,
     "INSERT INTO inode SELECT inode, " NEW_FILE " FROM (" FILELESS ")"},
    {ENTRY_WITHOUT_DIRECTORY, HOMELESS,
     "INSERT INTO inode SELECT parent, " NEW_DIRECTORY " FROM (" HOMELESS ")"},
    {BAD_TYPE, "SELECT id FROM inode WHERE " MISTYPED,
     "UPDATE inode SET mode = mode & 0x1ff | iif(" HAS_ENTRIES " AND NOT " HAS_EXTENTS
     ", 0x4000, 0x8000) WHERE id <> 1 AND (" MISTYPED ")"},
    {BAD_ENTRY, "SELECT parent FROM entry WHERE " INVALID_ENTRY,
     "DELETE FROM entry WHERE " INVALID_ENTRY},
    {DIRECTORY_NAMED_TWICE, "SELECT inode FROM " SURPLUS_NAMES,
     "DELETE FROM entry WHERE (parent, cookie) IN (SELECT parent, cookie FROM " SURPLUS_NAMES ")"},
    {DIRECTORY_LOOP, LOOPED, "DELETE FROM entry WHERE inode = (" LOOPED ")"},
    {BAD_PARENT, WRONG_PARENTS, SET("inode", "parent", WRONG_PARENTS)},
    {ORPHAN, NAMELESS, NULL},
    {BAD_LINK_COUNT, WRONG_LINKS, SET("inode", "links", WRONG_LINKS)},
    {STRAY_ATTRIBUTE, "SELECT inode FROM xattr " STRAY " UNION ALL SELECT inode FROM target " STRAY,
     "DELETE FROM xattr " STRAY "; DELETE FROM target " STRAY},
    {OVERLAPPING_EXTENTS,
     "SELECT inode FROM extent AS a WHERE EXISTS (SELECT 1 FROM extent WHERE inode = a.inode"
     " AND start > a.start AND start < a.start + a.length)"
     " OR EXISTS (SELECT 1 FROM extent WHERE stripe = a.stripe AND position >= a.position"
     " AND position < a.position + a.length AND (inode, start) <> (a.inode, a.start))",
     NULL},
    {EXTENT_PAST_SIZE, WRONG_SIZES, SET("inode", "size", WRONG_SIZES)},
    {EXTENT_OUTSIDE_STRIPE,
     "SELECT inode FROM extent LEFT JOIN stripe ON id = extent.stripe WHERE id IS NULL"
     " OR position < 0 OR extent.length <= 0 OR start < 0"
     " OR (symbol_bytes > 0 AND position + extent.length > stripe.length)",
     NULL},
    {BAD_BLOCK_COUNT, WRONG_MAPPED, SET("inode", "mapped", WRONG_MAPPED)},
    {BAD_LIVE_COUNT, WRONG_LIVE, SET("stripe", "live", WRONG_LIVE)},
    {STRAY_COLUMN, "SELECT stripe FROM col WHERE stripe NOT IN (SELECT id FROM stripe)",
     "DELETE FROM col WHERE stripe NOT IN (SELECT id FROM stripe)"
     " AND NOT EXISTS (SELECT 1 FROM extent WHERE extent.stripe = col.stripe)"},
    {BAD_SLOT_MAP,
     "SELECT * FROM (" RIGHT_SLOTS " EXCEPT " MAPPED_SLOTS ")"
     " UNION ALL SELECT * FROM (" MAPPED_SLOTS " EXCEPT " RIGHT_SLOTS ")",
     "DELETE FROM slotmap; INSERT INTO slotmap " RIGHT_SLOTS},
};

/* Counters of the next id may run ahead. The others are exact. */
static int recount_one(struct catalog *catalog, enum counter counter, const char *sql,
                       struct arguments arguments, struct findings *findings)
{
    uint64_t stored = catalog_peek(catalog, counter);
    int64_t due = 0;

    int result = catalog_get(catalog, sql, arguments, &due);
    if (result < 0 ||
        (counter < COUNTER_INODES ? stored >= (uint64_t)due : stored == (uint64_t)due))
        return result;
    catalog_set(catalog, counter, due);
    findings_add(findings, BAD_COUNTER, 1, counter);
    return 0;
}

static int recount(struct catalog *catalog, struct findings *findings)
{
    static const char *const TOTALS[] = {
        [COUNTER_NEXT_STRIPE] = "SELECT max(id) FROM stripe",
        [COUNTER_NEXT_INODE] = "SELECT max(id) FROM inode",
        [COUNTER_NEXT_COOKIE] = "SELECT max(max(cookie) - 2, 0) FROM entry",
        [COUNTER_INODES] = "SELECT count(*) FROM inode",
    };
    int result = catalog_begin(catalog);

    for (unsigned i = 0; result == 0 && i < LENGTH(TOTALS); i++)
        result = recount_one(catalog, i, TOTALS[i], NO_ARGS, findings);
    for (unsigned code = 0; result == 0 && code < MAX_CODES; code++) {
        result = recount_one(catalog, COUNTER_LIVE_BYTES + code,
                             "SELECT sum(live) FROM stripe WHERE code = ?1", ARGS(code), findings);
        if (result == 0)
            result =
                recount_one(catalog, COUNTER_STRIPES + code,
                            "SELECT count(*) FROM stripe WHERE code = ?1", ARGS(code), findings);
    }
    return catalog_end(catalog, result);
}

/* Gives an inode the name, or if that is taken, the name with a number after it. */
static int attach(struct catalog *catalog, struct inode *directory, const char *stem,
                  struct inode *inode)
{
    char name[64];
    struct entry entry;
    int result;

    snprintf(name, sizeof name, "%s", stem);
    for (unsigned i = 1; (result = entry_find(catalog, directory->id, name, &entry)) == 0; i++)
        snprintf(name, sizeof name, "%s.%u", stem, i);
    if (result != -ENOENT)
        return result;

    directory->links += S_ISDIR(inode->mode);
    inode->parent = S_ISDIR(inode->mode) ? directory->id : 0;
    result = entry_add(catalog, directory->id, name, inode->id);
    if (result == 0)
        result = inode_update(catalog, inode);
    return result < 0 ? result : inode_update(catalog, directory);
}

static int find_lost_and_found(struct catalog *catalog, struct inode *out)
{
    struct entry entry;
    struct inode root;

    int result = entry_find(catalog, ROOT_INODE, "lost+found", &entry);
    if (result == 0 && (result = inode_get(catalog, entry.inode, out)) == 0 && S_ISDIR(out->mode))
        return 0;
    if ((result < 0 && result != -ENOENT) || (result = inode_get(catalog, ROOT_INODE, &root)) < 0)
        return result;

    *out = (struct inode){.mode = S_IFDIR | 0700, .uid = root.uid, .gid = root.gid, .links = 2};
    out->atime = out->mtime = out->ctime = inode_now();
    result = inode_insert(catalog, out);
    return result < 0 ? result : attach(catalog, &root, "lost+found", out);
}

static int adopt_orphans(struct catalog *catalog, const number_list *ids)
{
    struct inode home, orphan;
    int result = find_lost_and_found(catalog, &home);

    for (size_t i = 0; result == 0 && i < ids->count; i++) {
        char name[24];
        snprintf(name, sizeof name, "#%jd", (intmax_t)ids->items[i]);
        if ((result = inode_get(catalog, ids->items[i], &orphan)) == 0)
            result = attach(catalog, &home, name, &orphan);
    }
    return result;
}

/* Lists the first column of each breach. */
static int find(struct catalog *catalog, const struct rule *rule, number_list *out)
{
    catalog_lock(catalog);
    struct query query = query_start(catalog, rule->find, NO_ARGS);
    for (out->count = 0; query_next(&query);)
        query.result = array_push(out, query_number(&query, 0));
    int result = query_end(&query);
    catalog_unlock(catalog);
    return result;
}

static int fix(struct catalog *catalog, const struct rule *rule, const number_list *breaches)
{
    int result = catalog_begin(catalog);

    if (result == 0 && rule->kind == ORPHAN)
        result = adopt_orphans(catalog, breaches);
    else if (result == 0 && rule->fix)
        result = catalog_script(catalog, rule->fix);
    result = catalog_end(catalog, result);
    return result < 0 ? result : recount(catalog, &(struct findings){0});
}

static int enforce(struct catalog *catalog, const struct rule *rule, struct findings *findings)
{
    number_list breaches = {0};
    int result = find(catalog, rule, &breaches);

    if (result == 0 && breaches.count)
        findings_add(findings, rule->kind, breaches.count, breaches.items[0]);
    for (size_t before = SIZE_MAX; result == 0 && breaches.count && breaches.count < before;) {
        before = breaches.count;
        if ((result = fix(catalog, rule, &breaches)) == 0)
            result = find(catalog, rule, &breaches);
    }

    /* The other rules would draw wrong conclusions from tables that cannot be trusted. */
    if (result == 0 && rule->kind == BAD_CATALOG)
        result = breaches.count ? -EUCLEAN : recount(catalog, findings);
    free(breaches.items);
    return result;
}

int rules_enforce(struct catalog *catalog, struct findings *findings)
{
    int result = 0;

    for (size_t i = 0; result == 0 && i < LENGTH(RULES); i++)
        result = enforce(catalog, &RULES[i], findings);
    return result;
}
