/* How much cleaning a write waits for, and what the balancer moves and leaves alone. */
#include <fcntl.h>
#include <stdio.h>

#include "backend/pool/members.h"
#include "backend/pool/redundancy.h"
#include "backend/stripe/space.h"
#include "fs/data/cleaner.h"
#include "fs/data/victims.h"
#include "tests/unit/fs/fixture.h"

struct scene {
    struct rack *rack;
    struct fs *fs;
    unsigned bays;
    uint64_t stripe; /* in bytes */
};

/* One disk for each letter, which is its failure domain. A capital one is twice as large. */
static struct scene create(const char *code, const char *disks, uint64_t size)
{
    struct scene scene = {.rack = rack_new(), .bays = strlen(disks)};
    struct node_spec nodes[RACK_BAYS];
    char domains[RACK_BAYS][2] = {0};
    struct fs_options options = rig_options();

    for (unsigned bay = 0; bay < scene.bays; bay++) {
        disk_insert(scene.rack, bay, disks[bay] < 'a' ? 2 * size : size);
        domains[bay][0] = (char)(disks[bay] | ' ');
        nodes[bay] = (struct node_spec){rack_path(scene.rack, bay), domains[bay]};
    }
    must(fs_create(&(struct pool_spec){.nodes = nodes, .count = scene.bays, .code = code}, &options,
                   &scene.fs, NULL, NULL));
    scene.stripe = stripes_default_codec(pool_stripes(fs_pool(scene.fs)))->capacity;
    return scene;
}

static void finish(struct scene *scene)
{
    must(fs_close(scene->fs));
    expect_clean(scene->rack);
    rack_free(scene->rack);
}

static struct space space_of(const struct scene *scene)
{
    struct stripes *stripes = pool_stripes(fs_pool(scene->fs));
    return space_for(stripes, stripes_default_codec(stripes));
}

static uint64_t size_of(const struct scene *scene)
{
    return space_of(scene).used + space_of(scene).available;
}

static uint64_t fill(const struct scene *scene, const char *name, unsigned percent)
{
    uint64_t file =
        make_file(scene->fs, ROOT_INODE, name, space_of(scene).available / 100 * percent);

    must(pool_checkpoint(fs_pool(scene->fs)));
    return file;
}

static void punch(const struct scene *scene, uint64_t file, uint64_t offset, uint64_t length)
{
    must(fs_fallocate(scene->fs, file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, length));
}

static void add_disk(struct scene *scene, const char *domain, uint64_t size)
{
    struct node_spec spec = {rack_path(scene->rack, scene->bays), domain};

    disk_insert(scene->rack, scene->bays++, size);
    must(members_add(fs_pool(scene->fs), &spec, false, &(struct handover_options){0}, NULL));
}

static void set_disk(const struct scene *scene, unsigned bay, enum condition condition)
{
    disk_set(scene->rack, bay, condition);
    nodes_check(pool_roster(fs_pool(scene->fs)), PATIENT);
    if (condition == DISK_WORKING)
        must(members_online(fs_pool(scene->fs), rack_path(scene->rack, bay), false, NULL));
}

/* Returns how many columns it moved. */
static int64_t repair(const struct scene *scene)
{
    run_sql(scene->fs, "CREATE TEMP TABLE old AS SELECT stripe, position, node FROM col");
    must(repairer_finish(fs_repairer(scene->fs), true, NULL));
    int64_t moved =
        ask_catalog(scene->fs, "SELECT count(*) FROM old JOIN col USING (stripe, position)"
                               " WHERE old.node <> col.node");
    run_sql(scene->fs, "DROP TABLE old");
    return moved;
}

static void a_small_write_waits_for_one_round_however_full_the_stripes_are(uint64_t seed)
{
    static const uint8_t BLOCK[BLOCK_BYTES];
    struct scene scene = create("rs:1+1", "ab", 64 * MIB);
    struct cleaner *cleaner = fs_cleaner(scene.fs);
    uint64_t blocks = space_of(&scene).available / 100 * 99 / BLOCK_BYTES, most = 0;
    uint64_t file = fill(&scene, "file", 99);
    struct dice dice = {seed};

    for (unsigned i = 0; i < 600; i++) {
        uint64_t before = cleaner_moved_bytes(cleaner);
        must(fs_write(scene.fs, file, roll_below(&dice, blocks) * BLOCK_BYTES, BLOCK_BYTES, BLOCK,
                      0));
        most = MAX(most, cleaner_moved_bytes(cleaner) - before);
    }
    printf("  at most %.1f stripes for one write\n", (double)most / (double)scene.stripe);
    expect(most > 0 && most <= 2 * MOST_VICTIMS * scene.stripe, "that is too many, or none");
    finish(&scene);
}

static void the_floor_does_not_grow_with_the_pool(uint64_t seed)
{
    struct scene scene = create("rs:1+1", "ab", SMALL_DISK);
    struct space small = space_of(&scene);

    (void)seed;
    add_disk(&scene, "c", 4 * GIB);
    add_disk(&scene, "d", 4 * GIB);
    struct space large = space_of(&scene);
    expect(large.reserve > 20 * small.reserve, "the reserve has stayed small");
    expect(large.floor == small.floor, "a write may wait for %ju stripes", (uintmax_t)large.floor);
    finish(&scene);
}

static void nothing_is_cleaned_for_a_repair_that_no_node_can_take(uint64_t seed)
{
    struct scene scene = create("rs:2+1", "abc", SMALL_DISK);
    uint64_t file = fill(&scene, "file", 50);

    (void)seed;
    for (uint64_t offset = 0; offset < 10 * MIB; offset += 100 * KIB)
        punch(&scene, file, offset, 50 * KIB);
    set_disk(&scene, 0, DISK_ABSENT);
    repair(&scene);
    expect(cleaner_moved_bytes(fs_cleaner(scene.fs)) == 0, "it cleaned in vain");
    set_disk(&scene, 0, DISK_WORKING);
    repair(&scene);
    finish(&scene);
}

/* No stripe can be rebuilt on four nodes, so only the catalog has a reason to clean. */
static void the_catalog_s_copies_get_room_from_the_cleaner(uint64_t seed)
{
    static const uint8_t VALUE[60 * KIB];
    struct scene scene = create("rs:4+2", "abcdef", SMALL_DISK);
    char name[16];

    (void)seed;
    for (unsigned i = 0; i < 80; i++) {
        snprintf(name, sizeof name, "%u", i);
        must(fs_setxattr(scene.fs, make_file(scene.fs, ROOT_INODE, name, 1), "user.large", VALUE,
                         sizeof VALUE, 0));
    }
    uint64_t size = space_of(&scene).available, file = fill(&scene, "file", 85);
    for (uint64_t offset = 0; offset < size; offset += 100 * KIB)
        punch(&scene, file, offset, 50 * KIB);

    set_disk(&scene, 0, DISK_ABSENT);
    set_disk(&scene, 1, DISK_ABSENT);
    repair(&scene);
    expect(pages_fewest_copies(pool_pages(fs_pool(scene.fs)), true) == 3,
           "some copies are lacking");
    expect(cleaner_moved_bytes(fs_cleaner(scene.fs)), "there was room all along");
    set_disk(&scene, 0, DISK_WORKING);
    set_disk(&scene, 1, DISK_WORKING);
    repair(&scene);
    finish(&scene);
}

static void nothing_moves_while_all_space_is_usable_or_none_can_be_gained(uint64_t seed)
{
    static const struct {
        const char *disks, *added;
        unsigned percent;
    } CASES[] = {{"abcd", "e", 20}, {"Abc", NULL, 90}, {"abcc", "c", 90}};

    (void)seed;
    for (size_t i = 0; i < LENGTH(CASES); i++) {
        struct scene scene = create("rs:2+1", CASES[i].disks, SMALL_DISK);
        fill(&scene, "file", CASES[i].percent);
        if (CASES[i].added)
            add_disk(&scene, CASES[i].added, SMALL_DISK);
        expect(repair(&scene) == 0, "columns were moved on %s", CASES[i].disks);
        finish(&scene);
    }
}

/* A second disk in the small domain is of use as it is. One in a new domain needs columns. */
static void balancing_keeps_to_the_failure_domains(uint64_t seed)
{
    struct scene scene = create("rs:2+1", "ABc", SMALL_DISK);
    uint64_t size = size_of(&scene), file = fill(&scene, "file", 95);

    (void)seed;
    add_disk(&scene, "c", SMALL_DISK);
    expect(repair(&scene) == 0 && size_of(&scene) > 2 * size, "the small domain has not grown");
    add_disk(&scene, "d", 4 * SMALL_DISK);
    size = size_of(&scene);
    expect(repair(&scene) > 0 && size_of(&scene) > size, "nothing was gained");
    expect(!ask_catalog(scene.fs, "SELECT count(*) FROM col AS a JOIN col AS b USING (stripe)"
                                  " WHERE a.node = 2 AND b.node = 3"),
           "a domain has two columns of a stripe");
    expect_range(scene.fs, file, 0, size / 4);
    finish(&scene);
}

/* Node 0 then has nearly all of the free slots, and no node has come or gone. */
static void space_that_deleting_strands_comes_back_unasked(uint64_t seed)
{
    struct scene scene = create("rs:1+1", "abcdefgh", SMALL_DISK);
    uint64_t size = size_of(&scene), file = fill(&scene, "file", 98);
    number_list extents = {0};

    (void)seed;
    must(fs_start(scene.fs));
    must(repairer_finish(fs_repairer(scene.fs), false, NULL));
    clock_sleep(1500 * MILLISECOND); /* the watch calls the repairer once, at first */

    struct catalog *catalog = pool_catalog(fs_pool(scene.fs));
    catalog_lock(catalog);
    must(catalog_list(catalog,
                      "SELECT start, length FROM extent JOIN col USING (stripe) WHERE node = 0",
                      NO_ARGS, &extents));
    catalog_unlock(catalog);
    for (size_t i = 0; i < extents.count; i += 2)
        punch(&scene, file, extents.items[i], extents.items[i + 1]);
    free(extents.items);
    must(fs_sync(scene.fs, true));

    for (uint64_t deadline = clock_now() + 60 * SECOND; size_of(&scene) + 8 * scene.stripe < size;
         clock_sleep(20 * MILLISECOND))
        expect(clock_now() < deadline, "the pool stays at %ju of %ju bytes",
               (uintmax_t)size_of(&scene), (uintmax_t)size);
    finish(&scene);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(a_small_write_waits_for_one_round_however_full_the_stripes_are),
        TEST(the_floor_does_not_grow_with_the_pool),
        TEST(nothing_is_cleaned_for_a_repair_that_no_node_can_take),
        TEST(the_catalog_s_copies_get_room_from_the_cleaner),
        TEST(nothing_moves_while_all_space_is_usable_or_none_can_be_gained),
        TEST(balancing_keeps_to_the_failure_domains),
        TEST(space_that_deleting_strands_comes_back_unasked),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
