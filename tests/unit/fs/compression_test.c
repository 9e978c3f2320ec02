/* Compressed files through conversions, repairs and checks. frames_test.c has the frames alone. */
#include <stdlib.h>

#include "backend/pool/members.h"
#include "backend/pool/redundancy.h"
#include "backend/stripe/space.h"
#include "fs/control/json.h"
#include "fs/control/status.h"
#include "fs/policy.h"
#include "tests/support/forge.h"
#include "tests/support/portrait.h"
#include "tests/unit/fs/fixture.h"

#define TEXT_BYTES (700 * KIB + 77)

static uint8_t *text_of(uint64_t id, size_t size)
{
    uint8_t *bytes = zeroed(size, 1);

    roll_bytes(&(struct dice){id}, bytes, size, true);
    return bytes;
}

static uint64_t make_text(struct fs *fs, uint64_t parent, const char *name, size_t size)
{
    uint64_t id = make_file(fs, parent, name, 0);
    uint8_t *bytes = text_of(id, size);

    expect(fs_write(fs, id, 0, size, bytes, 0) == (ssize_t)size, "%s cannot be written", name);
    free(bytes);
    return id;
}

/* The file must have the text that was made for `original`. */
static void expect_text(struct fs *fs, uint64_t id, uint64_t original, size_t size)
{
    uint8_t *right = text_of(original, size), *found = zeroed(size, 1);

    ssize_t count = fs_read(fs, id, 0, size, found, READ_NO_ATIME);
    expect(count == (ssize_t)size && memcmp(found, right, size) == 0, "reading inode %ju gave %zd",
           (uintmax_t)id, count);
    free(right);
    free(found);
}

static uint64_t make_copy(struct fs *fs, uint64_t id, uint64_t parent, const char *name)
{
    uint64_t copy = make_file(fs, parent, name, 0);

    expect(fs_copy_range(fs, id, 0, copy, 0, TEXT_BYTES) == TEXT_BYTES, "the copy is short");
    return copy;
}

/* Returns the bytes that it moved. */
static uint64_t convert(struct fs *fs, uint64_t id, unsigned level)
{
    struct rewrite_report report = {0};

    must(compression_set(fs, id, level));
    must(policy_rewrite(fs, id, NULL, &report));
    return report.moved_bytes;
}

/* Of so many plain bytes, as status shows them, this many must be in frames of that level. */
static void expect_stored(struct fs *fs, uint64_t plain, unsigned level, uint64_t compressed)
{
    struct catalog *catalog = pool_catalog(fs_pool(fs));
    int64_t found = 0;

    must(pool_checkpoint(fs_pool(fs)));
    must(CATALOG_LOCKED(catalog,
                        catalog_get(catalog, "SELECT total(live) FROM frame WHERE level = ?1",
                                    ARGS(level), &found)));
    expect((uint64_t)found == compressed, "%ju bytes have level %u", (uintmax_t)found, level);

    json_t *status = status_describe(fs, NEVER), *figures = json_object_get(status, "compression");
    uint64_t stored = json_count(figures, "stored_bytes");
    expect(json_count(figures, "plain_bytes") == plain &&
               (compressed ? stored < plain - compressed / 2 : stored == plain),
           "status gives %s", json_dumps(figures, 0));
    json_decref(status);
}

static void finish(struct rack *rack, struct fs *fs)
{
    must(fs_close(fs));
    expect_clean(rack);
    rack_free(rack);
}

static void a_rewrite_compresses_and_decompresses_and_keeps_bytes_shared(uint64_t seed)
{
    struct rack *rack = rig_create("rs:2+1", 3, SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    uint64_t text = make_text(fs, ROOT_INODE, "text", TEXT_BYTES), plain = TEXT_BYTES + MIB;
    uint64_t copy = make_copy(fs, text, make_directory(fs, ROOT_INODE, "below"), "copy");

    (void)seed;
    must(pool_checkpoint(fs_pool(fs)));
    uint64_t noise = make_file(fs, ROOT_INODE, "noise", MIB);
    uint32_t snapshot = take_snapshot(fs);

    static const unsigned LEVELS[] = {1, 5, 0};
    for (const unsigned *level = LEVELS; level < LEVELS + LENGTH(LEVELS); level++) {
        uint64_t moved = convert(fs, ROOT_INODE, *level);
        expect(moved == TEXT_BYTES, "level %u moved %ju bytes", *level, (uintmax_t)moved);
        expect(convert(fs, ROOT_INODE, *level) == 0, "a second run has more to do");
        expect_stored(fs, plain, *level, *level ? TEXT_BYTES : 0);
        expect_text(fs, copy, text, TEXT_BYTES);
        expect_text(fs, id_in_snapshot(snapshot, text), text, TEXT_BYTES);
    }
    expect_file(fs, noise, MIB);
    finish(rack, fs);
}

static void shared_bytes_get_the_highest_level_that_is_asked_for(uint64_t seed)
{
    struct rack *rack = rig_create("rs:2+1", 3, SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    uint64_t text = make_text(fs, ROOT_INODE, "text", TEXT_BYTES);
    uint64_t copy = make_copy(fs, text, ROOT_INODE, "copy");

    (void)seed;
    convert(fs, text, 3);
    expect(convert(fs, copy, 0) + convert(fs, copy, 1) == 0, "a lower level has won");
    expect_stored(fs, TEXT_BYTES, 3, TEXT_BYTES);
    convert(fs, text, 0);
    expect_stored(fs, TEXT_BYTES, 1, TEXT_BYTES);
    finish(rack, fs);
}

static void a_copy_shares_only_under_the_same_policy(uint64_t seed)
{
    struct rack *rack = rig_create("rs:2+1", 3, SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    uint64_t directory = make_directory(fs, ROOT_INODE, "compressed");
    uint64_t text = make_text(fs, ROOT_INODE, "text", TEXT_BYTES);

    (void)seed;
    must(compression_set(fs, directory, 1));
    uint64_t copy = make_copy(fs, text, directory, "copy");
    expect_text(fs, make_copy(fs, copy, directory, "clone"), text, TEXT_BYTES);
    expect_stored(fs, 2 * TEXT_BYTES, 1, TEXT_BYTES);
    finish(rack, fs);
}

static void a_new_code_leaves_files_and_snapshots_compressed(uint64_t seed)
{
    struct rack *rack = rig_create("rs:2+1", 3, SMALL_DISK);
    struct fs *fs = open_defaults(rack);

    (void)seed;
    must(compression_set(fs, ROOT_INODE, 2));
    uint64_t gone = make_text(fs, ROOT_INODE, "gone", TEXT_BYTES);
    uint32_t snapshot = take_snapshot(fs);
    must(fs_unlink(fs, ROOT_INODE, "gone", false));
    make_text(fs, ROOT_INODE, "text", TEXT_BYTES);
    must(fs_sync(fs, true));

    must(policy_set(fs, ROOT_INODE, "rs:1+1", NULL));
    convert(fs, ROOT_INODE, 2);
    expect(ask_catalog(fs, "SELECT total(live) FROM stripe WHERE code = 0") == 0,
           "the old code is in use");
    expect_stored(fs, 2 * TEXT_BYTES, 2, 2 * TEXT_BYTES);
    expect_text(fs, id_in_snapshot(snapshot, gone), gone, TEXT_BYTES);
    finish(rack, fs);
}

static uint64_t available(struct fs *fs)
{
    struct stripes *stripes = pool_stripes(fs_pool(fs));
    return space_for(stripes, stripes_default_codec(stripes)).available;
}

/* Returns how much it wrote. */
static size_t fill_with_text(struct fs *fs, uint64_t id)
{
    uint8_t *bytes = text_of(id, 2 * SMALL_DISK);
    size_t size = 0;
    ssize_t result;

    while ((result = fs_write(fs, id, size, 32 * KIB, bytes + size, 0)) > 0)
        size += result;
    expect(result == -ENOSPC, "filling gave %zd", result);
    free(bytes);
    return size;
}

static void a_full_pool_can_be_compressed_and_refuses_to_expand(uint64_t seed)
{
    struct rack *rack = rig_create("rs:2+1", 3, SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    uint64_t id = make_file(fs, ROOT_INODE, "text", 0);
    size_t size = fill_with_text(fs, id);

    (void)seed;
    convert(fs, ROOT_INODE, 1);
    expect_stored(fs, size, 1, size);
    expect(available(fs) > size / 2, "only %ju bytes were gained", (uintmax_t)available(fs));

    make_file(fs, ROOT_INODE, "noise", size / 3);
    must(compression_set(fs, ROOT_INODE, 0));
    int result = policy_rewrite(fs, ROOT_INODE, NULL, &(struct rewrite_report){0});
    expect(result == -ENOSPC, "expanding gave %d", result);
    expect_text(fs, id, id, size);
    finish(rack, fs);
}

static void expect_whole(struct fs *fs)
{
    must(repairer_finish(fs_repairer(fs), true, NULL));
    expect(pool_redundancy(fs_pool(fs), NEVER).complete, "the pool stays degraded");
}

/* Returns the pool, opened again without the disks that have the first columns of its frames. */
static struct fs *lose_columns(struct rack *rack, struct fs *fs, unsigned count)
{
    struct fs_options options = rig_options();
    uint64_t stripe = ask_catalog(fs, "SELECT stripe FROM framed");
    unsigned bays[CODE_MAX_TOLERANCE];

    for (unsigned i = 0; i < count; i++)
        bays[i] = find_column(fs, stripe, i).bay;
    must(fs_close(fs));
    for (unsigned i = 0; i < count; i++)
        disk_set(rack, bays[i], DISK_ABSENT);
    options.pool.degraded = true;
    return rig_open(rack, &options);
}

static void replace_absent(struct rack *rack, struct fs *fs, unsigned disks)
{
    struct replacement pairs[CODE_MAX_TOLERANCE];
    struct error error;
    unsigned count = 0;

    for (unsigned bay = 0; bay < disks; bay++) {
        if (disk_condition(rack, bay) != DISK_ABSENT)
            continue;
        disk_insert(rack, disks + count, SMALL_DISK);
        pairs[count] = (struct replacement){bay, {.path = rack_path(rack, disks + count)}};
        count++;
    }
    expect(members_replace(fs_pool(fs), pairs, count, &(struct handover_options){0}, &error) == 0,
           "replace: %s", error.text);
}

/* A scrub heals it, and it is read with all the losses that it tolerates, and then rebuilt. */
static void try_code(const char *code, unsigned disks)
{
    struct rack *rack = rig_create(code, disks, SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    unsigned tolerates = stripes_default_codec(pool_stripes(fs_pool(fs)))->shape->tolerates;
    struct scrub_report report = {0};

    uint64_t id = make_text(fs, ROOT_INODE, "text", TEXT_BYTES);
    expect_stored(fs, TEXT_BYTES, DEFAULT_LEVEL, TEXT_BYTES);
    spoil_stripe(rack, fs, ask_catalog(fs, "SELECT stripe FROM framed"), tolerates, 0);
    must(scrub_data(fs_pool(fs), &(struct scrub_options){0}, &report));
    expect(report.healed_blocks == tolerates && !report.lost_bytes, "a scrub does not heal it");

    fs = lose_columns(rack, fs, tolerates);
    expect_text(fs, id, id, TEXT_BYTES);
    replace_absent(rack, fs, disks);
    expect_whole(fs);
    finish(rack, fs);
}

static void every_family_heals_reads_degraded_and_rebuilds(uint64_t seed)
{
    static const struct {
        const char *name;
        unsigned disks;
    } CODES[] = {{"rs:4+2", 6},
                 {"rdp:4+2", 6},
                 {"evenodd:3+2", 5},
                 {"star:3+3", 6},
                 {"xcode:3+2", 5},
                 {"clay:4+2", 6},
                 {"less:4+2", 6},
                 {"miser:3+3", 6},
                 {"hadamard:2+2", 4},
                 {"mbcr:n=6,k=4,d=5,t=1", 6},
                 {"twin:k=2,n0=3,n1=3", 6},
                 {"rack:n=8,k=4,racks=4,d=2,f=2,e=2", 8}};

    (void)seed;
    for (size_t i = 0; i < 2 * LENGTH(CODES); i++) {
        note_progress("%s, %s", CODES[i / 2].name,
                      rig_vary(RIG_COMPRESSED + i % 2 * RIG_ENCRYPTED));
        try_code(CODES[i / 2].name, CODES[i / 2].disks);
    }
    rig_use(0);
}

#define FORGED_BYTES 20000 /* plain, in each frame */
#define MAGIC 0x28, 0xb5, 0x2f, 0xfd

/* The starts of frames that must not decode. Zeros follow. */
static const uint8_t HOSTILE[][16] = {
    {0},
    {0x27, 0xb5, 0x2f, 0xfd, 0, 0, 0x80, 0x4e, 0x20, 'x', 0xc0}, /* an early release's format */
    {0x50, 0x2a, 0x4d, 0x18, 8},                                 /* skippable */
    {MAGIC},                                                     /* with no last block */
    {MAGIC, 0, 0x50, 0xfb, 0x70, 0x02, 'x'},                     /* a byte too few */
    {MAGIC, 0, 0x50, 0x0b, 0x71, 0x02, 'x'},                     /* a byte too many */
    {MAGIC, 1, 0x50, 7, 0x03, 0x71, 0x02, 'x'},                  /* for a dictionary */
    {MAGIC, 0xe0, 0, 0, 0, 0, 0, 1, 0, 0, 0x03, 0x71, 0x02},     /* of a terabyte, it says */
    {MAGIC, 0, 0x50, 0x01, 0x71, 0x02},                          /* longer than its room */
    {MAGIC, 0, 0x50, 0x45, 0, 0, 0xff, 0xff, 0xff, 0xff},        /* with a block of nonsense */
};

static const uint8_t SOUND[16] = {MAGIC, 0, 0x50, 0x03, 0x71, 0x02, 'x'};

/* Each hostile frame lies behind a sound one. */
static uint64_t forge_hostile_file(struct fs *fs)
{
    uint8_t stored[2 * LENGTH(HOSTILE)][32] = {0};
    struct frame frames[LENGTH(stored)];

    for (uint32_t i = 0; i < LENGTH(stored); i++) {
        memcpy(stored[i], i % 2 ? HOSTILE[i / 2] : SOUND, sizeof SOUND);
        frames[i] =
            (struct frame){i * FORGED_BYTES, FORGED_BYTES, i * sizeof *stored, sizeof *stored, 1};
    }
    return forge_file(fs, (struct forgery){*stored, frames, LENGTH(frames)});
}

static void expect_only_hostile_frames_listed(const json_t *files)
{
    json_t *ranges = json_array();

    for (json_int_t i = 0; i < (json_int_t)LENGTH(HOSTILE); i++)
        json_array_append_new(ranges, json_pack("[Ii]", (2 * i + 1) * FORGED_BYTES, FORGED_BYTES));
    json_t *expected = json_pack("[{ss so}]", "path", "/forged", "ranges", ranges);
    expect(json_equal(files, expected), "the list is %s", json_dumps(files, 0));
    json_decref(expected);
}

static void hostile_frames_give_eio_and_are_listed_by_path_and_range(uint64_t seed)
{
    struct rack *rack = rig_create("rs:2+1", 3, SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    uint64_t id = forge_hostile_file(fs);
    struct check_report report;
    uint8_t bytes[FORGED_BYTES];

    (void)seed;
    must(fs_close(fs));
    must(rig_check(rack, &(struct check_options){rig_options().pool, .data = true}, &report, NULL));
    expect_only_hostile_frames_listed(report.damaged_files);
    expect(!findings_invite_correction(&report.found), "the forgery is not sound otherwise");
    check_report_clear(&report);

    fs = open_defaults(rack);
    for (size_t i = 0; i < 2 * LENGTH(HOSTILE); i++) {
        ssize_t count = fs_read(fs, id, i * FORGED_BYTES, sizeof bytes, bytes, 0);
        expect(i % 2 ? count == -EIO : count == FORGED_BYTES && bytes[count - 1] == 'x',
               "frame %zu gave %zd", i, count);
    }
    must(scrub_suspects(fs_pool(fs), NULL, &(struct scrub_report){0}));
    json_t *status = status_describe(fs, NEVER);
    expect_only_hostile_frames_listed(json_object_get(status, "damaged_files"));
    json_decref(status);

    must(fs_unlink(fs, ROOT_INODE, "forged", false));
    must(fs_sync(fs, true));
    finish(rack, fs);
}

static void fsck_lists_the_bytes_of_frames_that_are_gone(uint64_t seed)
{
    struct rack *rack = rig_create("rs:2+1", 3, SMALL_DISK);
    struct fs *fs = open_defaults(rack);
    struct check_options options = {rig_options().pool, .correct = true};
    struct check_report report;

    (void)seed;
    forge_hostile_file(fs);
    run_sql(fs, "UPDATE frame SET size = -1 WHERE position = 20000;"
                "DELETE FROM frame WHERE position % 40000 AND size > 0");
    must(fs_close(fs));
    must(rig_check(rack, &options, &report, NULL));
    expect(report.found.of[BAD_FRAME].count == 1 && report.left.of[EXTENT_OUTSIDE_STRIPE].count,
           "the findings are wrong");
    expect_only_hostile_frames_listed(report.damaged_files);
    check_report_clear(&report);

    fs = open_defaults(rack);
    must(fs_unlink(fs, ROOT_INODE, "forged", false));
    must(fs_sync(fs, true));
    finish(rack, fs);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(a_rewrite_compresses_and_decompresses_and_keeps_bytes_shared),
        TEST(shared_bytes_get_the_highest_level_that_is_asked_for),
        TEST(a_copy_shares_only_under_the_same_policy),
        TEST(a_new_code_leaves_files_and_snapshots_compressed),
        TEST(a_full_pool_can_be_compressed_and_refuses_to_expand),
        TEST(every_family_heals_reads_degraded_and_rebuilds),
        TEST(hostile_frames_give_eio_and_are_listed_by_path_and_range),
        TEST(fsck_lists_the_bytes_of_frames_that_are_gone),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
