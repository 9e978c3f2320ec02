/* Files that share bytes: copying, deleting and moving them. tests/model has the random mixtures.
 */
#include <fcntl.h>

#include "fs/data/cleaner.h"
#include "fs/data/extent.h"
#include "fs/data/victims.h"
#include "fs/policy.h"
#include "tests/unit/fs/fixture.h"

#define FILE_BYTES (3 * MIB + 1234) /* several stripes, the last of them open */

struct scene {
    struct rack *rack;
    struct fs *fs;
    uint64_t source, copy;
};

static struct scene begin(size_t bytes)
{
    struct scene scene = {.rack = rig_create("rs:4+2", 6, SMALL_DISK)};

    scene.fs = open_defaults(scene.rack);
    scene.source = make_file(scene.fs, ROOT_INODE, "source", bytes);
    scene.copy = make_file(scene.fs, ROOT_INODE, "copy", 0);
    return scene;
}

static void end(struct scene *scene)
{
    must(fs_close(scene->fs));
    expect_clean(scene->rack);
    rack_free(scene->rack);
}

static void copy(struct fs *fs, uint64_t from, uint64_t from_offset, uint64_t to,
                 uint64_t to_offset, size_t length)
{
    ssize_t done = fs_copy_range(fs, from, from_offset, to, to_offset, length);
    expect(done == (ssize_t)length, "copying %zu bytes gave %zd", length, done);
}

static void expect_same(struct fs *fs, uint64_t a, uint64_t a_offset, uint64_t b, uint64_t b_offset,
                        size_t length)
{
    uint8_t *bytes = zeroed(2, length);

    expect(fs_read(fs, a, a_offset, length, bytes, 0) == (ssize_t)length, "a read is short");
    expect(fs_read(fs, b, b_offset, length, bytes + length, 0) == (ssize_t)length,
           "a read is short");
    expect(memcmp(bytes, bytes + length, length) == 0, "the copy differs");
    free(bytes);
}

#define expect_answer(fs, sql, right)                                              \
    do {                                                                           \
        int64_t answer = ask_catalog(fs, sql);                                     \
        expect(answer == (int64_t)(right), "%s gives %jd", sql, (intmax_t)answer); \
    } while (0)

#define LIVE_BYTES "SELECT total(live) FROM stripe"
#define SHARES "SELECT count(*) FROM share"
#define EXTENTS "SELECT count(*) FROM extent"

static void delete_file(struct fs *fs, const char *name)
{
    must(fs_unlink(fs, ROOT_INODE, name, false));
    must(fs_sync(fs, true));
}

static void a_copy_takes_no_room_and_outlives_its_source(uint64_t seed)
{
    struct scene scene = begin(FILE_BYTES);
    struct fs *fs = scene.fs;
    uint64_t second = make_file(fs, ROOT_INODE, "second", 0);

    (void)seed;
    copy(fs, scene.source, 0, scene.copy, 0, FILE_BYTES);
    expect_answer(fs, LIVE_BYTES, FILE_BYTES);
    expect(fs_write(fs, scene.copy, 5000, 3, "new", 0) == 3, "the write failed");
    expect_file(fs, scene.source, FILE_BYTES);
    expect_answer(fs, LIVE_BYTES, FILE_BYTES + 3);

    copy(fs, scene.source, 0, second, 0, FILE_BYTES);
    delete_file(fs, "second");
    delete_file(fs, "copy");
    expect_file(fs, scene.source, FILE_BYTES);
    expect_answer(fs, SHARES, 0);

    second = make_file(fs, ROOT_INODE, "second", 0);
    copy(fs, scene.source, 0, second, 0, FILE_BYTES);
    delete_file(fs, "second");
    delete_file(fs, "source");
    expect_answer(fs, LIVE_BYTES, 0);
    end(&scene);
}

static uint64_t features_of(struct fs *fs)
{
    return catalog_peek(pool_catalog(fs_pool(fs)), COUNTER_WRITE_FEATURES);
}

static void only_sharing_changes_the_format(uint64_t seed)
{
    struct scene scene = begin(5000);
    struct fs *fs = scene.fs;
    uint64_t other = make_file(fs, ROOT_INODE, "other", 0);

    (void)seed;
    must(fs_setattr(fs, scene.source, SET_SIZE, &(struct inode){.size = 9000}));
    copy(fs, scene.source, 5000, scene.copy, 0, 4000);
    must(policy_set(fs, other, "rs:3+3", NULL));
    copy(fs, scene.source, 0, other, 7, 9000);
    expect_same(fs, scene.source, 0, other, 7, 9000);
    expect_answer(fs, "SELECT total(live) FROM stripe WHERE code = 1", 5000);
    expect_answer(fs, "SELECT count(*) FROM sqlite_schema WHERE name = 'share'", 0);
    expect(features_of(fs) == 0, "a feature is set though nothing is shared");

    copy(fs, scene.source, 0, scene.copy, 0, 1);
    expect(features_of(fs) == WRITE_FEATURE_SHARING, "sharing is not marked");
    end(&scene);
}

/* Samba copies in chunks, several at once. */
static void chunks_copied_in_any_order_merge(uint64_t seed)
{
    struct scene scene = begin(FILE_BYTES);
    int64_t extents = ask_catalog(scene.fs, EXTENTS);
    uint64_t chunk = divide_up(FILE_BYTES, 101), stride = 1 + (seed + 16) % 100;

    for (uint64_t i = 0; i < 101; i++) {
        uint64_t at = i * stride % 101 * chunk;
        copy(scene.fs, scene.source, at, scene.copy, at + 77, MIN(chunk, FILE_BYTES - at));
    }
    expect_same(scene.fs, scene.source, 0, scene.copy, 77, FILE_BYTES);
    expect_answer(scene.fs, EXTENTS, 2 * extents);
    expect_answer(scene.fs, SHARES, extents);
    end(&scene);
}

static void a_copy_keeps_holes_and_replaces_what_was_there(uint64_t seed)
{
    struct scene scene = begin(100000);
    uint64_t target = make_file(scene.fs, ROOT_INODE, "target", 200000);
    struct inode inode;

    (void)seed;
    for (uint64_t at = 0; at < 100000; at += 50)
        must(fs_fallocate(scene.fs, scene.source, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                          at + 30, 20));
    expect(fs_copy_range(scene.fs, scene.source, 0, target, 1000, GIB) == 100000,
           "it is not short");
    expect_same(scene.fs, scene.source, 0, target, 1000, 100000);
    expect_range(scene.fs, target, 0, 1000);
    expect_range(scene.fs, target, 101000, 99000);
    must(fs_getattr(scene.fs, target, &inode));
    expect(inode.mapped == 160000, "it has %ju bytes of data", (uintmax_t)inode.mapped);
    end(&scene);
}

static void evacuate_all(struct fs *fs)
{
    must(pool_checkpoint(fs_pool(fs)));
    for (int64_t id = ask_catalog(fs, "SELECT max(id) FROM stripe"); id; id--)
        must(cleaner_evacuate(fs_cleaner(fs), id));
}

static void shared_bytes_are_moved_once(uint64_t seed)
{
    struct scene scene = begin(FILE_BYTES);
    struct fs *fs = scene.fs;
    struct dice dice = {seed};
    uint64_t from[20], length = 100001;

    for (size_t i = 0; i < LENGTH(from); i++) {
        from[i] = roll_below(&dice, FILE_BYTES - length);
        copy(fs, scene.source, from[i], scene.copy, i * length, length);
    }
    copy(fs, scene.source, 0, scene.source, FILE_BYTES, FILE_BYTES);
    evacuate_all(fs);
    expect(cleaner_moved_bytes(fs_cleaner(fs)) == FILE_BYTES, "the cleaner moved %ju bytes",
           (uintmax_t)cleaner_moved_bytes(fs_cleaner(fs)));
    expect_answer(fs, LIVE_BYTES, FILE_BYTES);

    struct rewrite_report report = {0};
    must(policy_set(fs, ROOT_INODE, "rs:3+3", NULL));
    must(policy_rewrite(fs, ROOT_INODE, NULL, &report));
    expect(report.moved_bytes == FILE_BYTES, "%ju were converted", (uintmax_t)report.moved_bytes);
    expect_answer(fs, LIVE_BYTES " WHERE code = 1", FILE_BYTES);
    expect_answer(fs, LIVE_BYTES, FILE_BYTES);

    expect_range(fs, scene.source, 0, FILE_BYTES);
    expect_same(fs, scene.source, 0, scene.source, FILE_BYTES, FILE_BYTES);
    for (size_t i = 0; i < LENGTH(from); i++)
        expect_same(fs, scene.source, from[i], scene.copy, i * length, length);
    end(&scene);
}

static void convert(struct fs *fs, uint64_t id, const char *code)
{
    must(policy_set(fs, id, code, NULL));
    must(policy_rewrite(fs, id, NULL, &(struct rewrite_report){0}));
}

static void converting_a_copy_takes_no_redundancy_from_its_source(uint64_t seed)
{
    struct scene scene = begin(FILE_BYTES);
    struct fs *fs = scene.fs;

    (void)seed;
    copy(fs, scene.source, 0, scene.copy, 0, FILE_BYTES);
    must(fs_write(fs, scene.copy, FILE_BYTES, 3, "own", 0));
    convert(fs, scene.copy, "rs:5+1");
    expect_answer(fs, LIVE_BYTES " WHERE code = 0", FILE_BYTES);
    expect_answer(fs, LIVE_BYTES " WHERE code = 1", 3);

    convert(fs, scene.copy, "rs:3+3");
    expect_answer(fs, LIVE_BYTES " WHERE code = 2", FILE_BYTES + 3);
    convert(fs, ROOT_INODE, "rs:5+1");
    expect_answer(fs, LIVE_BYTES " WHERE code = 1", FILE_BYTES + 3);
    expect_answer(fs, LIVE_BYTES, FILE_BYTES + 3);
    expect_same(fs, scene.source, 0, scene.copy, 0, FILE_BYTES);
    end(&scene);
}

#define CROWDED_BYTES 5000

/* The copy holds the source this many times, with a byte of hole after each. */
static uint64_t crowd(struct scene *scene, uint64_t owners)
{
    uint64_t stride = CROWDED_BYTES + 1;

    copy(scene->fs, scene->source, 0, scene->copy, 0, CROWDED_BYTES);
    for (uint64_t made = 1; made < owners; made += MIN(MIN(made, owners - made), 4096))
        copy(scene->fs, scene->copy, 0, scene->copy, made * stride,
             MIN(MIN(made, owners - made), 4096) * stride - 1);
    return owners;
}

static void expect_crowd(struct scene *scene, uint64_t owners)
{
    expect_file(scene->fs, scene->source, CROWDED_BYTES);
    for (uint64_t i = 0; i < owners; i += 97)
        expect_same(scene->fs, scene->source, 0, scene->copy, i * (CROWDED_BYTES + 1),
                    CROWDED_BYTES);
}

static uint64_t transactions(struct fs *fs)
{
    return catalog_version(pool_catalog(fs_pool(fs)));
}

static void a_crowd_of_owners_is_moved_in_steps_in_a_full_pool(uint64_t seed)
{
    static const uint8_t ZEROS[64 * KIB];
    struct scene scene = begin(CROWDED_BYTES);
    struct fs *fs = scene.fs;
    uint64_t owners = crowd(&scene, effort(3000, 20000, 100000)), size = 0;
    uint64_t filler = make_file(fs, ROOT_INODE, "filler", 0);

    (void)seed;
    must(pool_checkpoint(fs_pool(fs)));
    for (ssize_t done; (done = fs_write(fs, filler, size, sizeof ZEROS, ZEROS, 0)) != -ENOSPC;)
        size += MAX(done, 0);

    uint64_t before = transactions(fs), moved = cleaner_moved_bytes(fs_cleaner(fs));
    int64_t stripe = ask_catalog(fs, "SELECT stripe FROM share");
    int64_t live = ask_catalog(fs, "SELECT live FROM stripe JOIN share ON id = stripe");
    must(cleaner_evacuate(fs_cleaner(fs), stripe));
    expect(ask_catalog(fs, "SELECT min(stripe) FROM share") > stripe, "some owners have stayed");
    expect(cleaner_moved_bytes(fs_cleaner(fs)) - moved == (uint64_t)live, "bytes were moved twice");
    expect(transactions(fs) - before >= owners / 1000, "it took %ju transactions",
           (uintmax_t)(transactions(fs) - before));
    expect_answer(fs, LIVE_BYTES, size + CROWDED_BYTES);
    expect_crowd(&scene, owners);

    delete_file(fs, "copy");
    expect_answer(fs, SHARES, 0);
    end(&scene);
}

static void the_cleaner_passes_over_a_crowd_that_costs_more_than_a_stripe(uint64_t seed)
{
    struct scene scene = begin(CROWDED_BYTES);
    struct stripes *stripes = pool_stripes(fs_pool(scene.fs));
    struct victims victims;

    (void)seed;
    crowd(&scene, stripes_default_codec(stripes)->capacity / 256);
    for (char name[] = "a"; *name < 'd'; ++*name) {
        must(pool_checkpoint(fs_pool(scene.fs)));
        make_file(scene.fs, ROOT_INODE, name, 2 * (size_t)CROWDED_BYTES);
    }
    must(victims_find(stripes, 255, &victims));
    expect(victims.count == 2 && victims.of[0].stripe != 1, "the crowd would be moved");
    end(&scene);
}

static int relocate_some(struct fs *fs, struct relocation *relocation)
{
    return POOL_CHANGE(fs_pool(fs), INTENT_SHRINK,
                       extents_relocate(pool_stripes(fs_pool(fs)), relocation, &(size_t){100}));
}

/* Copies a part of the source, which lies first in stripe 1, and repoints its first few owners. */
static struct relocation begin_relocation(struct scene *scene, uint32_t start, uint32_t length)
{
    struct pool *pool = fs_pool(scene->fs);
    uint8_t bytes[CROWDED_BYTES];
    struct append append;

    must(pool_checkpoint(pool));
    must(fs_read(scene->fs, scene->source, start, length, bytes, 0));
    must(writer_append(pool_writer(pool), stripes_default_codec(pool_stripes(pool)), bytes, length,
                       0, &append));
    struct relocation relocation = {.from = {1, start, length}, .to = append.pieces[0]};
    expect(relocate_some(scene->fs, &relocation) == 1, "one transaction took all the owners");
    writer_finish(pool_writer(pool), &append);
    return relocation;
}

/* Only the middle moves, so each owner leaves a part behind that the walk must not stop at. */
static void owners_may_come_and_go_during_a_relocation(uint64_t seed)
{
    struct scene scene = begin(CROWDED_BYTES);
    struct fs *fs = scene.fs;
    uint64_t owners = crowd(&scene, 1000), late = make_file(fs, ROOT_INODE, "late", 0);
    struct relocation relocation = begin_relocation(&scene, 1000, 2000);

    must(fs_sync(fs, false));
    struct scene cut = scene;
    rack_lose_power(cut.rack = rack_copy(scene.rack), &(struct dice){seed});
    cut.fs = open_defaults(cut.rack);
    expect_crowd(&cut, owners);
    end(&cut);

    copy(fs, scene.source, 0, late, 0, CROWDED_BYTES);
    for (int result = 1; result > 0;)
        must(result = relocate_some(fs, &relocation));
    expect_answer(fs, LIVE_BYTES " WHERE id = 1", CROWDED_BYTES - 2000);
    expect_answer(fs, LIVE_BYTES, CROWDED_BYTES);
    expect_same(fs, scene.source, 0, late, 0, CROWDED_BYTES);
    expect_crowd(&scene, owners);
    end(&scene);
}

static void nothing_is_pointed_at_a_copy_that_is_gone(uint64_t seed)
{
    struct scene scene = begin(CROWDED_BYTES);
    uint64_t owners = crowd(&scene, 1000);
    struct relocation relocation = begin_relocation(&scene, 0, CROWDED_BYTES);

    (void)seed;
    struct inode shorter = {
        .size = ask_catalog(scene.fs, "SELECT min(start) FROM extent WHERE stripe = 2")};
    must(fs_setattr(scene.fs, scene.copy, SET_SIZE, &shorter));
    must(fs_sync(scene.fs, true));
    must(pool_checkpoint(fs_pool(scene.fs)));
    expect_answer(scene.fs, "SELECT count(*) FROM stripe", 1);
    expect(relocate_some(scene.fs, &relocation) == 0, "it does not give up");
    expect_crowd(&scene, owners / 2);
    end(&scene);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(a_copy_takes_no_room_and_outlives_its_source),
        TEST(only_sharing_changes_the_format),
        TEST(chunks_copied_in_any_order_merge),
        TEST(a_copy_keeps_holes_and_replaces_what_was_there),
        TEST(shared_bytes_are_moved_once),
        TEST(converting_a_copy_takes_no_redundancy_from_its_source),
        TEST(a_crowd_of_owners_is_moved_in_steps_in_a_full_pool),
        TEST(the_cleaner_passes_over_a_crowd_that_costs_more_than_a_stripe),
        TEST(owners_may_come_and_go_during_a_relocation),
        TEST(nothing_is_pointed_at_a_copy_that_is_gone),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
