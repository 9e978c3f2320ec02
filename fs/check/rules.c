#include "fs/check/rules.h"

#include <stdio.h>

#include "fs/check/audit.h"
#include "fs/check/history.h"
#include "fs/check/indexes.h"
#include "fs/tables/entry.h"
#include "fs/tables/inode.h"
#include "fs/tables/snapshot.h"

/* A correction may uncover more of its own kind, as when a directory's parent must count it again.
 */
#define MOST_ROUNDS 3

/* The columns after `id` of an inode that fsck makes up. It belongs to root, and is private. */
#define NEW_FILE "0, 0x8180, 0, 0, 1, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0"
#define NEW_DIRECTORY "0, 0x41c0, 0, 0, 2, 2, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0"

#define STRAY "WHERE inode NOT IN (SELECT id FROM inode)"
#define DROP_STRAY_COLUMNS                                        \
    "DELETE FROM col WHERE stripe NOT IN (SELECT id FROM stripe)" \
    " AND NOT EXISTS (SELECT 1 FROM extent WHERE extent.stripe = col.stripe)"

/* In an order in which each correction can rely on those before it. */
static const struct rule {
    enum finding_kind kind;
    const char *fix; /* may be NULL. It is run for each breach that the audit lists, or else once */
    const char *find; /* a row for each breach, if the audit does not look for them */
} RULES[] = {
    {MISSING_ROOT,
     .find = "SELECT 1 WHERE NOT EXISTS"
             " (SELECT 1 FROM inode WHERE id = 1 AND mode & 0xf000 = 0x4000)",
     .fix = "INSERT INTO inode VALUES (1, " NEW_DIRECTORY ")"
            " ON CONFLICT DO UPDATE SET mode = 0x41c0"},
    {EXTENT_WITHOUT_FILE, .fix = "INSERT INTO inode VALUES (?1, " NEW_FILE ")"},
    {ENTRY_WITHOUT_DIRECTORY, .fix = "INSERT INTO inode VALUES (?1, " NEW_DIRECTORY ")"},
    {BAD_TYPE, .fix = "UPDATE inode SET mode = mode & 0x1ff | ?2 WHERE id = ?1 AND id <> 1"},
    {BAD_ENTRY, .fix = "DELETE FROM entry WHERE parent = ?1 AND cookie = ?2"},
    {DIRECTORY_NAMED_TWICE, .fix = "DELETE FROM entry WHERE parent = ?2 AND cookie = ?3"},
    {BAD_PARENT, .fix = "UPDATE inode SET parent = ?2 WHERE id = ?1"},
    {.kind = ORPHAN},
    {DIRECTORY_LOOP, .fix = "DELETE FROM entry WHERE inode = ?1"
                            " AND parent = (SELECT parent FROM inode WHERE id = ?1)"},
    {.kind = ORPHAN}, /* what was cut out of a loop */
    {BAD_LINK_COUNT, .fix = "UPDATE inode SET links = ?2 WHERE id = ?1"},
    {STRAY_ATTRIBUTE,
     .find = "SELECT inode FROM xattr " STRAY " UNION ALL SELECT inode FROM target " STRAY,
     .fix = "DELETE FROM xattr " STRAY "; DELETE FROM target " STRAY},
    {.kind = OVERLAPPING_EXTENTS},
    {EXTENT_PAST_SIZE, .fix = "UPDATE inode SET size = ?2 WHERE id = ?1"},
    {.kind = BAD_FRAME},
    {.kind = EXTENT_OUTSIDE_STRIPE},
    {BAD_BLOCK_COUNT, .fix = "UPDATE inode SET mapped = ?2 WHERE id = ?1"},
    {BAD_SHARE_COUNT, .fix = "DELETE FROM share WHERE stripe = ?1"},
    {BAD_LIVE_COUNT, .fix = "UPDATE stripe SET live = ?2 WHERE id = ?1"},
    {.kind = BAD_FRAME_COUNT},
    {STRAY_COLUMN,
     .find = "SELECT stripe FROM col WHERE stripe NOT IN (SELECT id FROM stripe) ORDER BY stripe",
     .fix = DROP_STRAY_COLUMNS},
    {BAD_SLOT_MAP,
     .find = "SELECT node FROM slotmap WHERE bits IS NOT (SELECT ifnull(sum(1 << slot % 64), 0)"
             " FROM col WHERE node = slotmap.node AND slot BETWEEN word * 64 AND word * 64 + 63)"
             " UNION ALL SELECT DISTINCT node FROM col WHERE NOT EXISTS"
             " (SELECT 1 FROM slotmap WHERE node = col.node AND word = slot / 64)",
     .fix = "DELETE FROM slotmap;"
            "INSERT INTO slotmap SELECT node, slot / 64, 1 << slot % 64 FROM col WHERE true"
            " ON CONFLICT DO UPDATE SET bits = bits | excluded.bits"},
};

/* Counters of the next id may run ahead. The other totals are exact. */
static bool is_miscounted(const struct catalog *catalog, enum counter counter, uint64_t due)
{
    uint64_t stored = catalog_peek(catalog, counter);

    if (counter == COUNTER_SNAPSHOT_BYTES)
        return owners_have_history(catalog) && stored != due;
    if (counter < COUNTER_INODES)
        return stored < due;
    return (counter == COUNTER_INODES || counter >= COUNTER_LIVE_BYTES) && stored != due;
}

/* Audits the catalog, and corrects its counters. */
static int recount(struct catalog *catalog, struct audit *audit, struct findings *findings)
{
    int result = audit_catalog(catalog, audit);
    if (result < 0)
        return result;

    result = catalog_begin(catalog);
    for (unsigned counter = 0; result == 0 && counter < COUNTERS; counter++) {
        if (!is_miscounted(catalog, counter, audit->totals.values[counter]))
            continue;
        catalog_set(catalog, counter, audit->totals.values[counter]);
        findings_add(findings, BAD_COUNTER, 1, counter);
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
    inode->parent = directory->id;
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

static int adopt_orphans(struct catalog *catalog, const breach_list *orphans)
{
    struct inode home, orphan;
    int result = find_lost_and_found(catalog, &home);

    for (size_t i = 0; result == 0 && i < orphans->count; i++) {
        int64_t id = orphans->items[i].values[0];
        char name[24];
        snprintf(name, sizeof name, "#%jd", (intmax_t)id);
        if ((result = inode_get(catalog, id, &orphan)) == 0)
            result = attach(catalog, &home, name, &orphan);
    }
    return result;
}

/* Adds to the audit what a rule's own query finds. */
static int find(struct catalog *catalog, const struct rule *rule, struct audit *audit)
{
    breach_list *breaches = &audit->of[rule->kind];
    if (!rule->find)
        return 0;

    catalog_lock(catalog);
    struct query query = query_start(catalog, rule->find, NO_ARGS);
    for (breaches->count = 0; query_next(&query);)
        query.result = array_push(breaches, (struct breach){{query_number(&query, 0)}, .count = 1});
    int result = query_end(&query);
    catalog_unlock(catalog);
    return result;
}

static int insert_shares(struct catalog *catalog, const holding_list *shares)
{
    int result = 0;

    for (size_t i = 0; result >= 0 && i < shares->count; i++) {
        const struct holding *share = &shares->items[i];
        result = catalog_run(catalog, "INSERT INTO share VALUES (?1, ?2, ?3, ?4, ?5)",
                             ARGS(share->stripe, share->start, share->end - share->start,
                                  share->owners[CURRENT], share->owners[OLD]));
    }
    return MIN(result, 0);
}

static int fix(struct catalog *catalog, const struct rule *rule, const struct audit *audit)
{
    const breach_list *breaches = &audit->of[rule->kind];

    if (rule->kind == STRAY_COLUMN && owners_have_history(catalog))
        return catalog_script(catalog, DROP_STRAY_COLUMNS
                              " AND NOT EXISTS (SELECT 1 FROM extent_history AS old"
                              " WHERE old.stripe = col.stripe)");
    if (rule->kind == ORPHAN)
        return adopt_orphans(catalog, breaches);
    if (rule->find)
        return catalog_script(catalog, rule->fix);

    for (size_t i = 0; i < breaches->count; i++) {
        const struct breach *breach = &breaches->items[i];
        int result = catalog_run(catalog, breach->fix ?: rule->fix,
                                 (struct arguments){breach->values, breach->count});
        if (result < 0)
            return result;
    }
    return rule->kind == BAD_SHARE_COUNT ? insert_shares(catalog, &audit->due_shares) : 0;
}

/* Leaves the audit up to date with its corrections. */
static int enforce(struct catalog *catalog, const struct rule *rule, struct audit *audit,
                   struct findings *findings)
{
    const breach_list *breaches = &audit->of[rule->kind];
    int result = find(catalog, rule, audit);
    if (result < 0 || !breaches->count)
        return result;

    findings_add(findings, rule->kind, breaches->count, breaches->items[0].values[0]);
    if (!rule->fix && !breaches->items[0].fix && rule->kind != ORPHAN)
        return 0;
    for (unsigned round = 0; result == 0 && breaches->count && round < MOST_ROUNDS; round++) {
        result = catalog_begin(catalog);
        result = catalog_end(catalog, result < 0 ? result : fix(catalog, rule, audit));
        if (result == 0 && (result = recount(catalog, audit, &(struct findings){0})) == 0)
            result = find(catalog, rule, audit);
    }
    return result;
}

int rules_enforce(struct catalog *catalog, struct findings *findings)
{
    struct audit audit = {0};

    /* The rules would draw wrong conclusions from tables that cannot be trusted. */
    int result = indexes_enforce(catalog, &findings->of[BAD_CATALOG].count);
    if (result < 0 || rollback_is_under_way(catalog))
        return result;

    result = history_enforce(catalog, findings) ?: recount(catalog, &audit, findings);
    for (size_t i = 0; result == 0 && i < LENGTH(RULES); i++)
        result = enforce(catalog, &RULES[i], &audit, findings);
    audit_clear(&audit);
    return result;
}
