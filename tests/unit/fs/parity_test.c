/* Parity that was miscomputed, and so passes its checksums, never becomes a wrong byte. */
#include <errno.h>
#include <stdio.h>

#include "backend/pool/members.h"
#include "backend/pool/redundancy.h"
#include "backend/stripe/sums.h"
#include "tests/unit/fs/fixture.h"

#define FILE_BYTES (3 * MIB + 777)
#define NEW_BAY 15

static const struct shape {
    const char *code;
    unsigned disks;
} SHAPES[] = {
    {"rs:4+2", 6},
    {"clay:4+2", 6},
    {"rdp:4+2", 6},
    {"xcode:3+2", 5},
    {"less:4+2", 6},
    {"star:3+3", 6},
    {"hadamard:2+2", 4},
    {"miser:3+3", 6},
    {"clay:8+4", 12},
    {"twin:k=2,n0=3,n1=3", 6},
    {"mbcr:n=6,k=4,d=5,t=1", 6},
};

struct scene {
    struct rack *rack;
    struct fs *fs;
    uint64_t file;
    uint32_t length; /* of stripe 1, which the file starts with */
    const struct codec *codec;
};

static bool is_data(const struct codec *codec, unsigned symbol)
{
    for (unsigned i = 0; i < codec->shape->data; i++)
        if (code_data_symbol(codec->code, i) == symbol)
            return true;
    return false;
}

/* Writes a column of stripe 1 again, with checksums to match. */
static void forge(const struct scene *scene, unsigned column, const uint8_t *bytes)
{
    struct spot spot = find_column(scene->fs, 1, column);
    struct stripe *stripe;
    uint64_t hash;
    char sql[128];

    must(stripes_fetch(pool_stripes(fs_pool(scene->fs)), 1, &stripe));
    struct buffer *table = column_make_table(stripe, column, bytes, &hash);
    struct io io = column_table_io(stripe, IO_WRITE, stripe->columns[column].place.slot, table);
    disk_write(scene->rack, spot.bay, spot.offset, stripe_column_bytes(stripe), bytes);
    disk_write(scene->rack, spot.bay, io.offset, io.length, io.data);
    buffer_release(table);
    stripe_release(stripe);

    snprintf(sql, sizeof sql, "UPDATE col SET hash = %jd WHERE stripe = 1 AND position = %u",
             (intmax_t)hash, column);
    run_sql(scene->fs, sql);
}

/* Changes one byte in every `stride` of the column's parity. */
static void miscompute(const struct scene *scene, unsigned column, size_t stride, struct dice *dice)
{
    unsigned alpha = scene->codec->shape->alpha;
    size_t size = scene->codec->symbol_bytes;
    struct spot spot = find_column(scene->fs, 1, column);
    uint8_t *bytes = zeroed(alpha, size);

    disk_read(scene->rack, spot.bay, spot.offset, alpha * size, bytes);
    for (size_t at = 0; at < alpha * size; at += stride)
        if (!is_data(scene->codec, column * alpha + at / size))
            bytes[at] ^= 1 + roll_below(dice, 255);
    forge(scene, column, bytes);
    free(bytes);
}

static struct scene prepare(const struct shape *shape)
{
    struct scene scene = {.rack = rig_create(shape->code, shape->disks, SMALL_DISK)};
    struct fs_options options = rig_options();

    note_progress("%s", shape->code);
    scene.fs = rig_open(scene.rack, &options);
    scene.codec = stripes_default_codec(pool_stripes(fs_pool(scene.fs)));
    scene.length = scene.codec->capacity;
    scene.file = make_file(scene.fs, ROOT_INODE, "file", FILE_BYTES);
    must(pool_checkpoint(fs_pool(scene.fs)));
    return scene;
}

static void reopen(struct scene *scene, int without, bool read_only)
{
    struct fs_options options = rig_options();

    must(fs_close(scene->fs));
    if (without >= 0)
        disk_set(scene->rack, without, DISK_ABSENT);
    options.pool.read_only = read_only;
    scene->fs = rig_open(scene->rack, &options);
    scene->codec = stripes_default_codec(pool_stripes(fs_pool(scene->fs)));
}

static void finish(struct scene *scene)
{
    must(fs_close(scene->fs));
    rack_free(scene->rack);
}

static unsigned last_column(const struct scene *scene)
{
    return scene->codec->shape->columns - 1;
}

static unsigned column_of_data(const struct scene *scene, unsigned symbol)
{
    return code_data_symbol(scene->codec->code, symbol) / scene->codec->shape->alpha;
}

/* The first column of data is lost, and then the one with the sums. Each other is wrong in turn. */
static void one_wrong_column_leads_to_another_plan(uint64_t seed)
{
    struct dice dice = {seed};

    for (const struct shape *shape = SHAPES; shape < SHAPES + LENGTH(SHAPES); shape++) {
        for (unsigned round = 0; round < 4; round++) {
            struct scene scene = prepare(shape);
            unsigned lost = column_of_data(&scene, round % 2 ? scene.codec->shape->data - 1 : 0);
            unsigned wrong = last_column(&scene) - round / 2;
            wrong = wrong == lost ? 0 : wrong;
            miscompute(&scene, wrong, 1024, &dice);

            reopen(&scene, (int)find_column(scene.fs, 1, lost).bay, true);
            for (unsigned i = 0; i < 24; i++)
                expect_range(scene.fs, scene.file, roll_below(&dice, scene.length - 5000), 5000);
            reopen(&scene, -1, true);
            expect_file(scene.fs, scene.file, FILE_BYTES);
            finish(&scene);
        }
    }
}

/* Returns how many reads failed. */
static unsigned read_each_block(const struct scene *scene)
{
    uint8_t block[BLOCK_BYTES];
    unsigned failed = 0;

    for (uint32_t at = 0; at + sizeof block <= scene->length; at += 3 * sizeof block) {
        ssize_t result = fs_read(scene->fs, scene->file, at, sizeof block, block, READ_NO_ATIME);
        failed += result == -EIO;
        if (result != -EIO)
            expect_range(scene->fs, scene->file, at, sizeof block);
    }
    return failed;
}

static void with_no_right_parity_reads_fail(uint64_t seed)
{
    struct dice dice = {seed};

    for (const struct shape *shape = SHAPES; shape < SHAPES + 5; shape++) {
        struct scene scene = prepare(shape);
        for (unsigned column = 0; column <= last_column(&scene); column++)
            miscompute(&scene, column, 1024, &dice);
        reopen(&scene, (int)find_column(scene.fs, 1, 0).bay, true);

        unsigned failed = read_each_block(&scene), reads = scene.length / BLOCK_BYTES / 3;
        expect(failed > 0 && failed < reads / 2, "%u of %u reads failed", failed, reads);
        finish(&scene);
    }
}

static void the_sums_save_the_blocks_whose_parity_is_right(uint64_t seed)
{
    struct scene scene = prepare(&SHAPES[0]);
    struct dice dice = {seed};

    miscompute(&scene, 4, MIB, &dice);
    miscompute(&scene, 5, MIB, &dice);
    reopen(&scene, (int)find_column(scene.fs, 1, 0).bay, true);
    expect(read_each_block(&scene) == 1, "only the first block has wrong parity");
    finish(&scene);
}

/* The plan computes the whole window, good blocks included. */
static void a_wrong_result_does_not_spoil_the_blocks_beside_a_bad_one(uint64_t seed)
{
    struct scene scene = prepare(&SHAPES[0]);
    struct dice dice = {seed};
    struct spot spot = find_column(scene.fs, 1, 0);
    size_t size = scene.codec->symbol_bytes;
    uint8_t *parity = zeroed(size, 1);

    for (unsigned column = 4; column < 6; column++) {
        struct spot at = find_column(scene.fs, 1, column);
        disk_read(scene.rack, at.bay, at.offset, size, parity);
        parity[5 * BLOCK_BYTES + roll_below(&dice, BLOCK_BYTES)] ^= 1;
        forge(&scene, column, parity);
    }
    free(parity);
    flip_block(scene.rack, spot.bay, spot.offset);
    reopen(&scene, -1, true);
    expect_range(scene.fs, scene.file, 0, 8 * BLOCK_BYTES);
    finish(&scene);
}

static void replace(struct scene *scene, unsigned bay)
{
    struct replacement replacement = {bay, {.path = rack_path(scene->rack, NEW_BAY)}};
    struct error error;

    disk_insert(scene->rack, NEW_BAY, SMALL_DISK);
    expect(members_replace(fs_pool(scene->fs), &replacement, 1, &(struct handover_options){0},
                           &error) == 0,
           "%s", error.text);
    must(repairer_finish(fs_repairer(scene->fs), true, NULL));
}

static void expect_healed(struct scene *scene)
{
    must(repairer_finish(fs_repairer(scene->fs), true, NULL));
    struct redundancy redundancy = pool_redundancy(fs_pool(scene->fs), NEVER);
    expect(redundancy.complete && !redundancy.suspicion, "the pool is still degraded");
    expect_file(scene->fs, scene->file, FILE_BYTES);
    must(fs_close(scene->fs));
    expect_clean(scene->rack);
    rack_free(scene->rack);
}

/* When the wrong column is the lost one, no rebuild can match its hash. */
static void a_rebuild_gets_past_wrong_parity(uint64_t seed)
{
    struct dice dice = {seed};

    for (unsigned lost = 0; lost < 6; lost += 4) {
        for (const struct shape *shape = SHAPES; shape < SHAPES + 3; shape++) {
            struct scene scene = prepare(shape);
            unsigned bay = find_column(scene.fs, 1, lost).bay;
            miscompute(&scene, 4, 1024, &dice);
            reopen(&scene, (int)bay, false);
            replace(&scene, bay);
            expect_healed(&scene);
        }
    }
}

static void a_scrub_heals_all_parity_even_in_a_full_pool(uint64_t seed)
{
    static const uint8_t FILLING[64 * KIB];
    struct dice dice = {seed};

    for (const struct shape *shape = SHAPES; shape < SHAPES + LENGTH(SHAPES); shape++) {
        struct scene scene = prepare(shape);
        struct scrub_report report = {0};
        uint64_t filler = make_file(scene.fs, ROOT_INODE, "filler", 0);

        for (unsigned column = 0; column <= last_column(&scene); column++)
            miscompute(&scene, column, 1024, &dice);
        for (uint64_t at = 0; shape < SHAPES + 4; at += sizeof FILLING)
            if (fs_write(scene.fs, filler, at, sizeof FILLING, FILLING, 0) < 0)
                break;
        reopen(&scene, -1, false);
        must(scrub_data(fs_pool(scene.fs), &(struct scrub_options){0}, &report));
        expect(report.bad_parity == 1 && !report.unhealed_parity && !report.lost_bytes,
               "the scrub found %ju, and left %ju", (uintmax_t)report.bad_parity,
               (uintmax_t)report.unhealed_parity);
        expect_healed(&scene);
    }
}

static void parity_that_cannot_be_healed_yet_is_healed_when_the_node_returns(uint64_t seed)
{
    struct scene scene = prepare(&SHAPES[0]);
    struct scrub_report report = {0};
    struct dice dice = {seed};
    unsigned bay = find_column(scene.fs, 1, 0).bay;

    miscompute(&scene, 4, 1024, &dice);
    miscompute(&scene, 5, 1024, &dice);
    reopen(&scene, (int)bay, false);
    must(scrub_data(fs_pool(scene.fs), &(struct scrub_options){0}, &report));
    expect(report.unhealed_parity == 1 && report.lost_bytes, "the scrub claims too much");

    disk_set(scene.rack, bay, DISK_WORKING);
    reopen(&scene, -1, false);
    expect_healed(&scene);
}

static void the_sums_of_a_full_stripe_just_fit(uint64_t seed)
{
    (void)seed;
    for (uint32_t blocks = 2; blocks < 3000; blocks++) {
        struct codec codec = {.granule = BLOCK_BYTES, .data_bytes = blocks * BLOCK_BYTES};
        codec.capacity = sums_capacity(codec.data_bytes);
        uint32_t end = sums_end(&codec, codec.capacity);
        expect(end <= codec.data_bytes && end + BLOCK_BYTES >= codec.data_bytes,
               "the sums of %u blocks end at %u", blocks, end);
    }
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(one_wrong_column_leads_to_another_plan),
        TEST(with_no_right_parity_reads_fail),
        TEST(the_sums_save_the_blocks_whose_parity_is_right),
        TEST(a_wrong_result_does_not_spoil_the_blocks_beside_a_bad_one),
        TEST(a_rebuild_gets_past_wrong_parity),
        TEST(a_scrub_heals_all_parity_even_in_a_full_pool),
        TEST(parity_that_cannot_be_healed_yet_is_healed_when_the_node_returns),
        TEST(the_sums_of_a_full_stripe_just_fit),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
