/* A slow writer fills whole stripes, however small the journal is beside them. */
#include <errno.h>

#include "backend/stripe/space.h"
#include "tests/unit/fs/fixture.h"

/* Stripes of 2.5 MiB, and a journal of 2 MiB. */
#define CODE "rs:10+2"
#define DISKS 12
#define DISK_BYTES (64 * MIB)

struct scene {
    struct rack *rack;
    struct fs *fs;
    uint64_t file, size;
};

static struct scene prepare(unsigned absent)
{
    struct scene scene = {.rack = rig_create(CODE, DISKS, DISK_BYTES)};
    struct fs_options options = rig_options();

    for (unsigned bay = 0; bay < absent; bay++)
        disk_set(scene.rack, bay, DISK_ABSENT);
    scene.fs = rig_open(scene.rack, &options);
    scene.file = make_file(scene.fs, ROOT_INODE, "file", 0);
    return scene;
}

static void fill_with_offsets(uint32_t *words, uint64_t offset, size_t length)
{
    for (size_t i = 0; i < length / sizeof *words; i++)
        words[i] = offset + i * sizeof *words;
}

/* Appends and commits. False once the pool is full. */
static bool append(struct scene *scene, size_t length)
{
    uint32_t *words = zeroed(length, 1);

    fill_with_offsets(words, scene->size, length);
    ssize_t written = fs_write(scene->fs, scene->file, scene->size, length, words, 0);
    free(words);
    if (written == -ENOSPC)
        return false;
    must(written);
    must(fs_sync(scene->fs, false));
    scene->size += written;
    return true;
}

static void expect_contents(struct fs *fs, const struct scene *scene)
{
    uint32_t *right = zeroed(scene->size, 1), *found = zeroed(scene->size, 1);

    fill_with_offsets(right, 0, scene->size);
    ssize_t count = fs_read(fs, scene->file, 0, scene->size, found, READ_NO_ATIME);
    expect(count == (ssize_t)scene->size, "reading gave %zd", count);
    expect(memcmp(right, found, scene->size) == 0, "the file has changed");
    free(right);
    free(found);
}

static struct space space_of(const struct scene *scene)
{
    struct stripes *stripes = pool_stripes(fs_pool(scene->fs));
    return space_for(stripes, stripes_default_codec(stripes));
}

static void finish(struct scene *scene)
{
    expect_contents(scene->fs, scene);
    must(fs_close(scene->fs));
    rack_free(scene->rack);
}

static void waste_stays_small_at_any_rate(uint64_t seed)
{
    static const size_t PER_COMMIT[] = {1000, 16 * KIB, 300 * KIB, 1700 * KIB, 2200 * KIB, 7 * MIB};

    (void)seed;
    for (size_t i = 0; i < 2 * LENGTH(PER_COMMIT); i++) {
        struct scene scene = prepare(i % 2);
        size_t step = PER_COMMIT[i / 2];
        while (scene.size < MIN(16 * MIB, 5500 * step))
            append(&scene, step);

        int64_t sealed = ask_catalog(scene.fs, "SELECT count(*) FROM stripe WHERE symbol_bytes");
        int64_t live = ask_catalog(scene.fs, "SELECT sum(live) FROM stripe WHERE symbol_bytes");
        int64_t room = sealed * stripes_default_codec(pool_stripes(fs_pool(scene.fs)))->capacity;
        expect(sealed > 1 && live > room / 100 * 97, "at %zu bytes a commit, %jd of %jd are live",
               step, (intmax_t)live, (intmax_t)room);
        finish(&scene);
    }
}

static void checkpoints_for_the_catalog_seal_no_stripe_that_grows(uint64_t seed)
{
    struct scene scene = prepare(0);
    uint8_t *value = zeroed(60000, 1);
    uint64_t generation = pages_generation(pool_pages(fs_pool(scene.fs)));

    (void)seed;
    for (unsigned i = 0; i < 200; i++) {
        memset(value, (int)i, 60000);
        must(fs_setxattr(scene.fs, scene.file, "user.large", value, 60000, 0));
        append(&scene, 4000);
    }
    expect(pages_generation(pool_pages(fs_pool(scene.fs))) > generation + 3, "too few checkpoints");
    expect(ask_catalog(scene.fs, "SELECT count(*) FROM stripe") == 1, "a stripe was sealed short");

    for (unsigned i = 0; i < 200; i++) {
        memset(value, (int)i, 60000);
        must(fs_setxattr(scene.fs, scene.file, "user.large", value, 60000, 0));
        must(fs_sync(scene.fs, false));
    }
    expect(ask_catalog(scene.fs, "SELECT symbol_bytes FROM stripe"), "an idle stripe is carried");
    free(value);
    finish(&scene);
}

struct cuts {
    const struct scene *scene;
    struct dice dice;
    pthread_mutex_t lock;
    ARRAY(struct cut {
        struct rack *rack;
        uint64_t size; /* that had been acknowledged */
    })
    all;
};

static int cut_at_flushes(void *context, unsigned bay, const struct store_request *request)
{
    struct cuts *cuts = context;

    (void)bay;
    pthread_mutex_lock(&cuts->lock);
    if (cuts->scene && request->kind == IO_FLUSH && one_in(&cuts->dice, 3))
        list_push(&cuts->all, (struct cut){rack_copy(cuts->scene->rack), cuts->scene->size});
    pthread_mutex_unlock(&cuts->lock);
    return 0;
}

static void examine(struct cuts *cuts, struct cut cut)
{
    struct fs_options options = rig_options();
    struct scene then = {.file = cuts->scene->file, .size = cut.size};

    rack_lose_power(cut.rack, &cuts->dice);
    for (unsigned i = 0; i < 2; i++)
        disk_set(cut.rack, roll_below(&cuts->dice, DISKS), DISK_ABSENT);
    struct fs *fs = rig_open(cut.rack, &options);
    expect_contents(fs, &then);
    must(fs_close(fs));
    rack_free(cut.rack);
}

static void a_power_cut_loses_no_carried_byte(uint64_t seed)
{
    struct cuts cuts = {.dice = {seed}, .lock = PTHREAD_MUTEX_INITIALIZER};
    struct fs_options options = rig_options();
    struct scene scene = prepare(0);

    append(&scene, BLOCK_BYTES);
    must(fs_close(scene.fs));
    rack_observe(scene.rack, cut_at_flushes, &cuts);
    scene.fs = rig_open(scene.rack, &options);
    cuts.scene = &scene;
    for (uint64_t round = 0; round < effort(8, 24, 200); round++) {
        append(&scene, 4 * roll_below(&cuts.dice, 300 * KIB) + 4);
        for (; cuts.all.count; cuts.all.count--)
            examine(&cuts, cuts.all.items[cuts.all.count - 1]);
    }
    cuts.scene = NULL;
    free(cuts.all.items);
    finish(&scene);
}

static void the_journal_gives_back_what_it_borrowed(uint64_t seed)
{
    struct fs_options options = rig_options();
    struct scene scene = prepare(0);
    uint64_t size = space_of(&scene).available;

    (void)seed;
    append(&scene, 2200 * KIB);
    expect(space_of(&scene).available + scene.size < size - MIB / 2, "the journal has not grown");

    /* Its usual size must outlast a crash. */
    fs_abandon(scene.fs);
    scene.fs = rig_open(scene.rack, &options);
    expect(space_of(&scene).available + scene.size > size - MIB / 8, "the journal stays large");
    finish(&scene);
}

static void a_slow_writer_can_fill_the_pool(uint64_t seed)
{
    struct scene scene = {.rack = rig_create(CODE, DISKS, SMALL_DISK)};
    struct fs_options options = rig_options();

    (void)seed;
    scene.fs = rig_open(scene.rack, &options);
    scene.file = make_file(scene.fs, ROOT_INODE, "file", 0);
    uint64_t size = space_of(&scene).available;
    while (append(&scene, 256 * KIB))
        ;
    expect(scene.size + MIB > size, "only %ju of %ju bytes fit", (uintmax_t)scene.size,
           (uintmax_t)size);
    finish(&scene);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(waste_stays_small_at_any_rate),
        TEST(checkpoints_for_the_catalog_seal_no_stripe_that_grows),
        TEST(a_power_cut_loses_no_carried_byte),
        TEST(the_journal_gives_back_what_it_borrowed),
        TEST(a_slow_writer_can_fill_the_pool),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
