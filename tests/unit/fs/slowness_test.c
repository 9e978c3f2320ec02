/* Reads go around a disk that is slower than the others, and never around a load that all share. */
#include <stdlib.h>

#include "backend/node/health.h"
#include "backend/stripe/image.h"
#include "backend/stripe/stripes.h"
#include "tests/unit/fs/fixture.h"

#define DISKS 6
#define MOST_READERS 48

/* Each disk serves its reads one at a time, in order. */
static struct {
    pthread_mutex_t lock;
    struct store_ops ops;
    const struct store_ops *rack_ops;
    uint64_t service[DISKS], free_at[DISKS], blocks[DISKS];
    atomic_bool loses_next; /* read, which then waits here */
    struct store_request *lost;
    struct store *loser;
} queues = {.lock = PTHREAD_MUTEX_INITIALIZER};

struct queued {
    struct job job;
    struct store *store;
    struct store_request *request;
    uint64_t due;
};

static void serve(void *argument)
{
    struct queued queued = *(struct queued *)argument;

    free(argument);
    clock_sleep(excess(queued.due, clock_now()));
    queues.rack_ops->submit(queued.store, queued.request);
}

static void enqueue(struct store *store, struct store_request *request)
{
    unsigned bay = store->path[strlen(store->path) - 1] - '0';
    uint64_t due = 0;

    if (request->kind == IO_READ && atomic_exchange(&queues.loses_next, false)) {
        queues.loser = store;
        queues.lost = request;
        return;
    }
    pthread_mutex_lock(&queues.lock);
    if (request->kind == IO_READ)
        queues.blocks[bay] += request->length / BLOCK_BYTES;
    if (request->kind == IO_READ && queues.service[bay])
        due = queues.free_at[bay] = MAX(queues.free_at[bay], clock_now()) + queues.service[bay];
    pthread_mutex_unlock(&queues.lock);

    if (!due) {
        queues.rack_ops->submit(store, request);
        return;
    }
    struct queued *queued = zeroed(1, sizeof *queued);
    *queued = (struct queued){{.run = serve, .argument = queued}, store, request, due};
    background_run(&queued->job);
}

static int open_queued(const char *path, enum store_mode mode, struct store **out,
                       struct error *error)
{
    int result = rack_open(path, mode, out, error);
    if (result < 0)
        return result;

    pthread_mutex_lock(&queues.lock);
    if (!queues.rack_ops) {
        queues.rack_ops = (*out)->ops;
        queues.ops = *queues.rack_ops;
        queues.ops.submit = enqueue;
    }
    (*out)->ops = &queues.ops;
    pthread_mutex_unlock(&queues.lock);
    return 0;
}

/* Sets what a read takes on the first `count` disks, and starts counting afresh. */
static void slow_down(unsigned count, uint64_t service)
{
    pthread_mutex_lock(&queues.lock);
    for (unsigned bay = 0; bay < DISKS; bay++) {
        queues.service[bay] = bay < count ? service : 0;
        queues.free_at[bay] = queues.blocks[bay] = 0;
    }
    pthread_mutex_unlock(&queues.lock);
}

static uint64_t blocks_read(unsigned first, unsigned end)
{
    uint64_t sum = 0;

    pthread_mutex_lock(&queues.lock);
    for (unsigned bay = first; bay < end; bay++)
        sum += queues.blocks[bay];
    pthread_mutex_unlock(&queues.lock);
    return sum;
}

struct scene {
    struct rack *rack;
    struct fs *fs;
    struct roster *roster;
    struct stripe *stripes[DISKS]; /* for each disk, one with data on it */
    uint32_t positions[DISKS];     /* and where that data is */
};

static void read_block(const struct scene *scene, unsigned bay)
{
    struct stripe_range block = {scene->positions[bay], scene->positions[bay] + BLOCK_BYTES};
    struct image *image;

    must(image_of_ranges(scene->stripes[bay], &block, 1, &image));
    must(image_obtain(image));
    image_free(image);
}

static void find_data(struct scene *scene, unsigned bay)
{
    for (uint64_t id = 1;; id++) {
        struct stripe *stripe;
        must(stripes_fetch(pool_stripes(fs_pool(scene->fs)), id, &stripe));

        for (uint32_t at = 0; at < stripe->length; at += stripe->symbol_bytes) {
            unsigned symbol = code_data_symbol(stripe->codec->code, at / stripe->symbol_bytes);
            if (stripe->columns[symbol / stripe->codec->shape->alpha].place.node == bay) {
                scene->stripes[bay] = stripe;
                scene->positions[bay] = at;
                return;
            }
        }
        stripe_release(stripe);
    }
}

/* Every table is in memory, so that a plain read is one block. */
static struct scene prepare(const char *code)
{
    struct scene scene = {.rack = rig_create(code, DISKS, SMALL_DISK)};
    struct fs_options options = rig_options();

    slow_down(0, 0);
    options.pool.opener = open_queued;
    scene.fs = rig_open(scene.rack, &options);
    make_file(scene.fs, ROOT_INODE, "file", 6 * MIB);
    must(fs_close(scene.fs));

    scene.fs = rig_open(scene.rack, &options);
    scene.roster = pool_roster(fs_pool(scene.fs));
    for (unsigned bay = 0; bay < DISKS; bay++) {
        struct image *image;
        find_data(&scene, bay);
        must(image_of_columns(scene.stripes[bay], &image));
        for (unsigned column = 0; column < DISKS; column++)
            must(image_want_column(image, column));
        must(image_obtain(image));
        image_free(image);
    }
    return scene;
}

static void finish(struct scene *scene)
{
    slow_down(0, 0);
    for (unsigned bay = 0; bay < DISKS; bay++)
        stripe_release(scene->stripes[bay]);
    must(fs_close(scene->fs));
    rack_free(scene->rack);
}

struct reading {
    const struct scene *scene;
    unsigned bay, times;
    pthread_t thread;
};

static void *keep_reading(void *argument)
{
    const struct reading *reading = argument;

    for (unsigned i = 0; i < reading->times; i++)
        read_block(reading->scene, reading->bay);
    return NULL;
}

/* The readers are shared out evenly over the first `disks`. */
static void read_together(const struct scene *scene, unsigned readers, unsigned disks,
                          unsigned times)
{
    struct reading readings[MOST_READERS];

    for (unsigned i = 0; i < readers; i++) {
        readings[i] = (struct reading){.scene = scene, .bay = i % disks, .times = times};
        must(-pthread_create(&readings[i].thread, NULL, keep_reading, &readings[i]));
    }
    for (unsigned i = 0; i < readers; i++)
        pthread_join(readings[i].thread, NULL);
}

static void expect_slow(const struct scene *scene, unsigned count)
{
    for (unsigned bay = 0; bay < DISKS; bay++)
        expect(node_is_slow(scene->roster, bay) == (bay < count), "disk %u is misjudged", bay);
    for (unsigned bay = count; bay < DISKS; bay++)
        expect(!node_health(scene->roster, bay).lagging, "disk %u is called slow", bay);
}

static void expect_at_most(uint64_t blocks)
{
    uint64_t read = blocks_read(0, DISKS);
    expect(read <= blocks, "%ju blocks were read, not %ju", (uintmax_t)read, (uintmax_t)blocks);
}

/* A block of each of four other disks, and again for the sums that check the result. */
#define DETOUR UINT64_C(8)

static void nothing_extra_is_read_from_equally_busy_disks(uint64_t seed)
{
    struct scene scene = prepare("clay:4+2");

    (void)seed;
    slow_down(DISKS, 40 * MILLISECOND);
    read_together(&scene, MOST_READERS, DISKS, 2);
    expect_at_most(UINT64_C(2) * MOST_READERS);
    expect_slow(&scene, 0);
    finish(&scene);
}

/* The first disk that a lone reader meets cannot be told from a slow one. */
static void a_load_from_outside_costs_one_detour(uint64_t seed)
{
    struct scene scene = prepare("clay:4+2");

    (void)seed;
    slow_down(DISKS, 200 * MILLISECOND);
    for (unsigned bay = 0; bay < DISKS; bay++)
        read_block(&scene, bay);
    expect_at_most(DISKS + DETOUR);
    expect_slow(&scene, 0);
    finish(&scene);
}

static void a_slow_disk_is_read_around_at_a_bounded_cost(uint64_t seed)
{
    struct scene scene = prepare("clay:4+2");
    const uint64_t each = 20;

    (void)seed;
    slow_down(1, 600 * MILLISECOND);
    read_together(&scene, DISKS, DISKS, each);
    expect(blocks_read(0, 1) <= 2, "the slow disk is still read");
    expect_at_most((DISKS - 1) * each + DETOUR * each + 2);
    expect_slow(&scene, 1);
    finish(&scene);
}

/* No one request is late enough to tell. */
static void a_disk_that_is_steadily_slower_is_read_around(uint64_t seed)
{
    struct scene scene = prepare("clay:4+2");

    (void)seed;
    slow_down(1, 55 * MILLISECOND);
    read_together(&scene, 4, 1, 50);
    expect(blocks_read(0, 1) <= 50, "the slow disk is still read");
    finish(&scene);
}

static void slow_disks_that_no_plan_avoids_are_waited_for(uint64_t seed)
{
    struct scene scene = prepare("rs:5+1");

    (void)seed;
    slow_down(2, 300 * MILLISECOND);
    read_together(&scene, 2, 2, 1);
    slow_down(2, 300 * MILLISECOND);
    read_block(&scene, 0);
    expect_at_most(1);
    finish(&scene);
}

static void one_lost_request_is_read_around_while_its_disk_answers_others(uint64_t seed)
{
    struct scene scene = prepare("rs:4+2");
    struct reading unlucky = {.scene = &scene, .bay = 0, .times = 1};

    (void)seed;
    queues.loses_next = true;
    must(-pthread_create(&unlucky.thread, NULL, keep_reading, &unlucky));
    while (pthread_tryjoin_np(unlucky.thread, NULL) != 0) {
        clock_sleep(5 * MILLISECOND);
        if (!queues.loses_next)
            read_block(&scene, 0);
    }
    expect(node_is_online(scene.roster, 0), "the read waited for the deadline");
    queues.rack_ops->submit(queues.loser, queues.lost);
    finish(&scene);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(nothing_extra_is_read_from_equally_busy_disks),
        TEST(a_load_from_outside_costs_one_detour),
        TEST(a_slow_disk_is_read_around_at_a_bounded_cost),
        TEST(a_disk_that_is_steadily_slower_is_read_around),
        TEST(slow_disks_that_no_plan_avoids_are_waited_for),
        TEST(one_lost_request_is_read_around_while_its_disk_answers_others),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
