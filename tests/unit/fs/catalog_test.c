/* How the catalog's pages are read and cached. */
#include <stdio.h>

#include "backend/catalog/page_cache.h"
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

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(a_cold_catalog_is_read_in_clusters),
        TEST(a_page_is_found_only_by_its_own_entry),
        TEST(a_full_cache_gives_way_only_to_a_cluster_that_asks_twice),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
