/* What reading fetches from the disks, in bytes and in requests. */
#include <stdio.h>

#include "fs/internal.h"
#include "tests/unit/fs/fixture.h"

/* Columns of 1 MiB. */
#define DISKS 6
#define DISK_BYTES (256 * MIB)

#define FILE_BYTES (24 * MIB)
#define SMALL_FILES 1500
#define SMALL_BYTES 9000

struct scene {
    struct rack *rack;
    struct fs *fs;
    bool rotating;
    uint64_t files[SMALL_FILES];
    atomic_uint_least64_t requests, bytes;
    atomic_uint long_reads[DISKS];
    atomic_bool overlapped; /* one disk had two of those at once */
};

static int observe(void *context, unsigned bay, const struct store_request *request)
{
    struct scene *scene = context;
    if (request->kind != IO_READ)
        return 0;

    scene->requests++;
    scene->bytes += request->length;
    if (scene->rotating && request->length >= 2 * MIB) {
        scene->overlapped |= scene->long_reads[bay]++ > 0;
        clock_sleep(5 * MILLISECOND);
        scene->long_reads[bay]--;
    }
    return 0;
}

static int open_rotating(const char *path, enum store_mode mode, struct store **out,
                         struct error *error)
{
    int result = rack_open(path, mode, out, error);
    if (result == 0)
        (*out)->rotating = true;
    return result;
}

static struct scene *begin_on(const char *code, uint64_t disk_bytes, unsigned files)
{
    struct scene *scene = zeroed(1, sizeof *scene);

    scene->rack = rig_create(code, DISKS, disk_bytes);
    rack_observe(scene->rack, observe, scene);
    scene->fs = open_defaults(scene->rack);
    for (unsigned i = 0; i < files; i++) {
        char name[16];
        snprintf(name, sizeof name, "%u", i);
        scene->files[i] = make_file(scene->fs, ROOT_INODE, name, 0);
    }
    return scene;
}

static struct scene *begin(unsigned files)
{
    return begin_on("rs:4+2", DISK_BYTES, files);
}

/* Waits for what is still being read ahead, so that the counts are final. */
static void stop(struct scene *scene)
{
    if (scene->fs)
        must(fs_close(scene->fs));
    scene->fs = NULL;
}

/* With the catalog in memory and no data, and the counts at 0. */
static void reopen(struct scene *scene)
{
    struct fs_options options = rig_options();

    stop(scene);
    options.pool.opener = scene->rotating ? open_rotating : rack_open;
    scene->fs = rig_open(scene->rack, &options);
    ask_catalog(scene->fs, "SELECT (SELECT sum(length) FROM extent) + (SELECT sum(size) FROM inode)"
                           " + (SELECT sum(missing) FROM col) + (SELECT sum(length) FROM stripe)");
    scene->requests = scene->bytes = 0;
}

static void end(struct scene *scene)
{
    stop(scene);
    rack_free(scene->rack);
    free(scene);
}

static void expect_cost(struct scene *scene, uint64_t bytes, uint64_t requests)
{
    stop(scene);
    note_progress("%ju bytes in %ju requests", (uintmax_t)scene->bytes, (uintmax_t)scene->requests);
    expect(scene->bytes <= bytes, "more than %ju bytes were read", (uintmax_t)bytes);
    expect(scene->requests <= requests, "more than %ju requests were made", (uintmax_t)requests);
}

static uint64_t with_slack(uint64_t bytes)
{
    return bytes + bytes * 15 / 100;
}

/* Each word tells its offset and a mark. Offsets and lengths are whole words. */
static uint64_t *pattern(uint64_t mark, uint64_t offset, size_t length)
{
    uint64_t *words = zeroed(length, 1);

    for (size_t i = 0; mark && i < length / 8; i++)
        words[i] = mark << 40 | (offset / 8 + i);
    return words;
}

static void put_marked(struct scene *scene, unsigned file, uint64_t mark, uint64_t offset,
                       size_t length)
{
    uint64_t *words = pattern(mark, offset, length);

    must(fs_write(scene->fs, scene->files[file], offset, length, words, 0));
    free(words);
}

static void get_marked(struct scene *scene, unsigned file, uint64_t mark, uint64_t offset,
                       size_t length)
{
    uint64_t *right = pattern(mark, offset, length), *found = zeroed(length, 1);

    ssize_t count = fs_read(scene->fs, scene->files[file], offset, length, found, READ_NO_ATIME);
    expect(count == (ssize_t)length, "reading file %u gave %zd", file, count);
    expect(memcmp(found, right, length) == 0, "file %u is wrong at %ju", file, (uintmax_t)offset);
    free(right);
    free(found);
}

static void put(struct scene *scene, unsigned file, uint64_t offset, size_t length)
{
    put_marked(scene, file, file + 1, offset, length);
}

static void get(struct scene *scene, unsigned file, uint64_t offset, size_t length)
{
    get_marked(scene, file, file + 1, offset, length);
}

static void stream(struct scene *scene, unsigned file, uint64_t start, uint64_t end, size_t step)
{
    for (; start < end; start += step)
        get(scene, file, start, MIN(step, end - start));
}

/* One file, and behind it another that is not to be fetched. */
static struct scene *begin_with_file(const char *code)
{
    struct scene *scene = begin_on(code, DISK_BYTES, 2);

    put(scene, 0, 0, FILE_BYTES);
    put(scene, 1, 0, 8 * MIB);
    reopen(scene);
    return scene;
}

static void shuffle(unsigned *numbers, unsigned count, struct dice *dice)
{
    for (unsigned i = 0; i < count; i++) {
        unsigned other = roll_below(dice, i + 1);
        numbers[i] = numbers[other];
        numbers[other] = i;
    }
}

static void a_stream_fetches_each_byte_once_in_long_requests(uint64_t seed)
{
    static const size_t STEPS[] = {4 * KIB, 100000, MIB};
    struct scene *scene = begin_with_file("clay:4+2");

    (void)seed;
    for (size_t i = 0; i < LENGTH(STEPS); i++) {
        reopen(scene);
        stream(scene, 0, 0, FILE_BYTES, STEPS[i]);
        expect(chunks_bytes(scene->fs->ahead.chunks) == 0, "what has been read stays in memory");
        expect_cost(scene, FILE_BYTES + MIB / 2, 3 * FILE_BYTES / MIB + 256 * KIB / STEPS[i]);
    }
    end(scene);
}

static void reads_may_come_out_of_order(uint64_t seed)
{
    struct scene *scene = begin_with_file("rs:4+2");
    struct dice dice = {seed};
    unsigned order[8] = {0};

    for (uint64_t at = 0; at < FILE_BYTES; at += LENGTH(order) * 64 * KIB) {
        shuffle(order, LENGTH(order), &dice);
        for (size_t i = 0; i < LENGTH(order); i++)
            get(scene, 0, at + order[i] * 64 * KIB, 64 * KIB);
    }
    expect_cost(scene, with_slack(FILE_BYTES), 4 * FILE_BYTES / MIB);
    end(scene);
}

struct queue {
    struct scene *scene;
    atomic_uint_least64_t next;
};

static void *serve_queue(void *argument)
{
    struct queue *queue = argument;

    for (uint64_t at; (at = atomic_fetch_add(&queue->next, 128 * KIB)) < FILE_BYTES;)
        get(queue->scene, 0, at, 128 * KIB);
    return NULL;
}

static void threads_may_share_a_stream(uint64_t seed)
{
    struct queue queue = {.scene = begin_with_file("rs:4+2"), .next = MIB};
    pthread_t threads[8];

    /* How much is read singly before the stream is followed would be up to the scheduler. */
    (void)seed;
    stream(queue.scene, 0, 0, MIB, 128 * KIB);
    for (size_t i = 0; i < LENGTH(threads); i++)
        must(-pthread_create(&threads[i], NULL, serve_queue, &queue));
    for (size_t i = 0; i < LENGTH(threads); i++)
        pthread_join(threads[i], NULL);
    expect_cost(queue.scene, with_slack(FILE_BYTES), UINT64_MAX);
    end(queue.scene);
}

static void a_pause_loses_nothing(uint64_t seed)
{
    struct scene *scene = begin_with_file("rs:4+2");

    (void)seed;
    must(fs_start(scene->fs));
    stream(scene, 0, 0, 6 * MIB, 128 * KIB);
    clock_sleep(setting("MENDFS_LONG", 0) ? 60 * SECOND : 3200 * MILLISECOND);
    stream(scene, 0, 6 * MIB, FILE_BYTES, 128 * KIB);
    expect_cost(scene, with_slack(FILE_BYTES), 3 * FILE_BYTES / MIB);
    end(scene);
}

static void an_idle_pool_frees_it_all_and_the_stream_goes_on(uint64_t seed)
{
    struct scene *scene = begin_with_file("rs:4+2");
    struct chunks *chunks = scene->fs->ahead.chunks;
    uint64_t before = clock_now();

    (void)seed;
    stream(scene, 0, 0, 6 * MIB, 128 * KIB);
    chunks_expire(chunks, before);
    expect(chunks_bytes(chunks) > 0, "chunks went while others were in use");
    while (chunks_bytes(chunks)) {
        clock_sleep(MILLISECOND);
        chunks_expire(chunks, clock_now());
    }

    scene->requests = scene->bytes = 0;
    stream(scene, 0, 6 * MIB, FILE_BYTES, 128 * KIB);
    expect_cost(scene, with_slack(FILE_BYTES - 6 * MIB), 2 * FILE_BYTES / MIB);
    end(scene);
}

static void a_degraded_stream_uses_each_byte_twice(uint64_t seed)
{
    static const char *const CODES[] = {"rs:4+2", "clay:4+2", "less:4+2"};

    (void)seed;
    for (size_t i = 0; i < LENGTH(CODES); i++) {
        struct scene *scene = begin_on(CODES[i], DISK_BYTES / 2, 1);
        put(scene, 0, 0, FILE_BYTES);
        stop(scene);
        disk_set(scene->rack, 0, DISK_ABSENT);
        disk_set(scene->rack, 3, DISK_ABSENT);
        reopen(scene);
        stream(scene, 0, 0, FILE_BYTES, 128 * KIB);
        expect_cost(scene, with_slack(FILE_BYTES), 8 * FILE_BYTES / MIB);
        end(scene);
    }
}

static void one_of_several_files_is_fetched_without_the_others(uint64_t seed)
{
    struct scene *scene = begin(4);

    (void)seed;
    for (uint64_t at = 0; at < 8 * MIB; at += 128 * KIB)
        for (unsigned file = 0; file < 4; file++)
            put(scene, file, at, 128 * KIB);
    reopen(scene);
    stream(scene, 1, 0, 8 * MIB, 128 * KIB);
    expect_cost(scene, with_slack(8 * MIB), 100);
    end(scene);
}

/* Every fourth block is overwritten, which leaves a gap in the first copy. */
static void short_gaps_are_read_past(uint64_t seed)
{
    struct scene *scene = begin(1);

    (void)seed;
    put(scene, 0, 0, 8 * MIB);
    reopen(scene);
    for (uint64_t at = 0; at < 8 * MIB; at += 4 * BLOCK_BYTES)
        put(scene, 0, at, BLOCK_BYTES);
    reopen(scene);
    expect(ask_catalog(scene->fs, "SELECT count(*) FROM extent") >= 1024, "it is not scattered");
    stream(scene, 0, 0, 8 * MIB, 128 * KIB);
    expect_cost(scene, 11 * MIB, 100);
    end(scene);
}

static void a_torrent_is_fetched_once_and_by_the_piece(uint64_t seed)
{
    struct scene *scene = begin(1);
    struct dice dice = {seed};
    unsigned order[FILE_BYTES / (256 * KIB)] = {0};

    shuffle(order, LENGTH(order), &dice);
    for (size_t first = 0; first < LENGTH(order); first += 8)
        for (uint64_t within = 0; within < 256 * KIB; within += 16 * KIB)
            for (size_t i = first; i < first + 8; i++)
                put(scene, 0, order[i] * 256 * KIB + within, 16 * KIB);
    reopen(scene);
    stream(scene, 0, 0, FILE_BYTES, 128 * KIB);
    expect_cost(scene, with_slack(FILE_BYTES), 2 * LENGTH(order));
    end(scene);
}

static void random_reads_fetch_only_themselves(uint64_t seed)
{
    static const size_t SIZES[] = {4 * KIB, 64 * KIB};
    struct scene *scene = begin_with_file("clay:4+2");
    struct dice dice = {seed};

    for (size_t i = 0; i < LENGTH(SIZES); i++) {
        reopen(scene);
        for (unsigned k = 0; k < 500; k++)
            get(scene, 0, (1 + roll_below(&dice, FILE_BYTES / SIZES[i] - 1)) * SIZES[i], SIZES[i]);
        expect_cost(scene, 500 * SIZES[i] + 128 * KIB, 2 * 500);
    }
    end(scene);
}

static void what_was_read_ahead_is_never_stale(uint64_t seed)
{
    struct scene *scene = begin_with_file("rs:4+2");

    (void)seed;
    stream(scene, 0, 0, 4 * MIB, 128 * KIB);
    put_marked(scene, 0, 7, 4 * MIB, 9 * MIB);
    get_marked(scene, 0, 7, 4 * MIB, MIB);
    must(fs_sync(scene->fs, true));

    /* The old bytes' slots are free now, and are written again. */
    put(scene, 1, 8 * MIB, 8 * MIB);
    for (uint64_t at = 5 * MIB; at < 13 * MIB; at += 128 * KIB)
        get_marked(scene, 0, 7, at, 128 * KIB);
    stream(scene, 0, 13 * MIB, FILE_BYTES, 128 * KIB);
    end(scene);
}

static void what_is_read_ahead_is_verified(uint64_t seed)
{
    uint8_t block[BLOCK_BYTES];

    (void)seed;
    for (unsigned spoilt = 1; spoilt <= 3; spoilt += 2) {
        struct scene *scene = begin_on("rs:4+2", 2 * DISK_BYTES, 1);
        unsigned errors = 0;
        scene->rotating = true;
        put(scene, 0, 0, 16 * MIB);
        reopen(scene);
        spoil_stripe(scene->rack, scene->fs,
                     ask_catalog(scene->fs, "SELECT stripe FROM extent WHERE start > 0"), spoilt,
                     64 * KIB);

        for (uint64_t at = 0; at < 16 * MIB; at += sizeof block) {
            uint64_t *right = pattern(1, at, sizeof block);
            ssize_t count =
                fs_read(scene->fs, scene->files[0], at, sizeof block, block, READ_NO_ATIME);
            expect(count == -EIO || memcmp(block, right, sizeof block) == 0, "wrong bytes");
            errors += count == -EIO;
            free(right);
        }
        expect(errors == (spoilt > 2 ? spoilt : 0), "%u blocks gave EIO", errors);
        expect(ask_catalog(scene->fs, "SELECT count(*) FROM suspect") == 1, "it was not reported");
        end(scene);
    }
}

/* Zeros take no room on the simulated disks. Together the files would not fit into memory. */
static void many_streams_neither_thrash_nor_starve(uint64_t seed)
{
    const unsigned count = 64;
    const uint64_t size = effort(4, 6, 32) * MIB;
    struct scene *scene = begin_on("rs:4+2", 8 * DISK_BYTES, count);

    (void)seed;
    for (unsigned file = 0; file < count; file++)
        put_marked(scene, file, 0, 0, size);
    reopen(scene);
    for (uint64_t at = 0; at < size; at += 64 * KIB)
        for (unsigned file = 0; file < count; file++)
            get_marked(scene, file, 0, at, 64 * KIB);
    expect_cost(scene, with_slack(count * size), count * (8 + 2 * size / MIB));
    end(scene);
}

static void a_hard_disk_gets_one_long_read_at_a_time(uint64_t seed)
{
    struct scene *scene = begin_on("rs:4+2", 2 * DISK_BYTES, 2);

    (void)seed;
    for (unsigned file = 0; file < 2; file++)
        put_marked(scene, file, 0, 0, 32 * MIB);
    scene->rotating = true;
    reopen(scene);
    for (uint64_t at = 0; at < 32 * MIB; at += MIB)
        for (unsigned file = 0; file < 2; file++)
            get_marked(scene, file, 0, at, MIB);
    expect_cost(scene, with_slack(64 * MIB), 100);
    expect(!scene->overlapped, "a disk had two at once");
    end(scene);
}

static struct scene *begin_with_small_files(void)
{
    struct scene *scene = begin(SMALL_FILES);

    for (unsigned file = 0; file < SMALL_FILES; file++)
        put(scene, file, 0, SMALL_BYTES);
    return scene;
}

static void small_files_are_fetched_together_in_any_order(uint64_t seed)
{
    struct scene *scene = begin_with_small_files();
    struct dice dice = {seed};
    unsigned order[SMALL_FILES] = {0};

    shuffle(order, SMALL_FILES, &dice);
    for (unsigned way = 0; way < 6; way++) {
        scene->rotating = way / 3;
        reopen(scene);
        for (unsigned i = 0; i < SMALL_FILES; i++) {
            unsigned ways[] = {i, SMALL_FILES - 1 - i, order[i]};
            get(scene, ways[way % 3], 0, SMALL_BYTES);
        }
        expect_cost(scene, SMALL_FILES * round_up(SMALL_BYTES, BLOCK_BYTES) * 11 / 10,
                    SMALL_FILES / 10);
    }
    end(scene);
}

static void a_small_file_here_and_there_is_fetched_alone(uint64_t seed)
{
    struct scene *scene = begin_with_small_files();

    (void)seed;
    scene->rotating = true;
    reopen(scene);
    for (unsigned i = 0; i < 15; i++)
        get(scene, i * 100, 0, SMALL_BYTES);
    expect_cost(scene, 15 * (SMALL_BYTES + 3 * BLOCK_BYTES), 2 * 15 + 2);
    end(scene);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(a_stream_fetches_each_byte_once_in_long_requests),
        TEST(reads_may_come_out_of_order),
        TEST(threads_may_share_a_stream),
        TEST(a_pause_loses_nothing),
        TEST(an_idle_pool_frees_it_all_and_the_stream_goes_on),
        TEST(a_degraded_stream_uses_each_byte_twice),
        TEST(one_of_several_files_is_fetched_without_the_others),
        TEST(short_gaps_are_read_past),
        TEST(a_torrent_is_fetched_once_and_by_the_piece),
        TEST(random_reads_fetch_only_themselves),
        TEST(what_was_read_ahead_is_never_stale),
        TEST(what_is_read_ahead_is_verified),
        TEST(many_streams_neither_thrash_nor_starve),
        TEST(a_hard_disk_gets_one_long_read_at_a_time),
        TEST(small_files_are_fetched_together_in_any_order),
        TEST(a_small_file_here_and_there_is_fetched_alone),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
