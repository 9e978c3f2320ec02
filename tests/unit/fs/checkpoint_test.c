/* How a checkpoint's pages go to the disks. */
#include "tests/unit/fs/fixture.h"

#define ROWS 1500 /* of a page each */

struct watch {
    struct rack *rack;
    struct rack *before_root;
    bool on;
    unsigned writes, backwards;
    uint64_t last[RACK_BAYS];
};

static int observe(void *context, unsigned bay, const struct store_request *request)
{
    struct watch *watch = context;

    if (!watch->on || watch->before_root)
        return 0;
    if (request->kind == IO_FLUSH)
        watch->before_root = rack_copy(watch->rack);
    if (request->kind == IO_WRITE) {
        watch->writes++;
        watch->backwards += request->offset < watch->last[bay];
        watch->last[bay] = request->offset;
    }
    return 0;
}

static int64_t marked_rows(struct fs *fs)
{
    return ask_catalog(fs, "SELECT count(*) FROM target WHERE bytes != zeroblob(3000)");
}

/* Also checks that all pages were written without harm to the checkpoint before. */
static unsigned writes_to_mark(struct watch *watch, struct fs *fs, const char *update)
{
    struct fs_options options = rig_options();
    int64_t before = marked_rows(fs);

    run_sql(fs, update);
    *watch = (struct watch){.rack = watch->rack, .on = true};
    must(pool_checkpoint(fs_pool(fs)));
    watch->on = false;
    expect(watch->backwards == 0, "%u writes went backwards", watch->backwards);

    struct fs *old = rig_open(watch->before_root, &options);
    expect(marked_rows(old) == before, "the last checkpoint has changed");
    fs_abandon(old);
    rack_free(watch->before_root);
    return watch->writes;
}

static void pages_go_out_in_order_and_in_runs_that_spare_the_last_checkpoint(uint64_t seed)
{
    struct watch watch = {.rack = rig_create("rs:2+1", 3, 4 * SMALL_DISK)};
    struct fs_options options = rig_options();

    (void)seed;
    rack_observe(watch.rack, observe, &watch);
    struct fs *fs = rig_open(watch.rack, &options);
    run_sql(fs, "WITH n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 1500)"
                " INSERT INTO target SELECT i, zeroblob(3000) FROM n");
    must(pool_checkpoint(fs_pool(fs)));

    unsigned writes = writes_to_mark(
        &watch, fs, "UPDATE target SET bytes = randomblob(3000) WHERE rowid % 7 = 0");
    expect(writes < ROWS / 7, "%u writes for two copies of %u pages", writes, ROWS / 7);

    /* Now homes that are in use lie between the pages. */
    writes_to_mark(&watch, fs, "UPDATE target SET bytes = randomblob(3000) WHERE rowid % 5 = 0");
    writes_to_mark(&watch, fs, "UPDATE target SET bytes = randomblob(3000) WHERE rowid % 3 = 0");
    fs_abandon(fs);
    rack_free(watch.rack);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(pages_go_out_in_order_and_in_runs_that_spare_the_last_checkpoint),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
