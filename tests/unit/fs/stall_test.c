/* Who is blamed when requests take long: invariants 7 and 14. */
#include <stdio.h>

#include "backend/node/health.h"
#include "backend/node/internal.h"
#include "backend/pool/redundancy.h"
#include "backend/pool/stall.h"
#include "tests/unit/fs/fixture.h"

#define DEADLINE (400 * MILLISECOND)
#define DISKS 6
#define ALL ((1U << DISKS) - 1)
#define FILE_BYTES 50000

struct scene {
    struct rack *rack;
    struct fs *fs;
    struct roster *roster;
    pthread_t thread;
    atomic_bool done;
    int result;
    unsigned files;
};

static void begin(struct scene *scene, bool heartbeat)
{
    struct fs_options options = rig_options();

    options.pool.heartbeat = heartbeat;
    options.pool.deadline = 4 * SECOND; /* for the shortest lease */
    scene->rack = rig_create("rs:4+2", DISKS, SMALL_DISK);
    scene->fs = rig_open(scene->rack, &options);
    scene->roster = pool_roster(fs_pool(scene->fs));
    scene->roster->deadline = DEADLINE;
    must(fs_start(scene->fs));
    pool_allow_stalls(fs_pool(scene->fs));
}

static void set_disks(struct scene *scene, unsigned bays, enum condition condition)
{
    for (unsigned bay = 0; bay < DISKS; bay++)
        if (bays >> bay & 1)
            disk_set(scene->rack, bay, condition);
}

static unsigned absent_nodes(struct scene *scene)
{
    return roster_absent(scene->roster).bits[0];
}

#define AWAIT(condition)                                                           \
    for (uint64_t since = clock_now(); !(condition); clock_sleep(5 * MILLISECOND)) \
    expect(clock_now() - since < 60 * SECOND, "timed out waiting for " #condition)

static void end(struct scene *scene)
{
    set_disks(scene, ALL, DISK_WORKING);
    AWAIT(absent_nodes(scene) == 0 && !pool_is_suspended(fs_pool(scene->fs)));
    pool_forbid_stalls(fs_pool(scene->fs));
    must(fs_close(scene->fs));
    rack_free(scene->rack);
}

static void *checkpoint(void *context)
{
    struct scene *scene = context;

    scene->result = pool_checkpoint(fs_pool(scene->fs));
    scene->done = true;
    return NULL;
}

static void *read_one_node(void *context)
{
    struct scene *scene = context;
    struct buffer *block = buffer_new(BLOCK_BYTES);

    scene->result = slot_read(scene->roster, (struct place){0},
                              (struct io){IO_READ, 0, BLOCK_BYTES, block, block->data, 0}, PATIENT);
    buffer_release(block);
    scene->done = true;
    return NULL;
}

/* Hangs the disks under a change, and starts some work that needs them. */
static void hang(struct scene *scene, unsigned bays, void *(*work)(void *))
{
    char name[16];

    snprintf(name, sizeof name, "%u", scene->files++);
    make_file(scene->fs, ROOT_INODE, name, FILE_BYTES);
    set_disks(scene, bays, DISK_HUNG);
    scene->done = false;
    must(-pthread_create(&scene->thread, NULL, work, scene));
}

static int await_work(struct scene *scene)
{
    AWAIT(scene->done);
    pthread_join(scene->thread, NULL);
    return scene->result;
}

/* The disks wake one by one, as real ones do. */
static void expect_stall(struct scene *scene, unsigned bays, void *(*work)(void *))
{
    unsigned absent = absent_nodes(scene);

    hang(scene, bays, work);
    AWAIT(pool_is_stalled(fs_pool(scene->fs)));
    clock_sleep(DEADLINE);
    expect(!scene->done, "the work ended with %d while its disks hung", scene->result);
    for (unsigned bay = 0; bay < DISKS; bay++, clock_sleep(DEADLINE / 40))
        set_disks(scene, bays & 1U << bay, DISK_WORKING);
    must(await_work(scene));
    expect(absent_nodes(scene) == absent, "nodes %#x were blamed", absent_nodes(scene));
    AWAIT(!pool_is_stalled(fs_pool(scene->fs)));
}

static void stalls_past_tolerance_are_waited_out_however_often(uint64_t seed)
{
    struct scene scene = {0};

    (void)seed;
    begin(&scene, false);
    for (unsigned i = 0; i <= FLAP_LIMIT; i++)
        expect_stall(&scene, i % 2 ? ALL : 7U << i / 2, checkpoint);
    for (unsigned i = 0; i < DISKS; i++)
        expect(node_life(scene.roster, i) == 1, "node %u has been away", i);
    end(&scene);
}

static void a_stall_is_not_blamed_on_the_only_node_in_use(uint64_t seed)
{
    struct scene scene = {0};

    (void)seed;
    begin(&scene, false);
    expect_stall(&scene, ALL, read_one_node);
    end(&scene);
}

static void absent_nodes_count_towards_tolerance_but_excuse_no_lone_node(uint64_t seed)
{
    struct scene scene = {0};

    (void)seed;
    begin(&scene, false);
    make_file(scene.fs, ROOT_INODE, "old", FILE_BYTES);
    must(pool_checkpoint(fs_pool(scene.fs)));
    set_disks(&scene, 1, DISK_ABSENT);
    nodes_check(scene.roster, PATIENT);
    expect_stall(&scene, 6, checkpoint);

    set_disks(&scene, 2, DISK_ABSENT);
    nodes_check(scene.roster, PATIENT);
    hang(&scene, 4, checkpoint);
    expect(await_work(&scene) == -EIO && absent_nodes(&scene) == 7, "the lone node was not failed");
    end(&scene);
}

static void nodes_that_can_be_spared_are_failed(uint64_t seed)
{
    (void)seed;
    for (int heartbeat = 0; heartbeat < 2; heartbeat++) {
        struct scene scene = {0};
        begin(&scene, heartbeat);
        hang(&scene, 3, checkpoint);
        must(await_work(&scene));
        expect(absent_nodes(&scene) == 3, "nodes %#x were failed", absent_nodes(&scene));
        end(&scene);
    }
}

static void a_node_that_stays_behind_after_a_stall_is_failed(uint64_t seed)
{
    struct scene scene = {0};

    (void)seed;
    begin(&scene, false);
    hang(&scene, ALL, checkpoint);
    AWAIT(pool_is_stalled(fs_pool(scene.fs)));
    set_disks(&scene, ALL - 1, DISK_WORKING);
    must(await_work(&scene));
    expect(absent_nodes(&scene) == 1, "nodes %#x were failed", absent_nodes(&scene));
    end(&scene);
}

static void a_lease_on_a_minority_permits_no_write(uint64_t seed)
{
    struct scene scene = {0};

    (void)seed;
    begin(&scene, true);
    struct store *working = roster_store(scene.roster, 0);
    set_disks(&scene, ALL - 3, DISK_HUNG);
    AWAIT(working->writable_until + SECOND < working->lease_end);
    set_disks(&scene, ALL, DISK_WORKING);
    AWAIT(working->writable_until > clock_uptime());
    expect(absent_nodes(&scene) == 0, "nodes %#x were failed", absent_nodes(&scene));
    store_release(working);
    end(&scene);
}

static void nodes_that_leave_together_are_not_flapping(uint64_t seed)
{
    struct scene scene = {0};

    (void)seed;
    begin(&scene, false);
    hang(&scene, ALL, checkpoint);
    AWAIT(pool_is_stalled(fs_pool(scene.fs)));
    pool_forbid_stalls(fs_pool(scene.fs));
    expect(await_work(&scene) == -EIO, "a stall that is given up on gave %d", scene.result);
    pool_allow_stalls(fs_pool(scene.fs));

    for (unsigned i = 0; i < FLAP_LIMIT; i++) {
        set_disks(&scene, ALL, DISK_WORKING);
        AWAIT(absent_nodes(&scene) == 0);
        set_disks(&scene, ALL, DISK_ABSENT);
        nodes_check(scene.roster, PATIENT);
    }
    end(&scene);
}

/* Each read takes the simulated disk little time, but together they take several deadlines. */
struct serial_store {
    struct store store;
    pthread_mutex_t arm;
    atomic_bool loses_writes;
    atomic_uint writes;
};

static int perform_serially(struct store *store, const struct store_request *request)
{
    struct serial_store *serial = (struct serial_store *)store;

    serial->writes += request->kind == IO_WRITE;
    while (request->kind == IO_WRITE && serial->loses_writes)
        clock_sleep(MILLISECOND);
    pthread_mutex_lock(&serial->arm);
    clock_sleep(DEADLINE / 50);
    pthread_mutex_unlock(&serial->arm);
    return 0;
}

static void close_serial(struct store *store)
{
    free(store);
}

static struct serial_store *serial_store_new(void)
{
    static const struct store_ops OPS = {.perform = perform_serially, .close = close_serial};
    struct serial_store *serial = zeroed(1, sizeof *serial);

    store_init(&serial->store, &OPS, "serial");
    pthread_mutex_init(&serial->arm, NULL);
    return serial;
}

static struct batch *batch_of(struct store *store, enum io_kind kind, unsigned count)
{
    struct batch *batch = batch_new();

    while (count--)
        batch_add(batch, store, &(struct io){.kind = kind});
    return batch;
}

static void a_request_is_not_late_behind_our_own(uint64_t seed)
{
    struct store *store = &serial_store_new()->store;
    struct batch *ahead = batch_of(store, IO_READ, 100);

    (void)seed;
    must(batch_try(ahead, 0));
    batch_free(ahead);
    must(batch_finish(batch_of(store, IO_READ, 1), DEADLINE));
    store_release(store);
}

static void a_lost_request_is_not_hidden_by_later_ones(uint64_t seed)
{
    struct serial_store *serial = serial_store_new();
    struct batch *lost = batch_of(&serial->store, IO_WRITE, 1);

    (void)seed;
    serial->loses_writes = true;
    must(batch_try(lost, 0));
    batch_free(lost);
    AWAIT(batch_finish(batch_of(&serial->store, IO_READ, 1), DEADLINE) == -ETIMEDOUT);
    serial->loses_writes = false;
    AWAIT(!serial->store.abandoned);
    store_release(&serial->store);
}

static void no_write_starts_after_its_lease_has_ended(uint64_t seed)
{
    struct serial_store *serial = serial_store_new();
    struct batch *batch = batch_of(&serial->store, IO_WRITE, 1000);

    (void)seed;
    serial->store.writable_until = clock_uptime() + DEADLINE / 4;
    must(batch_try(batch, DEADLINE));
    expect(serial->writes < 100 && batch_result(batch, 999) == -EINPROGRESS,
           "%u writes were started", serial->writes);
    batch_free(batch);
    store_release(&serial->store);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(stalls_past_tolerance_are_waited_out_however_often),
        TEST(a_stall_is_not_blamed_on_the_only_node_in_use),
        TEST(absent_nodes_count_towards_tolerance_but_excuse_no_lone_node),
        TEST(nodes_that_can_be_spared_are_failed),
        TEST(a_node_that_stays_behind_after_a_stall_is_failed),
        TEST(a_lease_on_a_minority_permits_no_write),
        TEST(nodes_that_leave_together_are_not_flapping),
        TEST(a_request_is_not_late_behind_our_own),
        TEST(a_lost_request_is_not_hidden_by_later_ones),
        TEST(no_write_starts_after_its_lease_has_ended),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
