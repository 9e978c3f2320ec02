/* The list of the catalog's mirrors, once it has outgrown the root. */
#include <stdio.h>
#include <sys/xattr.h>

#include "backend/pool/redundancy.h"
#include "tests/model/chores.h"
#include "tests/unit/fs/fixture.h"

#define DISKS 6
#define FILE_BYTES 300000

static struct ledger *ledger_of(struct fs *fs)
{
    return pages_ledger(pool_pages(fs_pool(fs)));
}

static struct fs *mount_pool(struct rack *rack)
{
    struct fs_options options = rig_options();
    return rig_open(rack, &options);
}

static void begin_ledger(struct fs *fs)
{
    must(ledger_begin(ledger_of(fs), pages_copies(pool_pages(fs_pool(fs)))));
    must(pool_checkpoint(fs_pool(fs)));
}

/* Two such attributes take a mirror. */
static void swell(struct fs *fs, uint64_t id, unsigned attributes)
{
    static const uint8_t ZEROS[XATTR_SIZE_MAX];

    for (unsigned i = 0; i < attributes; i++) {
        char name[32];
        snprintf(name, sizeof name, "user.%u", i);
        must(fs_setxattr(fs, id, name, ZEROS, sizeof ZEROS, 0));
    }
}

static uint64_t features_at(struct rack *rack, unsigned bay, uint64_t offset)
{
    uint8_t block[BLOCK_BYTES];
    struct label label;

    disk_read(rack, bay, offset, BLOCK_BYTES, block);
    must(label_decode(block, &label, NULL));
    return label.features;
}

static bool is_labelled(struct rack *rack, unsigned bay)
{
    return features_at(rack, bay, 0) == FEATURE_LEDGER &&
           features_at(rack, bay, SMALL_DISK - LABEL_BYTES) == FEATURE_LEDGER;
}

/* The flags follow the lineage, whose length is in the byte after its first mark. */
static int check_root_write(void *rack, unsigned bay, const struct store_request *request)
{
    if (request->kind != IO_WRITE || memcmp(request->data, "MENDROOT", 8) != 0)
        return 0;

    const uint8_t *body = request->data + ROOT_ENVELOPE_BYTES;
    if (body[17 + 16 * body[16]] & 2)
        expect(is_labelled(rack, bay), "disk %u gets a root that its headers do not warn of", bay);
    return 0;
}

static void every_node_is_labelled_before_it_gets_a_root_with_a_ledger(uint64_t seed)
{
    struct rack *rack = rig_create("rs:4+2", DISKS, SMALL_DISK);
    rack_observe(rack, check_root_write, rack);
    struct fs *fs = mount_pool(rack);
    uint64_t id = make_file(fs, ROOT_INODE, "file", FILE_BYTES);

    swell(fs, id, 20);
    must(pool_checkpoint(fs_pool(fs)));
    expect(features_at(rack, 0, 0) == 0, "a pool that needs no ledger is closed to old releases");

    /* One returns while the pool is mounted, and one between two mounts. */
    disk_pull(rack, 1, &(struct dice){seed});
    disk_pull(rack, 2, &(struct dice){seed});
    begin_ledger(fs);
    chore_bring_back(fs, rack, 1);
    must(fs_close(fs));
    disk_set(rack, 2, DISK_WORKING);
    fs = mount_pool(rack);
    chore_add_disk(fs, rack, false);
    chore_repair(fs);
    expect_file(fs, id, FILE_BYTES);
    must(fs_close(fs));

    for (unsigned bay = 0; bay <= DISKS; bay++)
        expect(is_labelled(rack, bay), "disk %u is not labelled", bay);
    expect_clean(rack);
    rack_free(rack);
}

static void a_ledger_is_healed_and_its_loss_is_refused(uint64_t seed)
{
    struct rack *rack = rig_create("rs:4+2", DISKS, SMALL_DISK);
    struct fs *fs = mount_pool(rack);
    struct fs_options options = rig_options();
    uint64_t id = make_file(fs, ROOT_INODE, "file", FILE_BYTES);
    struct scrub_report report = {0};
    struct error error;

    (void)seed;
    begin_ledger(fs);
    struct mirror own = mirrors_get(&ledger_of(fs)->own, 0);
    uint64_t offsets[3];
    for (unsigned copy = 0; copy < 3; copy++) /* its first block, after the branch and the leaf */
        offsets[copy] =
            slot_offset(pool_roster(fs_pool(fs)), own.places[copy].slot) + 2 * BLOCK_BYTES;

    for (unsigned copy = 0; copy < 2; copy++)
        flip_block(rack, own.places[copy].node, offsets[copy]);
    must(scrub_metadata(fs_pool(fs), &report));
    expect(report.bad_pages == 2, "%ju bad blocks were found", (uintmax_t)report.bad_pages);
    must(fs_close(fs));

    flip_block(rack, own.places[2].node, offsets[2]);
    struct rack *ruin = rack_copy(rack);
    fs = mount_pool(rack);
    expect_file(fs, id, FILE_BYTES);
    must(fs_close(fs));

    for (unsigned copy = 0; copy < 2; copy++)
        flip_block(ruin, own.places[copy].node, offsets[copy]);
    int result = rig_try_open(ruin, &options, &fs, &error);
    expect(result == -EIO && strstr(error.text, "damaged"), "%d: %s", result, error.text);
    rack_free(ruin);
    rack_free(rack);
}

static void a_ledger_gets_wider_for_more_copies(uint64_t seed)
{
    struct rack *rack = rig_create("rs:5+1", DISKS, 4 * SMALL_DISK);
    struct fs *fs = mount_pool(rack);
    uint64_t id = make_file(fs, ROOT_INODE, "file", FILE_BYTES);

    begin_ledger(fs);
    swell(fs, id, 180);
    chore_convert(fs, "rs:2+4");
    chore_repair(fs);
    must(fs_close(fs));

    struct fs_options options = rig_options();
    options.pool.degraded = true;
    for (unsigned i = 0; i < 4; i++)
        disk_set(rack, (seed + i) % DISKS, DISK_ABSENT);
    fs = rig_open(rack, &options);
    expect_file(fs, id, FILE_BYTES);
    expect(fs_getxattr(fs, id, "user.179", NULL, 0) == XATTR_SIZE_MAX, "an attribute is lost");
    must(fs_close(fs));
    rack_free(rack);
}

/* Nearly all that these nodes hold is catalog, so moving columns would free nothing. */
static void mirrors_move_onto_a_new_node(uint64_t seed)
{
    struct rack *rack = rig_create("rs:2+1", 3, SMALL_DISK);
    struct fs *fs = mount_pool(rack);
    uint64_t id = make_file(fs, ROOT_INODE, "file", FILE_BYTES);

    begin_ledger(fs);
    swell(fs, id, 100);
    uint64_t before = pool_catalog_space(fs_pool(fs)).limit;
    unsigned bay = chore_add_disk(fs, rack, false);
    chore_repair(fs);
    uint64_t after = pool_catalog_space(fs_pool(fs)).limit;
    expect(after > before * 1.3, "the limit goes from %ju to %ju", (uintmax_t)before,
           (uintmax_t)after);

    fs_abandon(fs);
    rack_lose_power(rack, &(struct dice){seed});
    expect_clean(rack);
    disk_set(rack, seed % bay, DISK_ABSENT);
    fs = mount_pool(rack);
    expect_file(fs, id, FILE_BYTES);
    expect(fs_getxattr(fs, id, "user.99", NULL, 0) == XATTR_SIZE_MAX, "an attribute is lost");
    must(fs_close(fs));
    rack_free(rack);
}

static int count_written(void *bytes, unsigned bay, const struct store_request *request)
{
    (void)bay;
    *(atomic_uint_least64_t *)bytes += request->kind == IO_WRITE ? request->length : 0;
    return 0;
}

/* Pages that were never written take no room, so one far out stands for all before it. */
static void write_far_page(struct fs *fs, uint32_t number, uint8_t byte)
{
    struct pages *pages = pool_pages(fs_pool(fs));
    uint8_t page[BLOCK_BYTES];

    memset(page, byte, sizeof page);
    catalog_lock(pool_catalog(fs_pool(fs)));
    must(pages_write(pages, number, page));
    catalog_unlock(pool_catalog(fs_pool(fs)));
    must(pool_checkpoint(fs_pool(fs)));
}

/* The longest run passes 256 GiB, which is a billion files. */
static void a_pool_that_began_small_outgrows_its_root(uint64_t seed)
{
    uint64_t catalog_bytes = effort(3, 8, 260) * GIB;
    uint32_t far = catalog_bytes / BLOCK_BYTES;
    struct rack *rack = rig_create("rs:4+2", DISKS, SMALL_DISK);
    atomic_uint_least64_t written = 0;
    uint8_t page[BLOCK_BYTES];

    rack_observe(rack, count_written, &written);
    struct fs *fs = mount_pool(rack);
    uint64_t before = pool_catalog_space(fs_pool(fs)).limit;
    for (unsigned bay = 0; bay < DISKS; bay++) {
        disk_insert(rack, DISKS + bay, catalog_bytes * 5 / 4);
        chore_replace(fs, rack, bay, DISKS + bay);
        chore_repair(fs);
        disk_set(rack, bay, DISK_ABSENT);
    }
    uint64_t after = pool_catalog_space(fs_pool(fs)).limit;
    expect(before < 16 * MIB && after > catalog_bytes, "the limit goes from %ju to %ju",
           (uintmax_t)before, (uintmax_t)after);

    write_far_page(fs, far, 1);
    expect(ledger_of(fs)->top.width, "the root still lists the mirrors");
    written = 0;
    write_far_page(fs, far + 1000, (uint8_t)seed);
    expect(written < 512 * KIB, "a small checkpoint writes %ju bytes", (uintmax_t)written);
    must(fs_close(fs));

    disk_set(rack, DISKS + seed % DISKS, DISK_ABSENT);
    fs = mount_pool(rack);
    catalog_lock(pool_catalog(fs_pool(fs)));
    must(pages_read(pool_pages(fs_pool(fs)), far + 1000, page));
    catalog_unlock(pool_catalog(fs_pool(fs)));
    expect(page[0] == (uint8_t)seed && page[BLOCK_BYTES - 1] == (uint8_t)seed, "the page is wrong");
    must(fs_close(fs));
    rack_free(rack);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(every_node_is_labelled_before_it_gets_a_root_with_a_ledger),
        TEST(a_ledger_is_healed_and_its_loss_is_refused),
        TEST(a_ledger_gets_wider_for_more_copies),
        TEST(mirrors_move_onto_a_new_node),
        TEST(a_pool_that_began_small_outgrows_its_root),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
