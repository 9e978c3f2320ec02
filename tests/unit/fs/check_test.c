/* Plants each of fsck's findings in a small pool. */
#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>

#include "fs/compression.h"
#include "fs/control/json.h"
#include "tests/support/portrait.h"
#include "tests/unit/fs/fixture.h"

#define RARE_NAME "a name that is easy to find"
#define LARGE_BYTES (3 * MIB)
#define SMALL_BYTES 5000

/* The inodes, which the statements below name by number. */
enum {
    OUTER = 2, /* /outer */
    INNER,     /* /outer/inner */
    LARGE,     /* /outer/large, from the start of stripe 1 */
    SMALL,     /* /outer/inner/RARE_NAME, alone in the last stripe */
    LINK,      /* /link */
};

static struct rack *specimen(void)
{
    struct rack *rack = rig_create("rs:4+2", 6, SMALL_DISK);
    struct fs_options options = rig_options();
    struct fs *fs = rig_open(rack, &options);
    struct inode link;

    make_directory(fs, ROOT_INODE, "outer");
    make_directory(fs, OUTER, "inner");
    make_file(fs, OUTER, "large", LARGE_BYTES);
    must(pool_checkpoint(fs_pool(fs)));
    make_file(fs, INNER, RARE_NAME, SMALL_BYTES);
    must(fs_make(fs, ROOT_INODE, "link", &(struct creation){S_IFLNK | 0777, .target = "outer"},
                 &link));
    expect(link.id == LINK, "inodes are no longer numbered in order");
    must(fs_setxattr(fs, SMALL, "user.note", "x", 1, 0));
    must(fs_close(fs));
    return rack;
}

/* Each of these is given the pool open, and closes it. */

static void lose_node(struct rack *rack, struct fs *fs)
{
    must(fs_close(fs));
    disk_set(rack, 5, DISK_ABSENT);
}

static void spoil_label(struct rack *rack, struct fs *fs)
{
    must(fs_close(fs));
    flip_block(rack, 1, 0);
}

static void spoil_journal(struct rack *rack, struct fs *fs)
{
    make_directory(fs, ROOT_INODE, "only in the journal");
    must(fs_sync(fs, false));
    make_file(fs, ROOT_INODE, "later", 20000);
    must(fs_sync(fs, false));
    fs_abandon(fs);
    spoil_text(rack, "only in the journal", RACK_BAYS);
}

static void spoil_page_twice(struct rack *rack, struct fs *fs)
{
    must(fs_close(fs));
    spoil_text(rack, RARE_NAME, 2);
}

static void spoil_page_everywhere(struct rack *rack, struct fs *fs)
{
    must(fs_close(fs));
    spoil_text(rack, RARE_NAME, RACK_BAYS);
}

/* Two snapshots, each with a version of its own in every table of history. */
static void make_history(struct fs *fs)
{
    uint64_t id = make_file(fs, ROOT_INODE, "0", 100);

    for (char name[] = "0", next[] = "1"; *name < '2'; ++*name, ++*next) {
        take_snapshot(fs);
        must(fs_write(fs, id, 0, 1, next, 0));
        must(fs_setxattr(fs, id, "user.note", next, 1, 0));
        must(fs_rename(fs, ROOT_INODE, name, ROOT_INODE, next, 0));
    }
}

/* Some whole ones, and one that is partly dead. */
static void make_frames(struct fs *fs)
{
    static const uint8_t ZEROS[300 * KIB];
    uint64_t id = make_file(fs, ROOT_INODE, "compressed", 0);

    must(compression_set(fs, id, DEFAULT_LEVEL));
    must(fs_write(fs, id, 0, sizeof ZEROS, ZEROS, 0));
    must(pool_checkpoint(fs_pool(fs)));
    must(fs_fallocate(fs, id, FALLOC_FL_ZERO_RANGE, 100, 5000));
}

/* The index is put back as it was before a name changed. */
static void outdate(struct fs *fs, const char *root_page_query)
{
    struct pages *pages = pool_pages(fs_pool(fs));
    int64_t page = ask_catalog(fs, root_page_query) - 1;
    uint8_t old[BLOCK_BYTES];

    must(pages_read(pages, page, old));
    must(fs_rename(fs, ROOT_INODE, "link", ROOT_INODE, "unindexed", 0));
    must(pages_write(pages, page, old));
    must(fs_close(fs));
}

static void outdate_index(struct rack *rack, struct fs *fs)
{
    (void)rack;
    outdate(fs, "SELECT rootpage FROM sqlite_schema WHERE name = 'entry_by_name'");
}

static void outdate_history_index(struct rack *rack, struct fs *fs)
{
    (void)rack;
    outdate(fs, "SELECT rootpage FROM sqlite_schema WHERE name = 'entry_history_by_name'");
}

static void miscount(struct rack *rack, struct fs *fs)
{
    struct catalog *catalog = pool_catalog(fs_pool(fs));

    (void)rack;
    must(catalog_begin(catalog));
    catalog_set(catalog, COUNTER_NEXT_INODE, 2);
    catalog_count(catalog, COUNTER_LIVE_BYTES, 99);
    must(catalog_end(catalog, 0));
    must(fs_close(fs));
}

static void write_degraded(struct rack *rack, struct fs *fs)
{
    disk_set(rack, 0, DISK_FAILING);
    make_file(fs, ROOT_INODE, "degraded", MIB);
    must(fs_close(fs));
    disk_set(rack, 0, DISK_WORKING);
}

static void spoil_two_columns(struct rack *rack, struct fs *fs)
{
    spoil_stripe(rack, fs, 1, 2, BLOCK_BYTES);
    must(fs_close(fs));
}

static void spoil_three_columns(struct rack *rack, struct fs *fs)
{
    spoil_stripe(rack, fs, 1, 3, BLOCK_BYTES);
    must(fs_close(fs));
}

/* As faulty memory would: the parity is wrong before its checksums are made. */
static void miscompute_parity(struct rack *rack, struct fs *fs)
{
    struct spot spot = find_column(fs, 1, 5);
    struct stripe *stripe;
    uint64_t hash;
    char sql[128];

    must(stripes_fetch(pool_stripes(fs_pool(fs)), 1, &stripe));
    uint8_t *column = zeroed(stripe_column_bytes(stripe), 1);
    struct buffer *table = column_make_table(stripe, 5, column, &hash);
    struct io io = column_table_io(stripe, IO_WRITE, stripe->columns[5].place.slot, table);
    disk_write(rack, spot.bay, spot.offset, stripe_column_bytes(stripe), column);
    disk_write(rack, spot.bay, io.offset, io.length, io.data);
    buffer_release(table);
    free(column);
    stripe_release(stripe);

    snprintf(sql, sizeof sql, "UPDATE col SET hash = %jd WHERE stripe = 1 AND position = 5",
             (intmax_t)hash);
    run_sql(fs, sql);
    must(fs_close(fs));
}

/* As a search with faulty arithmetic might: one of the twenty losses of three nodes loses data. */
static void choose_weak_code(struct rack *rack, struct fs *fs)
{
    static const uint8_t COEFFICIENTS[] = {224, 120, 243, 75, 58, 119, 198, 57, 53, 9, 74, 121};
    const struct codec *codec;
    struct code *code;

    (void)rack;
    must(code_load("less:3+3,alpha=2", COEFFICIENTS, sizeof COEFFICIENTS, &code, NULL));
    must(pool_add_code(fs_pool(fs), code, &codec, NULL));
    must(pool_set_default_code(fs_pool(fs), codec));
    must(fs_close(fs));
}

static void miscount_owners(struct rack *rack, struct fs *fs)
{
    (void)rack;
    must(fs_copy_range(fs, LARGE, 100, make_file(fs, OUTER, "copy", 0), 0, LARGE_BYTES));
    run_sql(fs, "UPDATE share SET current = 1 WHERE stripe = 1; DELETE FROM share WHERE stripe = 2;"
                "INSERT INTO share VALUES (77, 0, 10, 2, 0)");
    must(fs_close(fs));
}

enum remedy {
    CORRECTED,
    DELETE_LARGE, /* fsck discards no data, so that is left to the user */
    BEYOND_FSCK,
};

static const struct plant {
    enum finding_kind kind;
    enum remedy remedy;
    const char *sql;
    void (*harm)(struct rack *rack, struct fs *fs);
    bool history, frames; /* come first */
} PLANTS[] = {
    {MISSING_NODE, BEYOND_FSCK, .harm = lose_node},
    {BAD_LABEL, .harm = spoil_label},
    {LOST_COMMITS, BEYOND_FSCK, .harm = spoil_journal},
    {BAD_PAGE, .harm = spoil_page_twice},
    {LOST_PAGE, BEYOND_FSCK, .harm = spoil_page_everywhere},
    {BAD_CATALOG, .harm = outdate_index},
    {BAD_CATALOG, BEYOND_FSCK, .sql = "UPDATE col SET node = 99 WHERE stripe = 1 AND node = 1"},
    {BAD_COUNTER, .harm = miscount},
    {BAD_CATALOG, .history = true, .harm = outdate_history_index},
    {BAD_COUNTER, .history = true, .sql = "UPDATE snapshot SET number = 9 WHERE number = 2"},
    {BAD_SNAPSHOT, .history = true, .sql = "UPDATE snapshot SET name = x'2e2e' WHERE number = 1"},
    {BAD_SNAPSHOT, .history = true, .sql = "UPDATE snapshot SET number = -1 WHERE number = 1"},
    {STRAY_HISTORY, .history = true, .sql = "DELETE FROM snapshot WHERE number = 1"},
    {BAD_HISTORY, .history = true, .sql = "UPDATE inode_history SET born = 1"},
    {BAD_HISTORY, .history = true, .sql = "UPDATE entry_history SET born = 1"},
    {BAD_HISTORY, .history = true, .sql = "UPDATE xattr_history SET born = 1"},
    {BAD_HISTORY, .history = true, .sql = "UPDATE entry_history SET inode = 77"},
    {MISSING_ROOT, .sql = "DELETE FROM inode WHERE id = 1"},
    {MISSING_ROOT, .sql = "UPDATE inode SET mode = 0x81a4 WHERE id = 1"},
    {EXTENT_WITHOUT_FILE, .sql = "DELETE FROM inode WHERE id = 4"},
    {ENTRY_WITHOUT_DIRECTORY, .sql = "DELETE FROM inode WHERE id = 2"},
    {BAD_TYPE, .sql = "UPDATE inode SET mode = 0x41ed WHERE id = 4"},
    {BAD_TYPE, .sql = "UPDATE inode SET mode = 0x1ed WHERE id = 3"},
    {BAD_TYPE, .sql = "DELETE FROM target"},
    {BAD_ENTRY, .sql = "UPDATE entry SET name = x'612f62' WHERE inode = 4"},
    {BAD_ENTRY, .sql = "INSERT INTO entry VALUES (1, 900, 77, x'61')"},
    {BAD_ENTRY, .sql = "UPDATE entry SET parent = 4 WHERE inode = 5"},
    {DIRECTORY_NAMED_TWICE, .sql = "INSERT INTO entry VALUES (1, 900, 3, x'61')"},
    {DIRECTORY_LOOP, .sql = "UPDATE entry SET parent = 3 WHERE inode = 2"},
    {BAD_PARENT, .sql = "UPDATE inode SET parent = 1 WHERE id = 3"},
    {ORPHAN, .sql = "DELETE FROM entry WHERE inode IN (3, 4)"},
    {BAD_LINK_COUNT, .sql = "UPDATE inode SET links = 7 WHERE id = 2"},
    {BAD_LINK_COUNT, .sql = "UPDATE inode SET links = 0 WHERE id = 4"},
    {STRAY_ATTRIBUTE, .sql = "UPDATE xattr SET inode = 77; INSERT INTO target VALUES (78, x'61')"},
    {OVERLAPPING_EXTENTS, DELETE_LARGE, .sql = "INSERT INTO extent VALUES (4, 100, 1, 100, 50)"},
    {EXTENT_PAST_SIZE, .sql = "UPDATE inode SET size = 10 WHERE id = 4"},
    {EXTENT_OUTSIDE_STRIPE, DELETE_LARGE, .sql = "DELETE FROM stripe WHERE id = 1"},
    {EXTENT_OUTSIDE_STRIPE, DELETE_LARGE, .sql = "UPDATE stripe SET length = 9 WHERE id = 1"},
    {BAD_FRAME, .frames = true, .sql = "INSERT INTO frame VALUES (77, 0, 9, 0, 9, 1, 9, 9)"},
    {BAD_FRAME, .frames = true, .sql = "INSERT INTO framed VALUES (77, 0, 0, 0, 0)"},
    {BAD_FRAME, .frames = true,
     .sql = "INSERT INTO frame SELECT stripe, -5, 9, 0, 10, 1, 9, 9 FROM framed"},
    {BAD_FRAME_COUNT, .frames = true, .sql = "UPDATE frame SET live = 7 WHERE position = 0"},
    {BAD_FRAME_COUNT, .frames = true, .sql = "UPDATE frame SET basis = 0"},
    {BAD_FRAME_COUNT, .frames = true,
     .sql = "UPDATE framed SET code = 5, padding = -1, estimate = 1"},
    {BAD_FRAME_COUNT, .frames = true, .sql = "DELETE FROM framed"},
    {BAD_FRAME_COUNT, .frames = true, .sql = "DELETE FROM frame_total"},
    {BAD_BLOCK_COUNT, .sql = "UPDATE inode SET mapped = 1 WHERE id = 4"},
    {BAD_SHARE_COUNT, .harm = miscount_owners},
    {BAD_LIVE_COUNT, .sql = "UPDATE stripe SET live = 1 WHERE id = 1"},
    {STRAY_COLUMN, .sql = "INSERT INTO col VALUES (77, 0, 0, 20, 0, 0, 0)"},
    {BAD_SLOT_MAP, .sql = "DELETE FROM slotmap WHERE node = 2"},
    {BAD_SLOT_MAP, .sql = "INSERT INTO slotmap VALUES (99, 99, 1)"},
    {BAD_STRIPE, DELETE_LARGE, .sql = "UPDATE stripe SET symbol_bytes = 3 WHERE id = 1"},
    {BAD_STRIPE, DELETE_LARGE, .sql = "DELETE FROM col WHERE stripe = 1 AND position = 1"},
    {SHORT_REDUNDANCY, .harm = write_degraded},
    {BAD_BLOCK, .harm = spoil_two_columns},
    {BAD_PARITY, .harm = miscompute_parity},
    {WEAK_CODE, BEYOND_FSCK, .harm = choose_weak_code},
    {DAMAGED_FILE, DELETE_LARGE, .harm = spoil_three_columns},
};

static void plant(struct rack *rack, const struct plant *what)
{
    struct fs_options options = rig_options();
    struct fs *fs = rig_open(rack, &options);

    if (what->history)
        make_history(fs);
    if (what->frames)
        make_frames(fs);
    if (what->harm) {
        what->harm(rack, fs);
    } else {
        run_sql(fs, what->sql);
        must(fs_close(fs));
    }
}

struct verdict {
    struct findings found, left;
    size_t damaged_files;
};

static struct verdict fsck(struct rack *rack, bool correct)
{
    struct check_options options = {rig_options().pool, .correct = correct, .data = true};
    struct check_report report;
    struct error error;

    expect(rig_check(rack, &options, &report, &error) == 0, "fsck: %s", error.text);
    struct verdict verdict = {report.found, report.left, json_array_size(report.damaged_files)};
    check_report_clear(&report);
    return verdict;
}

/* Wherever their names now are: a clean check shows that they have some. */
static void expect_files(struct rack *rack, bool large_too)
{
    struct fs_options options = rig_options();
    struct fs *fs = rig_open(rack, &options);

    must(fs_sync(fs, true));
    if (large_too)
        expect_file(fs, LARGE, LARGE_BYTES);
    expect_file(fs, SMALL, SMALL_BYTES);
    must(fs_close(fs));
}

static void delete_large(struct rack *rack)
{
    struct fs_options options = rig_options();
    struct fs *fs = rig_open(rack, &options);

    expect_range(fs, LARGE, LARGE_BYTES - 1000, 1000);
    must(fs_unlink(fs, OUTER, "large", false));
    must(fs_sync(fs, true));
    must(fs_close(fs));
}

static int forbid_writing(void *context, unsigned bay, const struct store_request *request)
{
    (void)context;
    expect(request->kind == IO_READ || request->kind == IO_CHECK, "disk %u is written to", bay);
    return 0;
}

static void try_plant(struct rack *rack, const struct plant *what)
{
    printf("  %s\n", FINDING_TEXTS[what->kind].name);
    plant(rack, what);
    rack_observe(rack, forbid_writing, NULL);
    expect(fsck(rack, false).left.of[what->kind].count, "-n does not find it");
    rack_observe(rack, NULL, NULL);

    struct verdict verdict = fsck(rack, true);
    expect(verdict.found.of[what->kind].count, "-y does not find it");
    expect(findings_any(&verdict.left) == (what->remedy != CORRECTED), "-y reports wrongly");
    if (what->remedy != CORRECTED)
        expect(fsck(rack, true).left.of[what->kind].count, "a second run hides it");
    if (what->remedy == BEYOND_FSCK)
        return;

    if (what->remedy == DELETE_LARGE) {
        expect(verdict.damaged_files == 1 || what->kind == OVERLAPPING_EXTENTS, "no file is named");
        delete_large(rack);
        fsck(rack, true);
    }
    expect_clean(rack);
    expect_files(rack, what->remedy == CORRECTED);
}

static void each_finding_is_found_and_corrected_if_it_can_be(uint64_t seed)
{
    struct rack *original = specimen();
    uint64_t planted = 0;

    (void)seed;
    expect_clean(original);
    for (size_t i = 0; i < LENGTH(PLANTS); i++) {
        struct rack *rack = rack_copy(original);
        try_plant(rack, &PLANTS[i]);
        planted |= FINDING(PLANTS[i].kind);
        rack_free(rack);
    }
    expect(planted == FINDING(FINDING_KINDS) - 1, "some finding is never planted");
    rack_free(original);
}

static void orphans_go_to_lost_and_found(uint64_t seed)
{
    struct rack *rack = specimen();
    struct fs_options options = rig_options();
    struct inode home, inode;

    (void)seed;
    plant(rack, &(struct plant){.sql = "DELETE FROM entry WHERE inode IN (3, 4)"});
    fsck(rack, true);

    struct fs *fs = rig_open(rack, &options);
    must(fs_lookup(fs, ROOT_INODE, "lost+found", &home));
    expect((home.mode & 0777) == 0700, "others can look into lost+found");
    must(fs_lookup(fs, home.id, "#4", &inode));
    expect_file(fs, inode.id, LARGE_BYTES);
    must(fs_lookup(fs, home.id, "#3", &inode));
    must(fs_lookup(fs, inode.id, RARE_NAME, &inode));
    must(fs_close(fs));
    rack_free(rack);
}

static void damage_is_listed_under_each_name_with_its_exact_ranges(uint64_t seed)
{
    struct rack *rack = specimen();
    struct fs_options options = rig_options();
    struct check_report report;
    struct inode inode;
    uint8_t byte;

    (void)seed;
    struct fs *fs = rig_open(rack, &options);
    must(fs_link(fs, LARGE, ROOT_INODE, "second\n\xff", &inode));
    json_int_t column = ask_catalog(fs, "SELECT symbol_bytes FROM stripe WHERE id = 1");
    json_int_t block = BLOCK_BYTES;
    spoil_three_columns(rack, fs);

    json_t *ranges =
        json_pack("[[II][II][II]]", block, block, column + block, block, 2 * column + block, block);
    json_t *expected = json_pack("[{ss sO}{ss so}]", "path", "/second\n\\xff", "ranges", ranges,
                                 "path", "/outer/large", "ranges", ranges);
    must(rig_check(rack, &(struct check_options){options.pool, .data = true}, &report, NULL));
    expect(json_equal(report.damaged_files, expected), "the list is %s",
           json_dumps(report.damaged_files, 0));
    json_decref(expected);
    check_report_clear(&report);

    fs = rig_open(rack, &options);
    expect_range(fs, LARGE, 0, block);
    expect(fs_read(fs, LARGE, block, 1, &byte, 0) == -EIO, "a lost byte can be read");
    expect_range(fs, LARGE, 2 * block, column - block);
    must(fs_close(fs));
    rack_free(rack);
}

static void damage_that_no_file_needs_is_corrected(uint64_t seed)
{
    struct rack *rack = specimen();
    struct fs_options options = rig_options();
    struct fs *fs = rig_open(rack, &options);
    int64_t column = ask_catalog(fs, "SELECT symbol_bytes FROM stripe WHERE id = 1");

    (void)seed;
    must(fs_fallocate(fs, LARGE, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, 3 * column));
    spoil_three_columns(rack, fs);
    struct verdict verdict = fsck(rack, true);
    expect(verdict.found.of[BAD_BLOCK].count && !findings_any(&verdict.left), "errors are left");
    expect_clean(rack);

    fs = rig_open(rack, &options);
    expect_range(fs, LARGE, 3 * column, LARGE_BYTES - 3 * column);
    must(fs_close(fs));
    rack_free(rack);
}

struct witness {
    struct rack *rack;
    pthread_mutex_t lock;
    ARRAY(struct rack *) moments;
};

static int keep_moment(void *context, unsigned bay, const struct store_request *request)
{
    struct witness *witness = context;

    if (request->kind == IO_FLUSH && bay % 3 == 1) {
        pthread_mutex_lock(&witness->lock);
        list_push(&witness->moments, rack_copy(witness->rack));
        pthread_mutex_unlock(&witness->lock);
    }
    return 0;
}

static struct rack *specimen_with_many_faults(void)
{
    struct rack *rack = specimen();

    plant(rack, &(struct plant){.harm = spoil_two_columns});
    plant(rack, &(struct plant){.sql = "DELETE FROM entry WHERE inode = 3; DELETE FROM slotmap;"
                                       "UPDATE inode SET links = 0 WHERE id = 4"});
    flip_block(rack, 1, 0);
    return rack;
}

static void expect_next_run_finishes(struct rack *rack)
{
    struct verdict verdict = fsck(rack, true);

    expect(!findings_any(&verdict.left), "errors are left");
    expect_clean(rack);
    expect_files(rack, true);
    rack_free(rack);
}

static void a_power_cut_during_a_correction_loses_nothing(uint64_t seed)
{
    struct witness witness = {specimen_with_many_faults(), PTHREAD_MUTEX_INITIALIZER, {0}};
    struct dice dice = {seed};

    rack_observe(witness.rack, keep_moment, &witness);
    fsck(witness.rack, true);
    expect(witness.moments.count > 10, "too few moments to try");
    for (size_t i = 0; i < witness.moments.count; i++) {
        rack_lose_power(witness.moments.items[i], &dice);
        expect_next_run_finishes(witness.moments.items[i]);
    }
    free(witness.moments.items);
    rack_free(witness.rack);
}

static bool count_down(void *left, uint64_t done, uint64_t total)
{
    (void)done, (void)total;
    return --*(int *)left > 0;
}

static void an_interrupted_run_says_so_and_the_next_finishes(uint64_t seed)
{
    struct rack *original = specimen_with_many_faults();

    (void)seed;
    for (int steps = 1, left = 0; left <= 0; steps += 2) {
        struct rack *rack = rack_copy(original);
        struct progress progress = {count_down, &left};
        struct check_options options = {rig_options().pool, .correct = true, .data = true,
                                        .progress = &progress};
        struct check_report report;
        struct error error;

        left = steps;
        int result = rig_check(rack, &options, &report, &error);
        expect(result == (left > 0 ? 0 : -EINTR), "stopped at step %d, it gives %d", steps, result);
        check_report_clear(&report);
        expect_next_run_finishes(rack);
    }
    rack_free(original);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(each_finding_is_found_and_corrected_if_it_can_be),
        TEST(orphans_go_to_lost_and_found),
        TEST(damage_is_listed_under_each_name_with_its_exact_ranges),
        TEST(damage_that_no_file_needs_is_corrected),
        TEST(a_power_cut_during_a_correction_loses_nothing),
        TEST(an_interrupted_run_says_so_and_the_next_finishes),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
