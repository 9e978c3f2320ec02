/* Columns of an encrypted pool that were changed on purpose, and so pass their checksums. */
#include <errno.h>
#include <stdio.h>

#include "backend/stripe/capsule.h"
#include "tests/model/chores.h"
#include "tests/support/collision.h"
#include "tests/unit/fs/fixture.h"

#define FILE_BYTES (690 * KIB + 777)

/* In the last two, symbols are not whole blocks. */
static const struct layout LAYOUTS[] = {
    {"rs:4+2", 6, NULL},
    {"clay:4+2", 6, NULL},
    {"rdp:4+2", 6, NULL},
    {"evenodd:3+2", 5, NULL},
    {"xcode:3+2", 5, NULL},
    {"less:4+2", 6, NULL},
    {"star:3+3", 6, NULL},
    {"hadamard:2+2", 4, NULL},
    {"miser:3+3", 6, NULL},
    {"twin:k=2,n0=3,n1=3", 6, NULL},
    {"mbcr:n=6,k=4,d=5,t=1", 6, NULL},
    {"rack:n=8,k=4,racks=4,d=2,f=2,e=2", 8, NULL},
    {"hadamard:4+2", 6, NULL},
    {"clay:10+4", 14, NULL},
};

struct scene {
    struct rack *rack, *pristine;
    struct fs *fs;
    uint64_t file;
    struct stripe *stripe; /* the one that the file starts in */
};

static void open_scene(struct scene *scene, bool read_only)
{
    struct fs_options options = rig_options();

    options.pool.read_only = read_only;
    scene->fs = rig_open(scene->rack, &options);
}

static void hold_stripe(struct scene *scene)
{
    must(stripes_fetch(pool_stripes(fs_pool(scene->fs)), 1, &scene->stripe));
}

static void close_scene(struct scene *scene)
{
    stripe_release(scene->stripe);
    must(fs_close(scene->fs));
}

static void reopen(struct scene *scene, bool read_only)
{
    close_scene(scene);
    open_scene(scene, read_only);
    hold_stripe(scene);
}

static struct scene prepare(const struct layout *layout)
{
    struct scene scene = {0};

    note_progress("%s", layout->code);
    rig_use(RIG_ENCRYPTED);
    scene.rack = rig_create(layout->code, layout->disks, SMALL_DISK);
    open_scene(&scene, false);
    scene.file = make_file(scene.fs, ROOT_INODE, "file", FILE_BYTES);
    must(pool_checkpoint(fs_pool(scene.fs)));
    scene.pristine = rack_copy(scene.rack);
    hold_stripe(&scene);
    return scene;
}

static void finish(struct scene *scene)
{
    close_scene(scene);
    rack_free(scene->rack);
    rack_free(scene->pristine);
}

static struct spot find_block(const struct scene *scene, unsigned column, uint32_t block)
{
    struct spot spot = find_column(scene->fs, 1, column);

    spot.offset += (uint64_t)block * BLOCK_BYTES;
    return spot;
}

/* Neither the column's table nor the catalog's hash of it needs to change. */
static void forge(const struct scene *scene, unsigned column, uint32_t block)
{
    struct spot spot = find_block(scene, column, block);
    uint8_t bytes[BLOCK_BYTES], forged[BLOCK_BYTES];

    disk_read(scene->rack, spot.bay, spot.offset, sizeof bytes, bytes);
    memcpy(forged, bytes, sizeof bytes);
    collide(forged, column_seed(scene->stripe, column) + block);
    expect(memcmp(bytes, forged, sizeof bytes) != 0 &&
               column_checksum(scene->stripe, column, block, bytes) ==
                   column_checksum(scene->stripe, column, block, forged),
           "the forgery is none");
    disk_write(scene->rack, spot.bay, spot.offset, sizeof forged, forged);
}

static uint32_t blocks_in_column(const struct scene *scene)
{
    return stripe_column_bytes(scene->stripe) / BLOCK_BYTES;
}

static void forge_column(const struct scene *scene, unsigned column)
{
    for (uint32_t block = 0; block < blocks_in_column(scene); block++)
        forge(scene, column, block);
}

/* Exchanges two blocks, and makes a table to match. Returns its hash. */
static uint64_t swap_blocks(const struct scene *scene, unsigned column)
{
    struct spot spot = find_column(scene->fs, 1, column);
    size_t length = stripe_column_bytes(scene->stripe);
    uint8_t *bytes = zeroed(length, 1);
    uint64_t hash;

    disk_read(scene->rack, spot.bay, spot.offset, length, bytes);
    disk_read(scene->rack, spot.bay, spot.offset, BLOCK_BYTES, bytes + BLOCK_BYTES);
    disk_read(scene->rack, spot.bay, spot.offset + BLOCK_BYTES, BLOCK_BYTES, bytes);
    struct buffer *table = column_make_table(scene->stripe, column, bytes, &hash);
    disk_write(scene->rack, spot.bay, spot.offset, length, bytes);
    disk_write(scene->rack, spot.bay, spot.offset + length, table_bytes_for(length), table->data);
    buffer_release(table);
    free(bytes);
    return hash;
}

/* A healed column may have moved, so `before` has each one's first place. */
static void expect_pristine(struct scene *scene, const struct spot *before)
{
    size_t length = stripe_column_bytes(scene->stripe);
    uint8_t *right = zeroed(length, 1), *found = zeroed(length, 1);

    for (unsigned column = 0; column < scene->stripe->codec->shape->columns; column++) {
        struct spot spot = find_column(scene->fs, 1, column);
        disk_read(scene->pristine, before[column].bay, before[column].offset, length, right);
        disk_read(scene->rack, spot.bay, spot.offset, length, found);
        expect(memcmp(right, found, length) == 0, "column %u is not as it was written", column);
    }
    free(right);
    free(found);
}

static void note_places(const struct scene *scene, struct spot *out)
{
    for (unsigned column = 0; column < scene->stripe->codec->shape->columns; column++)
        out[column] = find_column(scene->fs, 1, column);
}

static void expect_reads(struct scene *scene, struct dice *dice)
{
    reopen(scene, true);
    expect_range(scene->fs, scene->file, 0, 100);
    for (unsigned i = 0; i < 4; i++)
        expect_range(scene->fs, scene->file, roll_below(dice, FILE_BYTES - 5000), 5000);
    expect_file(scene->fs, scene->file, FILE_BYTES);
}

static struct scrub_report scrub(struct scene *scene)
{
    struct scrub_report report = {0};

    reopen(scene, false);
    must(scrub_data(fs_pool(scene->fs), &(struct scrub_options){0}, &report));
    return report;
}

/* The first column has data, and the last has parity. */
static void reads_go_around_forged_columns_and_a_scrub_heals_them(uint64_t seed)
{
    struct dice dice = {seed};

    for (const struct layout *layout = LAYOUTS; layout < LAYOUTS + LENGTH(LAYOUTS); layout++) {
        struct scene scene = prepare(layout);
        struct spot before[CODE_MAX_COLUMNS] = {0};

        note_places(&scene, before);
        forge_column(&scene, 0);
        forge_column(&scene, layout->disks - 1);
        expect_reads(&scene, &dice);

        struct scrub_report report = scrub(&scene);
        must(repairer_finish(fs_repairer(scene.fs), true, NULL));
        expect(!report.lost_bytes && !report.unhealed_parity, "the scrub lost something");
        expect_pristine(&scene, before);
        finish(&scene);
    }
}

/* Without the tags, it would take the data for right and make the parity match. */
static void a_scrub_believes_parity_over_forged_data(uint64_t seed)
{
    struct scene scene = prepare(&LAYOUTS[0]);
    struct spot before[CODE_MAX_COLUMNS] = {0};
    struct dice dice = {seed};
    struct error error;

    note_places(&scene, before);
    forge(&scene, 1, roll_below(&dice, blocks_in_column(&scene)));
    forge(&scene, 3, blocks_in_column(&scene) - 1);
    expect(codec_encoded_bytes(scene.stripe->codec, scene.stripe->stored) <
               4 * stripe_column_bytes(scene.stripe),
           "the second was to be in the zeros at the end");

    struct rack *copy = rack_copy(scene.rack);
    expect(rig_fsck(copy, 0, &error) < 0, "fsck finds nothing");
    rack_free(copy);

    struct scrub_report report = scrub(&scene);
    expect(report.bad_blocks == 2 && report.healed_blocks == 2 && !report.bad_parity,
           "%ju bad, %ju healed, and %ju with bad parity", (uintmax_t)report.bad_blocks,
           (uintmax_t)report.healed_blocks, (uintmax_t)report.bad_parity);
    expect_pristine(&scene, before);
    finish(&scene);
}

static void a_forged_helper_spoils_neither_a_degraded_read_nor_a_rebuild(uint64_t seed)
{
    struct dice dice = {seed};

    for (unsigned round = 0; round < 12; round++) {
        struct scene scene = prepare(&LAYOUTS[round / 4]);
        struct spot before[CODE_MAX_COLUMNS] = {0};
        unsigned lost = round % 2 ? 5 : 0, forged = round / 2 % 2 ? 2 : 1;

        note_places(&scene, before);
        forge_column(&scene, forged);
        close_scene(&scene);
        disk_set(scene.rack, before[lost].bay, DISK_ABSENT);
        open_scene(&scene, true);
        hold_stripe(&scene);
        expect_reads(&scene, &dice);

        close_scene(&scene);
        open_scene(&scene, false);
        unsigned bay = chore_insert_disk(scene.rack, 1U << before[lost].bay);
        chore_replace(scene.fs, scene.rack, before[lost].bay, bay);
        chore_repair(scene.fs);

        /* A plan that did without the forged column has not found it. */
        must(chore_scrub(scene.fs, &(struct scrub_report){0}));
        must(fs_close(scene.fs));
        expect_clean(scene.rack);

        /* The new column has to stand in for two others now. */
        disk_set(scene.rack, before[1].bay, DISK_ABSENT);
        disk_set(scene.rack, before[2].bay, DISK_ABSENT);
        open_scene(&scene, true);
        hold_stripe(&scene);
        expect_file(scene.fs, scene.file, FILE_BYTES);
        finish(&scene);
    }
}

static int read_byte(const struct scene *scene, uint64_t offset)
{
    uint8_t byte;
    return (int)fs_read(scene->fs, scene->file, offset, 1, &byte, READ_NO_ATIME);
}

static void too_many_forgeries_cost_their_capsules_and_no_more(uint64_t seed)
{
    struct scene scene = prepare(&LAYOUTS[0]);
    uint32_t per_column = blocks_in_column(&scene);

    (void)seed;
    for (unsigned column = 0; column < 3; column++)
        forge(&scene, column, 2);
    reopen(&scene, true);
    for (uint64_t at = 0; at < FILE_BYTES; at += CAPSULE_LOAD) {
        bool lost = at / CAPSULE_LOAD % per_column == 2 && at / CAPSULE_LOAD / per_column < 3;
        int result = read_byte(&scene, at);
        expect(result == (lost ? -EIO : 1), "a read at %ju gave %d", (uintmax_t)at, result);
    }
    expect_range(scene.fs, scene.file, 0, 2 * CAPSULE_LOAD);

    struct scrub_report report = scrub(&scene);
    expect(report.lost_bytes == 3 * CAPSULE_LOAD, "%ju bytes lost", (uintmax_t)report.lost_bytes);
    expect(ask_catalog(scene.fs, "SELECT min(position) FROM damage") == 2 * CAPSULE_LOAD,
           "the damage is recorded elsewhere");
    finish(&scene);
}

static void swapped_blocks_with_a_table_to_match_are_healed(uint64_t seed)
{
    struct scene scene = prepare(&LAYOUTS[0]);
    struct spot before[CODE_MAX_COLUMNS] = {0};

    note_places(&scene, before);
    swap_blocks(&scene, 0);
    swap_blocks(&scene, 4);
    expect_reads(&scene, &(struct dice){seed});
    scrub(&scene);
    must(repairer_finish(fs_repairer(scene.fs), true, NULL));
    expect_pristine(&scene, before);
    finish(&scene);
}

/* Only someone with the key could do that. The true bytes then fail their checksums. */
static void a_hash_to_match_as_well_gives_no_wrong_byte(uint64_t seed)
{
    struct scene scene = prepare(&LAYOUTS[0]);
    char sql[128];

    (void)seed;
    snprintf(sql, sizeof sql, "UPDATE col SET hash = %jd WHERE stripe = 1 AND position = 0",
             (intmax_t)swap_blocks(&scene, 0));
    run_sql(scene.fs, sql);
    reopen(&scene, true);
    expect(read_byte(&scene, 0) == -EIO, "a block was taken for another");
    expect_range(scene.fs, scene.file, 2 * CAPSULE_LOAD, FILE_BYTES - 2 * CAPSULE_LOAD);
    finish(&scene);
}

static int count_read(void *count, unsigned bay, const struct store_request *request)
{
    (void)bay;
    if (request->kind == IO_READ && request->offset >= LABEL_BYTES &&
        request->offset < SMALL_DISK - LABEL_BYTES)
        *(atomic_uint_least64_t *)count += UINT64_C(1) << 32 | request->length;
    return 0;
}

static void a_small_read_is_one_request(uint64_t seed)
{
    struct scene scene = prepare(&LAYOUTS[0]);
    atomic_uint_least64_t count = 0;
    uint8_t block[BLOCK_BYTES];

    (void)seed;
    close_scene(&scene);
    rack_observe(scene.rack, count_read, &count);
    open_scene(&scene, false);
    hold_stripe(&scene);

    /* The first read of a column brings its table, as in a plain pool. */
    struct reader *reader = pool_reader(fs_pool(scene.fs));
    must(reader_read(reader, scene.stripe, 30 * BLOCK_BYTES, sizeof block, block));
    count = 0;
    must(reader_read(reader, scene.stripe, 9 * BLOCK_BYTES, sizeof block, block));
    expect(count >> 32 == 1 && (uint32_t)count == 2 * CAPSULE_BYTES, "%u requests for %u bytes",
           (unsigned)(count >> 32), (unsigned)count);
    finish(&scene);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(reads_go_around_forged_columns_and_a_scrub_heals_them),
        TEST(a_scrub_believes_parity_over_forged_data),
        TEST(a_forged_helper_spoils_neither_a_degraded_read_nor_a_rebuild),
        TEST(too_many_forgeries_cost_their_capsules_and_no_more),
        TEST(swapped_blocks_with_a_table_to_match_are_healed),
        TEST(a_hash_to_match_as_well_gives_no_wrong_byte),
        TEST(a_small_read_is_one_request),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
