/* How the catalog is read: its cache of pages, and walks through damaged tables. */
#include <stdio.h>

#include "backend/catalog/page_cache.h"
#include "fs/data/extent.h"
#include "fs/tables/entry.h"
#include "tests/unit/fs/fixture.h"

#define FILES 10000

static int count_reads(void *reads, unsigned bay, const struct store_request *request)
{
    (void)bay;
    *(atomic_uint *)reads += request->kind == IO_READ;
    return 0;
}

static void a_cold_catalog_is_read_in_clusters(uint64_t seed)
{
    struct rack *rack = rig_create("rs:4+2", 6, 2 * SMALL_DISK);
    struct fs_options options = rig_options();
    struct fs *fs = rig_open(rack, &options);
    atomic_uint reads = 0;
    char name[32];

    for (unsigned i = 0; i < FILES; i++) {
        snprintf(name, sizeof name, "%ju-%u", (uintmax_t)seed, i);
        make_file(fs, ROOT_INODE, name, 0);
    }
    must(fs_close(fs));

    rack_observe(rack, count_reads, &reads);
    fs = rig_open(rack, &options);
    reads = 0;
    for (unsigned i = 0; i < FILES; i++) {
        struct inode inode;
        snprintf(name, sizeof name, "%ju-%u", (uintmax_t)seed, i);
        must(fs_lookup(fs, ROOT_INODE, name, &inode));
    }
    unsigned requests = reads, pages = pages_count(pool_pages(fs_pool(fs)));
    expect(requests > 0 && requests < pages / 8, "%u requests for %u pages", requests, pages);
    must(fs_close(fs));
    rack_free(rack);
}

static void a_scan_of_the_catalog_is_read_in_long_runs(uint64_t seed)
{
    struct rack *rack = rig_create("rs:4+2", 6, 512 * MIB);
    struct fs_options options = rig_options();
    struct fs *fs = rig_open(rack, &options);
    atomic_uint reads = 0;

    (void)seed;
    run_sql(fs, "WITH n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 2000)"
                " INSERT INTO target SELECT i, zeroblob(3000) FROM n");
    must(fs_close(fs));

    rack_observe(rack, count_reads, &reads);
    fs = rig_open(rack, &options);
    reads = 0;
    expect(ask_catalog(fs, "SELECT sum(length(bytes)) FROM target") == 6000000, "rows are lost");
    expect(reads < 2000 / CLUSTER_PAGES / 2, "%u requests for 2000 pages", (unsigned)reads);
    must(fs_close(fs));
    rack_free(rack);
}

static void a_page_is_found_only_by_its_own_entry(uint64_t seed)
{
    struct page_cache *cache = page_cache_new();
    uint8_t in[BLOCK_BYTES], out[BLOCK_BYTES];

    memset(in, (int)seed, sizeof in);
    expect(cache && page_cache_admit(cache, 40), "an empty cache has no place");
    page_cache_put(cache, 40, 6, in);
    expect(page_cache_get(cache, 40, 6, out) && memcmp(in, out, sizeof in) == 0, "it is lost");
    expect(!page_cache_get(cache, 40, 7, out), "an old page stands in for a new one");
    expect(!page_cache_get(cache, 41, 6, out) && !page_cache_get(cache, 41, 0, out),
           "a page that was never put is there");
    page_cache_free(cache);
}

static void a_full_cache_gives_way_only_to_a_cluster_that_asks_twice(uint64_t seed)
{
    struct page_cache *cache = page_cache_new();
    uint8_t bytes[BLOCK_BYTES] = {(uint8_t)seed};
    uint32_t rival = 0;

    expect(cache, "out of memory");
    for (; page_cache_admit(cache, rival); rival += CLUSTER_PAGES) {
        expect((uint64_t)rival * BLOCK_BYTES < 256 * MIB, "the cache has no bound");
        page_cache_put(cache, rival, 6, bytes);
    }
    page_cache_put(cache, rival, 6, bytes);
    expect(!page_cache_get(cache, rival, 6, NULL), "a cluster without a place is kept");
    expect(page_cache_get(cache, 0, 6, NULL), "one stray read has pushed a cluster out");

    expect(!page_cache_admit(cache, rival), "a cluster in use has lost its place");
    expect(page_cache_admit(cache, rival), "asking twice is not enough");
    expect(!page_cache_get(cache, 0, 6, NULL) && !page_cache_get(cache, rival, 6, NULL),
           "a page has outlived its cluster");
    page_cache_free(cache);
}

static int step_through_directory(struct fs *fs)
{
    return entry_next(pool_catalog(fs_pool(fs)), ROOT_INODE, 5, &(struct entry){0});
}

static int scan_entries(struct fs *fs)
{
    return entries_scan(pool_catalog(fs_pool(fs)),
                        &(struct entry){.parent = ROOT_INODE, .cookie = 5}, ROOT_INODE,
                        &(struct table){0}, NULL, NULL);
}

static int list_stripe(struct fs *fs)
{
    extent_list list = {0};
    int result = extents_of_stripe(pool_catalog(fs_pool(fs)), 1, 5, 100, 10, &list);
    free(list.items);
    return result;
}

static int list_file(struct fs *fs)
{
    extent_list list = {0};
    int result = extents_of_file(pool_catalog(fs_pool(fs)), ROOT_INODE + 1, 5, 100, 10, &list);
    free(list.items);
    return result;
}

static int punch_file(struct fs *fs)
{
    return (int)extents_punch(pool_stripes(fs_pool(fs)), ROOT_INODE + 1, &(uint64_t){0}, 100,
                              &(size_t){10});
}

static int step_through_damage(struct fs *fs)
{
    return catalog_next(pool_catalog(fs_pool(fs)),
                        "SELECT stripe, position FROM damage WHERE (stripe, position) > (?1, ?2)",
                        ARGS(1, 5), (int64_t[2]){0});
}

/* SQLite sorts the key 5.5 after 5, and it is read as 5: so does a B-tree that is out of order. */
static void a_walk_that_would_not_advance_fails(uint64_t seed)
{
    static const struct {
        const char *harm;
        int (*step)(struct fs *fs);
    } WALKS[] = {
        {"UPDATE entry SET cookie = 5.5", step_through_directory},
        {"UPDATE entry SET cookie = 5.5", scan_entries},
        {"UPDATE extent SET position = 5.5", list_stripe},
        {"UPDATE extent SET start = 5.5", list_file},
        {"UPDATE extent SET start = 5.5", punch_file},
        {"INSERT INTO damage VALUES (1, 5.5, 1)", step_through_damage},
    };

    for (size_t i = 0; i < LENGTH(WALKS); i++) {
        struct rack *rack = rig_create("rs:4+2", 6, SMALL_DISK);
        struct fs_options options = rig_options();
        struct fs *fs = rig_open(rack, &options);
        struct catalog *catalog = pool_catalog(fs_pool(fs));

        make_file(fs, ROOT_INODE, "file", 10 + seed % 50);
        run_sql(fs, WALKS[i].harm);
        must(catalog_begin(catalog));
        int result = catalog_end(catalog, WALKS[i].step(fs));
        expect(result == -EUCLEAN, "walk %zu gives %d", i, result);
        fs_abandon(fs);
        rack_free(rack);
    }
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(a_cold_catalog_is_read_in_clusters),
        TEST(a_scan_of_the_catalog_is_read_in_long_runs),
        TEST(a_page_is_found_only_by_its_own_entry),
        TEST(a_full_cache_gives_way_only_to_a_cluster_that_asks_twice),
        TEST(a_walk_that_would_not_advance_fails),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
