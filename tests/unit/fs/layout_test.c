/* Where the bytes of files end up: packing, and defragmenting on request or when idle. */
#include <stdio.h>

#include "backend/stripe/space.h"
#include "fs/data/cleaner.h"
#include "fs/data/defragger.h"
#include "fs/defrag.h"
#include "tests/unit/fs/fixture.h"

#define FILES 4
#define FILE_BYTES MIB
#define BLOCKS (FILE_BYTES / BLOCK_BYTES)

struct scene {
    struct rack *rack;
    struct fs *fs;
    uint64_t files[FILES];
    atomic_uint_least64_t reads, written_bytes;
};

static int observe(void *context, unsigned bay, const struct store_request *request)
{
    struct scene *scene = context;

    (void)bay;
    scene->reads += request->kind == IO_READ;
    scene->written_bytes += request->kind == IO_WRITE ? request->length : 0;
    return 0;
}

/* Empty files, in a pool whose stripes hold a little under 1 MiB. */
static void begin(struct scene *scene)
{
    *scene = (struct scene){.rack = rig_create("rs:4+2", 6, SMALL_DISK)};
    rack_observe(scene->rack, observe, scene);
    scene->fs = open_defaults(scene->rack);
    for (unsigned i = 0; i < FILES; i++)
        scene->files[i] = make_file(scene->fs, ROOT_INODE, (char[]){(char)('a' + i), 0}, 0);
    scene->written_bytes = 0;
}

static void end(struct scene *scene)
{
    must(fs_close(scene->fs));
    expect_clean(scene->rack);
    rack_free(scene->rack);
}

static void seal(struct scene *scene)
{
    must(pool_checkpoint(fs_pool(scene->fs)));
}

static int64_t count_extents(struct scene *scene)
{
    return ask_catalog(scene->fs, "SELECT count(*) FROM extent");
}

static uint64_t packed_bytes(struct scene *scene)
{
    return packer_packed_bytes(fs_packer(scene->fs));
}

/* Gives each file FILE_BYTES of its known contents, `step` bytes at a time. */
static void append_in_turn(struct scene *scene, size_t step, unsigned steps_per_sync)
{
    uint8_t *contents[FILES];

    for (unsigned i = 0; i < FILES; i++)
        contents[i] = contents_of(scene->files[i], FILE_BYTES);
    for (size_t at = 0; at < FILE_BYTES; at += step) {
        for (unsigned i = 0; i < FILES; i++)
            must(fs_write(scene->fs, scene->files[i], at, MIN(step, FILE_BYTES - at),
                          contents[i] + at, 0));
        if (steps_per_sync && at / step % steps_per_sync == 0)
            must(fs_sync(scene->fs, false));
    }
    for (unsigned i = 0; i < FILES; i++)
        free(contents[i]);
}

static void expect_files(struct scene *scene)
{
    for (unsigned i = 0; i < FILES; i++)
        expect_file(scene->fs, scene->files[i], FILE_BYTES);
}

/* Writes each block once, far from the one before, which packing leaves alone. */
static void scatter(struct scene *scene, uint64_t file)
{
    uint8_t *contents = contents_of(file, FILE_BYTES);

    for (size_t i = 0; i < BLOCKS; i++) {
        size_t at = i * 101 % BLOCKS * BLOCK_BYTES;
        must(fs_write(scene->fs, file, at, BLOCK_BYTES, contents + at, 0));
    }
    free(contents);
    seal(scene);
    expect(count_extents(scene) >= (int64_t)BLOCKS, "the file is not scattered");
}

/* But for one that has only the last few blocks. */
static void expect_one_run_in_each_stripe(struct scene *scene)
{
    int64_t most = ask_catalog(scene->fs, "SELECT max(n) FROM (SELECT count(*) n FROM extent"
                                          " JOIN stripe ON stripe = id WHERE live > 32768"
                                          " GROUP BY inode, stripe)");
    expect(most == 1, "a file has %jd extents in one stripe", (intmax_t)most);
}

static void files_written_in_turn_are_stored_in_runs_and_only_once(uint64_t seed)
{
    static const size_t STEPS[] = {BLOCK_BYTES, 3000};
    struct scene scene;

    (void)seed;
    for (size_t i = 0; i < LENGTH(STEPS); i++) {
        begin(&scene);
        append_in_turn(&scene, STEPS[i], 0);
        seal(&scene);
        expect_one_run_in_each_stripe(&scene);
        expect(scene.written_bytes < FILES * FILE_BYTES * 7 / 4, "%ju bytes were written",
               (uintmax_t)scene.written_bytes);
        expect_files(&scene);
        end(&scene);
    }
}

static void what_was_synced_before_packing_survives_a_crash_after_it(uint64_t seed)
{
    struct scene scene;

    begin(&scene);
    append_in_turn(&scene, BLOCK_BYTES, 15);
    expect(packed_bytes(&scene) >= (FILES - 1) * FILE_BYTES, "syncing kept it from packing");
    fs_abandon(scene.fs);
    rack_lose_power(scene.rack, &(struct dice){seed});
    scene.fs = open_defaults(scene.rack);
    expect_files(&scene);
    end(&scene);
}

static void a_degraded_pool_is_packed_too(uint64_t seed)
{
    struct scene scene;

    (void)seed;
    begin(&scene);
    disk_set(scene.rack, 1, DISK_ABSENT);
    append_in_turn(&scene, BLOCK_BYTES, 0);
    seal(&scene);
    expect_one_run_in_each_stripe(&scene);
    expect_files(&scene);
    must(fs_close(scene.fs));
    rack_free(scene.rack);
}

static void writers_in_turn_can_fill_the_pool(uint64_t seed)
{
    static const uint8_t BYTES[32 * KIB];
    struct scene scene;
    ssize_t result = 0;

    (void)seed;
    begin(&scene);
    struct stripes *stripes = pool_stripes(fs_pool(scene.fs));
    uint64_t promised = space_for(stripes, stripes_default_codec(stripes)).available, written = 0;
    for (unsigned i = 0; result >= 0; written += MAX(result, 0), i++)
        result = fs_write(scene.fs, scene.files[i % FILES], i / FILES * sizeof BYTES, sizeof BYTES,
                          BYTES, 0);

    expect(result == -ENOSPC, "%s", strerror(-result));
    expect(written + MIB > promised, "%ju of %ju bytes fit", (uintmax_t)written,
           (uintmax_t)promised);
    expect(packed_bytes(&scene) > written / 2, "little was packed");
    end(&scene);
}

static void make_small_file(struct scene *scene, uint64_t directory, unsigned number)
{
    char name[16];

    snprintf(name, sizeof name, "%u", number);
    make_file(scene->fs, directory, name, 5000);
}

static void what_would_gain_nothing_is_sealed_where_it_lies(uint64_t seed)
{
    uint64_t directories[20] = {ROOT_INODE};
    struct scene scene;

    (void)seed;
    begin(&scene);
    scatter(&scene, scene.files[0]);
    make_file(scene.fs, ROOT_INODE, "stream", 3 * MIB);
    seal(&scene);

    /* As tar does, with files both before and after each directory. */
    for (unsigned i = 1; i < LENGTH(directories); i++) {
        directories[i] = make_directory(scene.fs, directories[i - 1], "below");
        make_small_file(&scene, directories[i], 0);
    }
    for (unsigned i = LENGTH(directories); i--;)
        make_small_file(&scene, directories[i], 1);
    seal(&scene);
    expect(packed_bytes(&scene) == 0, "%ju bytes were packed", (uintmax_t)packed_bytes(&scene));
    end(&scene);
}

static void small_files_are_stored_by_directory(uint64_t seed)
{
    struct scene scene;

    (void)seed;
    begin(&scene);
    uint64_t directories[] = {make_directory(scene.fs, ROOT_INODE, "one"),
                              make_directory(scene.fs, ROOT_INODE, "two")};
    for (unsigned i = 0; i < 100; i++)
        make_small_file(&scene, directories[i % 2], i);
    seal(&scene);

    int64_t span =
        ask_catalog(scene.fs, "SELECT max(n) FROM (SELECT max(position) - min(position) n"
                              " FROM extent JOIN entry USING (inode) GROUP BY parent)");
    expect(span == INT64_C(49) * 5000, "a directory spans %jd bytes", (intmax_t)span);
    for (unsigned i = 0; i < 100; i++)
        expect_file(scene.fs, directories[1] + 1 + i, 5000);
    end(&scene);
}

static void bytes_that_die_in_the_stage_are_not_written(uint64_t seed)
{
    struct scene scene;

    (void)seed;
    begin(&scene);
    uint8_t *contents = contents_of(scene.files[0], BLOCK_BYTES);
    for (unsigned i = 0; i < BLOCKS * 3 / 4; i++)
        must(fs_write(scene.fs, scene.files[0], 0, BLOCK_BYTES, contents, 0));
    free(contents);
    seal(&scene);

    expect(ask_catalog(scene.fs, "SELECT total(length) FROM stripe") == BLOCK_BYTES,
           "dead bytes were stored");
    expect_file(scene.fs, scene.files[0], BLOCK_BYTES);
    end(&scene);
}

static void the_cleaner_and_a_writer_do_not_shred_each_other(uint64_t seed)
{
    struct scene scene;
    char name[] = "A";

    (void)seed;
    begin(&scene);
    for (; name[0] < 'K'; name[0]++) {
        make_file(scene.fs, ROOT_INODE, name, 32 * KIB);
        seal(&scene);
    }
    uint8_t *contents = contents_of(scene.files[0], FILE_BYTES);
    for (uint64_t stripe = 1, at = 0; stripe <= 10; stripe++, at += 32 * KIB) {
        must(cleaner_evacuate(fs_cleaner(scene.fs), stripe));
        must(fs_write(scene.fs, scene.files[0], at, 32 * KIB, contents + at, 0));
    }
    free(contents);
    seal(&scene);

    expect(cleaner_moved_bytes(fs_cleaner(scene.fs)) == 320 * KIB, "the cleaner did not cut in");
    expect_one_run_in_each_stripe(&scene);
    expect_file(scene.fs, scene.files[0], 320 * KIB);
    end(&scene);
}

static struct defrag_report defrag(struct scene *scene, uint64_t id)
{
    struct defrag_report report = {0};

    must(fs_defrag(scene->fs, id, NULL, &report));
    return report;
}

static void defrag_moves_only_scattered_files_and_reads_them_in_order(uint64_t seed)
{
    struct scene scene;
    struct inode before, after;

    (void)seed;
    begin(&scene);
    scatter(&scene, scene.files[0]);
    make_file(scene.fs, make_directory(scene.fs, ROOT_INODE, "below"), "stream", 3 * MIB);
    seal(&scene);
    must(fs_getattr(scene.fs, scene.files[0], &before));

    scene.reads = 0;
    struct defrag_report report = defrag(&scene, ROOT_INODE);
    expect(scene.reads < BLOCKS / 8, "it took %ju reads", (uintmax_t)scene.reads);
    expect(report.examined_files == FILES + 1 && report.rewritten.files == 1 &&
               report.rewritten.moved_bytes == FILE_BYTES,
           "it moved %ju bytes", (uintmax_t)report.rewritten.moved_bytes);
    expect_one_run_in_each_stripe(&scene);
    expect(defrag(&scene, ROOT_INODE).rewritten.moved_bytes == 0, "it is never content");

    must(fs_getattr(scene.fs, scene.files[0], &after));
    expect(memcmp(&before.mtime, &after.mtime, sizeof after.mtime) == 0 &&
               memcmp(&before.ctime, &after.ctime, sizeof after.ctime) == 0,
           "the file's times have changed");
    expect_file(scene.fs, scene.files[0], FILE_BYTES);
    end(&scene);
}

static void defrag_is_not_undone_by_the_cleaner_in_a_nearly_full_pool(uint64_t seed)
{
    const size_t length = 16 * MIB, step = 16 * KIB;
    struct scene scene;

    (void)seed;
    begin(&scene);
    uint64_t file = scene.files[0];
    uint8_t *contents = contents_of(file, length);
    for (size_t i = 0; i < length / step; i++) {
        size_t at = i * 389 * step % length;
        must(fs_write(scene.fs, file, at, step, contents + at, 0));
    }
    free(contents);
    struct stripes *stripes = pool_stripes(fs_pool(scene.fs));
    uint64_t available = space_for(stripes, stripes_default_codec(stripes)).available;
    make_file(scene.fs, ROOT_INODE, "filler", available - 3 * MIB);
    seal(&scene);

    expect(defrag(&scene, file).rewritten.moved_bytes == length, "it did not move each byte once");
    expect(cleaner_moved_bytes(fs_cleaner(scene.fs)) > 0, "the pool has too much room");
    uint64_t again = defrag(&scene, file).rewritten.moved_bytes;
    expect(again == 0, "%ju bytes were still scattered", (uintmax_t)again);
    expect_file(scene.fs, file, length);
    end(&scene);
}

static void defrag_leaves_behind_only_what_cannot_be_read(uint64_t seed)
{
    struct scene scene;

    (void)seed;
    begin(&scene);
    scatter(&scene, scene.files[0]);
    spoil_stripe(scene.rack, scene.fs, 1, 3, 0);

    struct rewrite_report report = defrag(&scene, scene.files[0]).rewritten;
    expect(report.unreadable_bytes == UINT64_C(3) * BLOCK_BYTES &&
               report.moved_bytes + report.unreadable_bytes == FILE_BYTES,
           "it left %ju bytes", (uintmax_t)report.unreadable_bytes);

    uint8_t *contents = contents_of(scene.files[0], FILE_BYTES), block[BLOCK_BYTES];
    size_t lost = 0;
    for (size_t at = 0; at < FILE_BYTES; at += BLOCK_BYTES) {
        ssize_t result = fs_read(scene.fs, scene.files[0], at, BLOCK_BYTES, block, READ_NO_ATIME);
        expect(result == -EIO || memcmp(block, contents + at, BLOCK_BYTES) == 0, "wrong bytes");
        lost += result == -EIO;
    }
    expect(lost == 3, "%zu blocks are lost", lost);
    free(contents);
    must(fs_close(scene.fs));
    rack_free(scene.rack);
}

static uint64_t moved_in_round(struct scene *scene, uint64_t seconds_from_now)
{
    struct defragger *defragger = fs_defragger(scene->fs);
    uint64_t before = defragger_moved_bytes(defragger);

    defragger_round(defragger,
                    stripes_last_use(pool_stripes(fs_pool(scene->fs))) + seconds_from_now * SECOND);
    return defragger_moved_bytes(defragger) - before;
}

static void a_scattered_file_is_put_in_order_once_it_is_read_and_the_pool_is_idle(uint64_t seed)
{
    struct scene scene;

    (void)seed;
    begin(&scene);
    scatter(&scene, scene.files[0]);
    expect_range(scene.fs, scene.files[0], 0, BLOCK_BYTES);
    expect_range(scene.fs, scene.files[0], FILE_BYTES - BLOCK_BYTES, BLOCK_BYTES);
    expect(moved_in_round(&scene, 10) == 0, "it moved a file that is hardly read");

    expect_file(scene.fs, scene.files[0], FILE_BYTES);
    expect(moved_in_round(&scene, 1) == 0, "it did not wait for the pool to be idle");
    expect(moved_in_round(&scene, 10) == FILE_BYTES, "it did not move the file");
    expect_one_run_in_each_stripe(&scene);

    expect_file(scene.fs, scene.files[0], FILE_BYTES);
    expect(moved_in_round(&scene, 10) == 0, "it moved the file again");
    end(&scene);
}

static int open_rotating(const char *path, enum store_mode mode, struct store **out,
                         struct error *error)
{
    int result = rack_open(path, mode, out, error);
    if (result == 0)
        (*out)->rotating = true;
    return result;
}

static void disks_that_may_be_asleep_are_not_woken_to_defragment(uint64_t seed)
{
    struct fs_options options = rig_options();
    struct scene scene;

    (void)seed;
    begin(&scene);
    scatter(&scene, scene.files[0]);
    must(fs_close(scene.fs));
    options.pool.opener = open_rotating;
    scene.fs = rig_open(scene.rack, &options);
    expect(moved_in_round(&scene, 0) == 0, "it moved a file that nobody has read");

    expect_file(scene.fs, scene.files[0], FILE_BYTES);
    expect(moved_in_round(&scene, 0) == 0, "it did not wait for the pool to be idle");
    scene.reads = scene.written_bytes = 0;
    expect(moved_in_round(&scene, 600) == 0 && scene.reads + scene.written_bytes == 0,
           "it woke the disks");

    seal(&scene);
    expect(moved_in_round(&scene, 610) == FILE_BYTES, "it forgot the file");
    end(&scene);
}

static void a_degraded_pool_is_not_defragmented_unasked(uint64_t seed)
{
    struct scene scene;

    (void)seed;
    begin(&scene);
    scatter(&scene, scene.files[0]);
    disk_set(scene.rack, 1, DISK_ABSENT);
    seal(&scene);
    expect_file(scene.fs, scene.files[0], FILE_BYTES);
    expect(moved_in_round(&scene, 10) == 0, "it gave the repair more to do");
    expect(defrag(&scene, ROOT_INODE).rewritten.moved_bytes == FILE_BYTES, "it refused");
    expect_file(scene.fs, scene.files[0], FILE_BYTES);
    must(fs_close(scene.fs));
    rack_free(scene.rack);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(files_written_in_turn_are_stored_in_runs_and_only_once),
        TEST(what_was_synced_before_packing_survives_a_crash_after_it),
        TEST(a_degraded_pool_is_packed_too),
        TEST(writers_in_turn_can_fill_the_pool),
        TEST(what_would_gain_nothing_is_sealed_where_it_lies),
        TEST(small_files_are_stored_by_directory),
        TEST(bytes_that_die_in_the_stage_are_not_written),
        TEST(the_cleaner_and_a_writer_do_not_shred_each_other),
        TEST(defrag_moves_only_scattered_files_and_reads_them_in_order),
        TEST(defrag_is_not_undone_by_the_cleaner_in_a_nearly_full_pool),
        TEST(defrag_leaves_behind_only_what_cannot_be_read),
        TEST(a_scattered_file_is_put_in_order_once_it_is_read_and_the_pool_is_idle),
        TEST(disks_that_may_be_asleep_are_not_woken_to_defragment),
        TEST(a_degraded_pool_is_not_defragmented_unasked),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
