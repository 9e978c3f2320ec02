/* fsck's passes over large tables. check_test.c has one example of each finding. */
#include <signal.h>
#include <stdio.h>
#include <sys/resource.h>

#include "fs/check/audit.h"
#include "fs/check/indexes.h"
#include "fs/check/rules.h"
#include "tests/unit/fs/fixture.h"

/* A change to each index. Those of the schema that are not here fail the test. */
static const struct {
    const char *index, *change;
} CHANGES[] = {
    {"entry_by_name", "UPDATE entry SET name = x'61'"},
    {"xattr_by_name", "UPDATE xattr SET name = x'61'"},
    {"extent_by_stripe", "UPDATE extent SET position = position + 1"},
    {"col_by_slot", "UPDATE col SET slot = slot + 1"},
    {"col_missing", "UPDATE col SET missing = 1 WHERE position = 1"},
    {"inode_unfinished", "UPDATE inode SET flags = 1 WHERE id = 2"},
    {"stripe_open", "UPDATE stripe SET symbol_bytes = 0"},
    {"stripe_by_live", "UPDATE stripe SET live = live + 1"},
};

static int enforce_indexes(void *found, struct catalog *catalog)
{
    uint64_t again = 0;

    must(indexes_enforce(catalog, found));
    must(indexes_enforce(catalog, &again));
    expect(again == 0, "the index is not rebuilt");
    return -ECANCELED;
}

/* The index is put back as it was before its table changed. */
static void outdate(struct fs *fs, const char *index, const char *change)
{
    struct catalog *catalog = pool_catalog(fs_pool(fs));
    uint8_t old[BLOCK_BYTES];

    catalog_lock(catalog);
    struct query query = query_start(
        catalog, "SELECT rootpage - 1 FROM sqlite_schema WHERE CAST(name AS BLOB) = ?1", NO_ARGS);
    query_bind(&query, 1, index, strlen(index));
    expect(query_next(&query), "there is no index %s", index);
    int64_t page = query_number(&query, 0);
    must(query_end(&query));
    catalog_unlock(catalog);

    must(pages_read(pool_pages(fs_pool(fs)), page, old));
    run_sql(fs, change);
    must(pages_write(pool_pages(fs_pool(fs)), page, old));
}

static void each_index_is_compared_with_its_table(uint64_t seed)
{
    struct rack *original = rig_create("rs:4+2", 6, SMALL_DISK);
    struct fs *fs = open_defaults(original);

    (void)seed;
    must(fs_setxattr(fs, make_file(fs, ROOT_INODE, "file", 100), "user.note", "x", 1, 0));
    expect(ask_catalog(fs, "SELECT count(*) FROM sqlite_schema WHERE type = 'index'") ==
               LENGTH(CHANGES),
           "an index is new: add it here, and to PAIRS in fs/check/indexes.c");
    must(fs_close(fs));

    for (size_t i = 0; i < LENGTH(CHANGES); i++) {
        struct rack *rack = rack_copy(original);
        struct fs_options options = rig_options();
        uint64_t found = 0;

        fs = open_defaults(rack);
        outdate(fs, CHANGES[i].index, CHANGES[i].change);
        must(fs_close(fs));
        options.pool.inspect = enforce_indexes;
        options.pool.inspect_context = &found;
        rig_try_open(rack, &options, &fs, &(struct error){0});
        expect(found == 1, "%s gives %ju faults", CHANGES[i].index, (uintmax_t)found);
        rack_free(rack);
    }
    rack_free(original);
}

/* Two cells of an index change places, so it has the right rows but cannot be searched. */
static void an_index_out_of_order_is_found(uint64_t seed)
{
    struct rack *rack = rig_create("rs:4+2", 6, SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    struct fs_options options = rig_options();
    uint8_t bytes[BLOCK_BYTES], *cells = bytes + 8;
    uint64_t found = 0;

    (void)seed;
    make_directory(fs, ROOT_INODE, "a");
    make_directory(fs, ROOT_INODE, "ab");
    int64_t page =
        ask_catalog(fs, "SELECT rootpage - 1 FROM sqlite_schema WHERE name = 'entry_by_name'");
    must(pages_read(pool_pages(fs_pool(fs)), page, bytes));
    memcpy(cells, (uint8_t[]){cells[2], cells[3], cells[0], cells[1]}, 4);
    must(pages_write(pool_pages(fs_pool(fs)), page, bytes));
    must(fs_close(fs));

    options.pool.inspect = enforce_indexes;
    options.pool.inspect_context = &found;
    rig_try_open(rack, &options, &fs, &(struct error){0});
    expect(found == 1, "it gives %ju faults", (uintmax_t)found);
    rack_free(rack);
}

#define DIRECTORIES 40

static bool is_clean(struct fs *fs)
{
    struct findings findings = {0};

    must(rules_enforce(pool_catalog(fs_pool(fs)), &findings));
    return !findings_any(&findings);
}

/* Directories are moved about at random, so that many lie in younger ones. */
static void make_tree(struct fs *fs, struct dice *dice)
{
    char name[16];

    for (unsigned i = 0; i < DIRECTORIES; i++) {
        snprintf(name, sizeof name, "%u", i + 2);
        make_directory(fs, ROOT_INODE, name);
    }
    for (unsigned i = 0; i < 3 * DIRECTORIES; i++) {
        struct inode moved;
        must(fs_getattr(fs, 2 + roll_below(dice, DIRECTORIES), &moved));
        snprintf(name, sizeof name, "%ju", (uintmax_t)moved.id);
        fs_rename(fs, moved.parent, name, 1 + roll_below(dice, DIRECTORIES + 1), name, 0);
    }
}

static void a_tangle_of_directories_becomes_a_tree(uint64_t seed)
{
    static const char *const TANGLES[] = {
        "UPDATE entry SET parent = %2$u WHERE inode = %1$u",
        "UPDATE inode SET parent = %2$u WHERE id = %1$u",
        "UPDATE inode SET links = %2$u %% 4 WHERE id = %1$u",
        "DELETE FROM entry WHERE inode = %1$u AND parent <> %2$u",
        "INSERT OR IGNORE INTO entry VALUES (%2$u, 1000 + %1$u, %1$u, CAST('x%1$u' AS BLOB))",
    };
    struct rack *rack = rig_create("rs:4+2", 6, SMALL_DISK);
    struct dice dice = {seed};

    for (uint64_t round = effort(30, 200, 20000); round; round--) {
        struct rack *copy = rack_copy(rack);
        struct fs *fs = open_defaults(copy);
        char sql[128];

        make_tree(fs, &dice);
        expect(is_clean(fs), "a sound tree has findings");
        for (uint64_t left = 1 + roll_below(&dice, 12); left; left--) {
            snprintf(sql, sizeof sql, TANGLES[MIN(roll_below(&dice, 8) + 1, 5) % 5],
                     2 + (unsigned)roll_below(&dice, DIRECTORIES),
                     2 + (unsigned)roll_below(&dice, DIRECTORIES));
            run_sql(fs, sql);
        }
        is_clean(fs);
        expect(is_clean(fs), "a second run finds more");
        expect(ask_catalog(fs, "WITH reached (id) AS (SELECT 1 UNION ALL SELECT inode FROM entry"
                               " JOIN reached ON parent = id) SELECT count(*) FROM reached") ==
                   ask_catalog(fs, "SELECT count(*) FROM inode WHERE links"),
               "not every directory is reached once");
        fs_abandon(fs);
        rack_free(copy);
    }
    rack_free(rack);
}

static uint64_t bytes_written_to_files(void)
{
    FILE *file = fopen("/proc/self/io", "re");
    char text[512] = "";

    expect(file && fread(text, 1, sizeof text - 1, file) && strstr(text, "wchar:"), "no counters");
    fclose(file);
    return strtoull(strstr(text, "wchar:") + 6, NULL, 10);
}

static void expect_links_counted(struct catalog *catalog)
{
    struct audit audit = {0};

    must(audit_catalog(catalog, &audit));
    const breach_list *wrong = &audit.of[BAD_LINK_COUNT];
    expect(wrong->count == 1 && wrong->items[0].values[1] == 150001, "the names are miscounted");
    audit_clear(&audit);
}

/* SQLite sorts as much in memory as its cache may hold. */
static void a_large_sort_uses_files_if_it_can_and_memory_if_not(uint64_t seed)
{
    struct rack *rack = rig_create("rs:4+2", 6, SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    struct catalog *catalog = pool_catalog(fs_pool(fs));
    struct rlimit limit;

    (void)seed;
    make_file(fs, ROOT_INODE, "file", 0);
    run_sql(fs, "PRAGMA cache_size = 10;" COUNT_UP(
                    150000) "INSERT INTO entry SELECT 1, 100 + i, 2, CAST(i AS BLOB) FROM n");
    uint64_t before = bytes_written_to_files();
    expect_links_counted(catalog);
    expect(bytes_written_to_files() > before + MIB, "the names were sorted in memory");

    fflush(stdout);
    signal(SIGXFSZ, SIG_IGN);
    getrlimit(RLIMIT_FSIZE, &limit);
    setrlimit(RLIMIT_FSIZE, &(struct rlimit){64 * KIB, limit.rlim_max});
    expect_links_counted(catalog);
    setrlimit(RLIMIT_FSIZE, &limit);
    fs_abandon(fs);
    rack_free(rack);
}

static bool refuse(void *context, uint64_t done, uint64_t total)
{
    (void)context, (void)done, (void)total;
    return false;
}

static void the_passes_can_be_interrupted(uint64_t seed)
{
    struct rack *rack = rig_create("rs:4+2", 6, SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    struct check_options options = {rig_options().pool,
                                    .progress = &(struct progress){refuse, NULL}};
    struct check_report report;

    (void)seed;
    make_file(fs, ROOT_INODE, "file", 0);
    run_sql(fs, COUNT_UP(30000) "INSERT INTO entry SELECT 1, 100 + i, 2, CAST(i AS BLOB) FROM n");
    must(fs_close(fs));
    expect(rig_check(rack, &options, &report, &(struct error){0}) == -EINTR, "it went on");
    expect(!findings_any(&report.found), "the interruption is taken for a fault");
    check_report_clear(&report);
    rack_free(rack);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(each_index_is_compared_with_its_table),
        TEST(an_index_out_of_order_is_found),
        TEST(a_tangle_of_directories_becomes_a_tree),
        TEST(a_large_sort_uses_files_if_it_can_and_memory_if_not),
        TEST(the_passes_can_be_interrupted),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
