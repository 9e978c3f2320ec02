/* Converting a file to another code while others are at work on it. */
#include "base/clock.h"
#include "fs/data/cleaner.h"
#include "fs/policy.h"
#include "tests/unit/fs/fixture.h"

#define OLD_CODE "rs:4+2"
#define NEW_CODE "rs:3+3"
#define FILE_BYTES 5000

struct scene {
    struct rack *rack;
    struct fs *fs;
    uint64_t file;
    atomic_bool clean_at_next_read;
};

static int observe(void *context, unsigned bay, const struct store_request *request)
{
    struct scene *scene = context;

    (void)bay;
    if (request->kind == IO_READ && atomic_exchange(&scene->clean_at_next_read, false))
        must(cleaner_evacuate(fs_cleaner(scene->fs),
                              ask_catalog(scene->fs, "SELECT stripe FROM extent")));
    return 0;
}

static void set_code(struct fs *fs, uint64_t id)
{
    struct error error;
    expect(policy_set(fs, id, NEW_CODE, &error) == 0, "%s", error.text);
}

/* One file in the old code, in a pool that knows the new one. */
static void begin(struct scene *scene)
{
    struct fs_options options = rig_options();

    scene->rack = rig_create(OLD_CODE, 6, SMALL_DISK);
    rack_observe(scene->rack, observe, scene);
    scene->fs = rig_open(scene->rack, &options);
    scene->file = make_file(scene->fs, ROOT_INODE, "file", FILE_BYTES);
    set_code(scene->fs, make_directory(scene->fs, ROOT_INODE, "other"));
    must(pool_checkpoint(fs_pool(scene->fs)));
}

static void end(struct scene *scene, int64_t bytes_in_old_code)
{
    int64_t left = ask_catalog(scene->fs, "SELECT total(live) FROM stripe WHERE code = 0");

    expect(left == bytes_in_old_code, "%jd bytes are in the old code", (intmax_t)left);
    expect_range(scene->fs, scene->file, 0, FILE_BYTES);
    must(fs_close(scene->fs));
    expect_clean(scene->rack);
    rack_free(scene->rack);
}

static void *append_to_file(void *context)
{
    struct scene *scene = context;
    expect(fs_write(scene->fs, scene->file, FILE_BYTES, 4, "more", 0) == 4, "the write failed");
    return NULL;
}

static void *change_code(void *context)
{
    struct scene *scene = context;
    set_code(scene->fs, scene->file);
    return NULL;
}

/* Otherwise it could land behind a conversion, which would never see it. */
static void a_write_under_way_follows_a_change_of_code(uint64_t seed)
{
    struct scene scene = {0};
    pthread_t writing, changing;

    (void)seed;
    begin(&scene);
    struct writer *writer = pool_writer(fs_pool(scene.fs));
    must(writer_pause(writer, SEAL_FULL));
    must(-pthread_create(&writing, NULL, append_to_file, &scene));
    clock_sleep(100 * MILLISECOND);
    must(-pthread_create(&changing, NULL, change_code, &scene));
    while (ask_catalog(scene.fs, "SELECT code FROM inode JOIN extent ON inode = id") == 1)
        clock_sleep(MILLISECOND);
    writer_resume(writer);
    pthread_join(writing, NULL);
    pthread_join(changing, NULL);
    end(&scene, FILE_BYTES);
}

static void a_conversion_follows_what_the_cleaner_moves(uint64_t seed)
{
    struct scene scene = {0};

    (void)seed;
    begin(&scene);
    set_code(scene.fs, scene.file);
    scene.clean_at_next_read = true;
    must(policy_rewrite(scene.fs, scene.file, NULL, &(struct rewrite_report){0}));
    expect(cleaner_moved_bytes(fs_cleaner(scene.fs)) == FILE_BYTES, "the cleaner did not cut in");
    end(&scene, 0);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(a_write_under_way_follows_a_change_of_code),
        TEST(a_conversion_follows_what_the_cleaner_moves),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
