/* Compression: what it saves, what it costs, and that a full or damaged pool keeps its promises. */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>

#include "backend/stripe/damage.h"
#include "backend/stripe/frame_codec.h"
#include "backend/stripe/frame_rows.h"
#include "backend/stripe/space.h"
#include "fs/compression.h"
#include "fs/data/cleaner.h"
#include "fs/data/compressing.h"
#include "fs/policy.h"
#include "fs/snapshot/snapshot.h"
#include "tests/unit/fs/fixture.h"

#define STEP (256 * KIB)

enum kind {
    TEXT,    /* about four to one */
    NOISE,   /* not at all */
    ZEROS,   /* as far as it may */
    MIXED,   /* text and noise in turn */
    DOUBLED, /* each frame is the same noise twice, so half of it is worth as much as the whole */
};

/* A file, and what it should hold. */
struct file {
    uint64_t id;
    uint8_t *bytes;
    size_t size;
};

struct scene {
    struct rack *rack;
    struct fs *fs;
    struct dice dice;
    uint32_t capacity, frame;
    ARRAY(struct file *) files;
};

static atomic_uint_least64_t bytes_read;

static int count_reads(void *context, unsigned bay, const struct store_request *request)
{
    (void)context;
    (void)bay;
    if (request->kind == IO_READ)
        bytes_read += request->length;
    return 0;
}

static struct stripes *stripes_of(const struct scene *scene)
{
    return pool_stripes(fs_pool(scene->fs));
}

static struct space space_of(const struct scene *scene)
{
    return space_for(stripes_of(scene), stripes_default_codec(stripes_of(scene)));
}

static struct scene create(const char *code, unsigned disks, uint64_t seed)
{
    struct scene scene = {.rack = rig_create(code, disks, SMALL_DISK), .dice = {seed}};

    rack_observe(scene.rack, count_reads, NULL);
    scene.fs = open_defaults(scene.rack);
    scene.capacity = stripes_default_codec(stripes_of(&scene))->capacity;
    scene.frame = frame_bytes_for(scene.capacity);
    must(compression_set(scene.fs, ROOT_INODE, DEFAULT_LEVEL));
    return scene;
}

static void invent(struct scene *scene, enum kind kind, uint8_t *out, size_t length)
{
    static const char WORDS[] = "static const unsigned struct return stripe column length frames ";

    for (size_t at = 0; at < length; at += 8) {
        uint64_t word = kind == ZEROS ? 0 : roll(&scene->dice);
        if (kind == TEXT || (kind == MIXED && at / STEP % 2 == 0))
            memcpy(&word, WORDS + word % 56, 8);
        if (kind == DOUBLED && at % scene->frame >= scene->frame / 2)
            memcpy(&word, out + at - scene->frame / 2, 8);
        memcpy(out + at, &word, MIN(8, length - at));
    }
}

/* Stops early if the pool is full. */
static struct file *add_file(struct scene *scene, enum kind kind, size_t size)
{
    struct file *file = zeroed(1, sizeof *file);
    char name[32];

    snprintf(name, sizeof name, "%zu", scene->files.count);
    file->id = make_file(scene->fs, ROOT_INODE, name, 0);
    file->bytes = zeroed(size, 1);
    invent(scene, kind, file->bytes, size);
    while (file->size < size) {
        ssize_t written = fs_write(scene->fs, file->id, file->size, MIN(size - file->size, STEP),
                                   file->bytes + file->size, 0);
        if (written == -ENOSPC)
            break;
        must(written);
        file->size += written;
    }
    list_push(&scene->files, file);
    return file;
}

static void punch(struct scene *scene, struct file *file, size_t offset, size_t length)
{
    length = MIN(length, file->size - offset);
    must(fs_fallocate(scene->fs, file->id, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset,
                      length));
    memset(file->bytes + offset, 0, length);
}

static void expect_bytes(struct fs *fs, const struct file *file, size_t offset, size_t length)
{
    uint8_t *found = zeroed(length + 1, 1);
    ssize_t count = fs_read(fs, file->id, offset, length, found, READ_NO_ATIME);

    expect(count == (ssize_t)length, "reading at %zu gave %zd", offset, count);
    expect(memcmp(found, file->bytes + offset, length) == 0, "inode %ju has changed at %zu",
           (uintmax_t)file->id, offset);
    free(found);
}

static void expect_files(struct fs *fs, const struct scene *scene)
{
    for (size_t i = 0; i < scene->files.count; i++) {
        const struct file *file = scene->files.items[i];
        for (size_t at = 0; at < file->size; at += STEP)
            expect_bytes(fs, file, at, MIN(STEP, file->size - at));
    }
}

static void settle(struct scene *scene)
{
    must(pool_checkpoint(fs_pool(scene->fs)));
    must(fs_sync(scene->fs, true));
}

static void reopen(struct scene *scene)
{
    must(fs_close(scene->fs));
    scene->fs = open_defaults(scene->rack);
}

static int64_t stripe_count(const struct scene *scene)
{
    return ask_catalog(scene->fs, "SELECT count(*) FROM stripe");
}

/* Each figure is worked out again from the rows below it. */
static void expect_sound_accounts(const struct scene *scene)
{
    static const char *const FAULTS[] = {
        "SELECT count(*) FROM framed JOIN stripe ON id = stripe"
        " WHERE live <> (SELECT sum(live) FROM frame WHERE stripe = id)",
        "SELECT count(*) FROM framed WHERE charge <> padding +"
        " (SELECT sum(min(size, live)) FROM frame WHERE frame.stripe = framed.stripe)",
        "SELECT count(*) FROM frame WHERE stripe NOT IN (SELECT id FROM stripe)",
        "SELECT charge - (SELECT total(charge) FROM framed) FROM frame_total",
        "SELECT estimate - (SELECT total(estimate) FROM framed) FROM frame_total",
        "SELECT live - (SELECT total(live) FROM frame) FROM frame_total"};

    for (size_t i = 0; i < LENGTH(FAULTS); i++)
        expect(ask_catalog(scene->fs, FAULTS[i]) == 0, "not 0: %s", FAULTS[i]);
    int64_t used = ask_catalog(
        scene->fs, "SELECT (SELECT total(live) FROM stripe) - live + charge FROM frame_total");
    expect(used == (int64_t)space_of(scene).used, "the counters are off by %jd",
           (intmax_t)(space_of(scene).used - used));
}

static void discard(struct scene *scene)
{
    for (size_t i = 0; i < scene->files.count; i++) {
        free(scene->files.items[i]->bytes);
        free(scene->files.items[i]);
    }
    free(scene->files.items);
    rack_free(scene->rack);
}

static void finish(struct scene *scene)
{
    settle(scene);
    expect_sound_accounts(scene);
    expect_files(scene->fs, scene);
    must(fs_close(scene->fs));
    expect_clean(scene->rack);
    discard(scene);
}

/* In stripes this small, the padding between files is always worth another round. */
static void clean_all(struct scene *scene)
{
    uint64_t moved = 0;
    int result = 1;

    for (unsigned round = 0; result > 0 && round < 20; round++)
        must(result = cleaner_reclaim(fs_cleaner(scene->fs), &moved));
    int64_t hope = ask_catalog(scene->fs, "SELECT charge - estimate FROM frame_total");
    expect(hope < scene->capacity / 2, "the cleaner still hopes for %jd bytes", (intmax_t)hope);
}

static void expect_promise_kept(struct scene *scene)
{
    uint64_t promised = space_of(scene).available;
    struct file *noise = add_file(scene, NOISE, promised);

    expect(noise->size + 2 * STEP >= promised, "only %zu of %ju promised bytes fitted", noise->size,
           (uintmax_t)promised);
}

static void a_stream_fills_its_stripes_with_several_times_their_size(uint64_t seed)
{
    struct scene scene = create("rs:4+2", 6, seed);

    add_file(&scene, TEXT, 12 * MIB);
    expect_files(scene.fs, &scene);
    settle(&scene);
    uint64_t used = space_of(&scene).used;
    expect(used < 4 * MIB, "12 MiB take %ju bytes", (uintmax_t)used);
    expect(stripe_count(&scene) == (int64_t)divide_up(used, scene.capacity), "stripes are short");

    add_file(&scene, ZEROS, 16 * MIB);
    reopen(&scene);
    expect(space_of(&scene).used - used < 16 * MIB / 28, "zeros take %ju bytes",
           (uintmax_t)(space_of(&scene).used - used));
    finish(&scene);
}

static void small_files_are_compressed_together(uint64_t seed)
{
    struct scene scene = create("rs:4+2", 6, seed);
    uint8_t bytes[700];

    /* None of them would shrink alone. */
    invent(&scene, NOISE, bytes, sizeof bytes);
    for (unsigned i = 0; i < 1000; i++) {
        struct file *file = add_file(&scene, ZEROS, sizeof bytes);
        bytes[i % sizeof bytes]++;
        must(fs_write(scene.fs, file->id, 0, sizeof bytes, memcpy(file->bytes, bytes, sizeof bytes),
                      0));
    }
    reopen(&scene);
    expect(space_of(&scene).used < 1000 * sizeof bytes / 10, "they take %ju bytes",
           (uintmax_t)space_of(&scene).used);
    finish(&scene);
}

static void noise_is_stored_as_without_compression(uint64_t seed)
{
    struct scene scene = create("rs:4+2", 6, seed);

    add_file(&scene, NOISE, 4 * (size_t)scene.capacity);
    settle(&scene);
    expect(ask_catalog(scene.fs, "SELECT count(*) FROM frame") == 0, "noise has frames");
    expect(ask_catalog(scene.fs, "SELECT max(id) FROM stripe") == 4, "noise has been moved");
    finish(&scene);
}

static uint64_t cost_of_a_block(struct scene *scene, const struct file *file, size_t offset)
{
    expect_bytes(scene->fs, file, offset + 8 * BLOCK_BYTES, BLOCK_BYTES); /* reads the table */
    uint64_t before = bytes_read;
    expect_bytes(scene->fs, file, offset, BLOCK_BYTES);
    return bytes_read - before;
}

static void a_block_of_noise_among_text_takes_a_small_read(uint64_t seed)
{
    struct scene scene = create("rs:4+2", 6, seed);
    uint64_t most = rig_options().pool.master ? 2 * BLOCK_BYTES : BLOCK_BYTES;

    add_file(&scene, TEXT, 100001);
    struct file *noise = add_file(&scene, NOISE, 400003);
    add_file(&scene, TEXT, 100001);
    reopen(&scene);
    expect(stripe_count(&scene) == 1 && space_of(&scene).used < 500000, "text was not compressed");
    uint64_t cost = cost_of_a_block(&scene, noise, 10 * BLOCK_BYTES);
    expect(cost <= most, "a block took %ju bytes", (uintmax_t)cost);
    finish(&scene);
}

static int is_stored_as(struct scene *scene, const struct file *file, unsigned level)
{
    struct catalog *catalog = pool_catalog(fs_pool(scene->fs));
    extent_list extents = {0};
    int result = 1;

    must(CATALOG_LOCKED(catalog, extents_of_file(catalog, file->id, 0, file->size, 999, &extents)));
    for (size_t i = 0; result > 0 && i < extents.count; i++)
        must(result = piece_is_stored_as(fs_pool(scene->fs), extents.items[i].piece, level));
    free(extents.items);
    return result;
}

static void files_that_share_a_stage_keep_their_own_levels(uint64_t seed)
{
    static const unsigned LEVELS[] = {0, 5, 1};
    struct scene scene = create("rs:4+2", 6, seed);

    for (size_t i = 0; i < LENGTH(LEVELS); i++) {
        must(compression_set(scene.fs, ROOT_INODE, LEVELS[i]));
        add_file(&scene, TEXT, 200000);
    }
    struct file *noise = add_file(&scene, NOISE, 300000);
    settle(&scene);
    for (size_t i = 0; i < LENGTH(LEVELS); i++)
        for (size_t j = 0; j < LENGTH(LEVELS); j++)
            expect(is_stored_as(&scene, scene.files.items[i], LEVELS[j]) == (i == j),
                   "level %u is taken for %u, or is not", LEVELS[i], LEVELS[j]);
    expect(is_stored_as(&scene, noise, 0) && is_stored_as(&scene, noise, 7), "noise would move");
    finish(&scene);
}

static void a_slow_writer_fills_whole_stripes_and_survives_power_cuts(uint64_t seed)
{
    struct scene scene = create("rs:4+2", 6, seed);
    struct file *file = add_file(&scene, TEXT, 10 * MIB);
    size_t size = file->size;

    must(fs_setattr(scene.fs, file->id, SET_SIZE, &(struct inode){0}));
    settle(&scene);
    for (file->size = 0; file->size < size;) {
        must(fs_write(scene.fs, file->id, file->size, STEP / 2, file->bytes + file->size, 0));
        file->size += STEP / 2;
        must(fs_sync(scene.fs, false));
        if (!one_in(&scene.dice, 16))
            continue;

        struct rack *copy = rack_copy(scene.rack);
        rack_lose_power(copy, &scene.dice);
        struct fs *fs = open_defaults(copy);
        expect_files(fs, &scene);
        must(fs_close(fs));
        expect_clean(copy);
        rack_free(copy);
    }
    expect(ask_catalog(scene.fs, "SELECT min(length) FROM stripe WHERE symbol_bytes") >
               scene.capacity / 8 * 7,
           "a stripe was sealed short");
    finish(&scene);
}

static void partly_overwritten_frames_give_their_room_back(uint64_t seed)
{
    struct scene scene = create("rs:2+1", 3, seed);
    struct file *file = add_file(&scene, TEXT, 16 * MIB);

    settle(&scene);
    uint64_t used = space_of(&scene).used;
    for (size_t at = 0; at < file->size; at += 4 * BLOCK_BYTES)
        punch(&scene, file, at + 100, 2 * BLOCK_BYTES);
    expect(space_of(&scene).used == used, "room was promised before it was certain");
    clean_all(&scene);
    expect(space_of(&scene).used < used / 3 * 2, "half of %ju bytes takes %ju", (uintmax_t)used,
           (uintmax_t)space_of(&scene).used);
    finish(&scene);
}

static void cleaning_never_makes_data_larger(uint64_t seed)
{
    struct scene scene = create("rs:2+1", 3, seed);
    struct file *file = add_file(&scene, DOUBLED, 8 * MIB);

    /* Joined across their bounds, or at no level, what is left of these would grow. */
    settle(&scene);
    must(compression_set(scene.fs, ROOT_INODE, 0));
    must(compression_set(scene.fs, file->id, 0));
    for (size_t at = 0; at < file->size; at += scene.frame)
        punch(&scene, file, at, 1 + roll_below(&scene.dice, scene.frame));
    uint64_t used = space_of(&scene).used;
    clean_all(&scene);
    expect(cleaner_moved_bytes(fs_cleaner(scene.fs)), "nothing was cleaned");
    expect(space_of(&scene).used <= used + scene.capacity / 2, "%ju bytes have grown to %ju",
           (uintmax_t)used, (uintmax_t)space_of(&scene).used);
    finish(&scene);
}

static void one_short_stripe_of_each_kind_is_not_worth_cleaning(uint64_t seed)
{
    struct scene scene = create("rs:2+1", 3, seed);
    uint64_t moved = 0;

    add_file(&scene, TEXT, STEP);
    settle(&scene);
    add_file(&scene, NOISE, STEP / 2);
    settle(&scene);
    must(cleaner_reclaim(fs_cleaner(scene.fs), &moved));
    expect(moved == 0, "two stripes were moved into two others");

    add_file(&scene, TEXT, STEP);
    settle(&scene);
    must(cleaner_reclaim(fs_cleaner(scene.fs), &moved));
    expect(stripe_count(&scene) == 2, "two short framed stripes were not joined");
    finish(&scene);
}

static void fill_and_thin_out(enum kind kind, uint64_t seed)
{
    struct scene scene = create("rs:1+1", 2, seed);
    uint64_t room = space_of(&scene).available;
    struct file *file = add_file(&scene, kind, 6 * room);

    expect(file->size > room / 4 * 5 && file->size < 6 * room, "%zu bytes fitted into %ju",
           file->size, (uintmax_t)room);
    settle(&scene);
    expect_promise_kept(&scene);

    /* Whole frames and parts of frames, and most of all those that had shrunk most. */
    for (size_t at = 0; at < file->size; at += 2 * STEP)
        punch(&scene, file, at, roll_below(&scene.dice, STEP + STEP / 2));
    expect(space_of(&scene).available > room / 16, "deleting has freed nothing");
    expect_promise_kept(&scene);
    expect_files(scene.fs, &scene);

    for (size_t i = 0; i < scene.files.count; i++) {
        must(fs_setattr(scene.fs, scene.files.items[i]->id, SET_SIZE, &(struct inode){0}));
        scene.files.items[i]->size = 0;
    }
    settle(&scene);
    expect(space_of(&scene).used == 0 && stripe_count(&scene) == 0, "an empty pool holds bytes");
    finish(&scene);
}

static void a_full_pool_has_all_the_room_that_it_promises(uint64_t seed)
{
    fill_and_thin_out(TEXT, seed);
    fill_and_thin_out(MIXED, seed);
    fill_and_thin_out(DOUBLED, seed);
}

static void a_full_pool_compresses_again_before_it_refuses(uint64_t seed)
{
    struct scene scene = create("rs:1+1", 2, seed);
    uint64_t room = space_of(&scene).available;
    struct file *file = add_file(&scene, TEXT, 3 * room);

    add_file(&scene, NOISE, room);
    for (size_t at = 0; at < file->size; at += scene.frame)
        punch(&scene, file, at, scene.frame / 2);
    expect(add_file(&scene, NOISE, room / 8)->size == room / 8, "half-dead frames pin their room");
    finish(&scene);
}

static void clones_and_snapshots_keep_their_frames(uint64_t seed)
{
    struct scene scene = create("rs:2+1", 3, seed);
    struct file *file = add_file(&scene, MIXED, 3 * MIB), *clone = add_file(&scene, ZEROS, 3 * MIB);

    expect(fs_copy_range(scene.fs, file->id, 0, clone->id, 0, file->size) == (ssize_t)file->size,
           "the copy is short");
    memcpy(clone->bytes, file->bytes, file->size);
    settle(&scene);
    uint64_t used = space_of(&scene).used;
    expect(used < 2 * MIB + STEP, "shared bytes take %ju", (uintmax_t)used);

    for (unsigned i = 0; i < 60; i++)
        punch(&scene, i % 2 ? file : clone, roll_below(&scene.dice, file->size), 100000);
    struct snapshot snapshot;
    must(snapshot_create(scene.fs, "before", false, &snapshot));
    for (int64_t id = ask_catalog(scene.fs, "SELECT max(id) FROM stripe"); id; id--)
        must(cleaner_evacuate(fs_cleaner(scene.fs), id));
    must(fs_setattr(scene.fs, file->id, SET_SIZE, &(struct inode){0}));
    settle(&scene);
    expect(space_of(&scene).used < used, "moving has made more of them");
    for (int64_t id = ask_catalog(scene.fs, "SELECT max(id) FROM stripe"); id; id--)
        must(cleaner_evacuate(fs_cleaner(scene.fs), id));
    struct stale stale = {0};
    must(snapshot_rollback(scene.fs, snapshot.number, false, &stale));
    stale_clear(&stale);
    finish(&scene);
}

static void bytes_with_many_owners_are_compressed_once_for_all(uint64_t seed)
{
    struct scene scene = create("rs:2+1", 3, seed);
    struct rewrite_report report = {0};

    must(compression_set(scene.fs, ROOT_INODE, 0));
    struct file *file = add_file(&scene, TEXT, STEP);
    uint64_t clones = make_file(scene.fs, ROOT_INODE, "clones", 0);
    for (uint64_t i = 0; i < 1500; i++)
        must(fs_copy_range(scene.fs, file->id, 0, clones, i * STEP, STEP));
    must(compression_set(scene.fs, file->id, DEFAULT_LEVEL));
    must(policy_rewrite(scene.fs, file->id, NULL, &report));
    expect(space_of(&scene).used < STEP / 2, "they take %ju bytes",
           (uintmax_t)space_of(&scene).used);
    finish(&scene);
}

static void frames_are_read_around_lost_nodes(uint64_t seed)
{
    struct scene scene = create("clay:4+2", 6, seed);
    struct file *file = add_file(&scene, MIXED, 6 * MIB);

    must(fs_close(scene.fs));
    disk_set(scene.rack, 1, DISK_ABSENT);
    disk_set(scene.rack, 4, DISK_ABSENT);
    scene.fs = open_defaults(scene.rack);
    for (unsigned i = 0; i < 40; i++)
        expect_bytes(scene.fs, file, roll_below(&scene.dice, file->size - STEP),
                     1 + roll_below(&scene.dice, i % 2 ? STEP : 100));
    expect_files(scene.fs, &scene);
    must(fs_close(scene.fs));
    discard(&scene);
}

/* Returns how many bytes give EIO, and checks all the others. */
static size_t count_unreadable(struct scene *scene, const struct file *file)
{
    uint8_t block[BLOCK_BYTES];
    size_t lost = 0;

    for (size_t at = 0; at < file->size; at += BLOCK_BYTES) {
        ssize_t count = fs_read(scene->fs, file->id, at, sizeof block, block, READ_NO_ATIME);
        expect(count == -EIO || (count == BLOCK_BYTES && !memcmp(block, file->bytes + at, count)),
               "reading at %zu gave wrong bytes, or %zd", at, count);
        lost += count < 0 ? BLOCK_BYTES : 0;
    }
    return lost;
}

static void damage_is_reported_in_plain_bytes_and_the_rest_is_rescued(uint64_t seed)
{
    struct scene scene = create("rs:2+1", 3, seed);
    struct file *file = add_file(&scene, TEXT, MIB + STEP);

    settle(&scene);
    spoil_stripe(scene.rack, scene.fs, ask_catalog(scene.fs, "SELECT stripe FROM framed"), 3,
                 16 * BLOCK_BYTES);
    reopen(&scene);
    size_t lost = count_unreadable(&scene, file);
    expect(lost >= scene.frame && lost <= 4 * (size_t)scene.frame, "%zu are lost", lost);

    repairer_finish(fs_repairer(scene.fs), true, NULL);
    expect(ask_catalog(scene.fs, "SELECT total(length) FROM damage") == (int64_t)lost,
           "the damage is not what cannot be read");
    must(cleaner_rescue(fs_cleaner(scene.fs)));
    expect(ask_catalog(scene.fs, "SELECT live FROM stripe JOIN damage ON id = stripe") ==
               (int64_t)lost,
           "sound bytes were left behind");
    settle(&scene);
    expect(count_unreadable(&scene, file) == lost, "rescuing has changed what is lost");
    expect_sound_accounts(&scene);
    must(fs_close(scene.fs));
    discard(&scene);
}

static void a_hostile_frame_costs_only_its_own_bytes(uint64_t seed)
{
    static const char *const FORGERIES[] = {"start = start + 1, size = size - 1",
                                            "size = size / 2",
                                            "size = -1",
                                            "start = 1 << 40",
                                            "level = 99",
                                            "length = length - 8"};
    struct scene scene = create("rs:2+1", 3, seed);
    struct file *file = add_file(&scene, TEXT, 8 * (size_t)scene.frame);
    char sql[200];

    settle(&scene);
    for (size_t i = 0; i < LENGTH(FORGERIES); i++) {
        snprintf(sql, sizeof sql, "UPDATE frame SET %s WHERE position = %zu", FORGERIES[i],
                 (i + 1) * scene.frame);
        run_sql(scene.fs, sql);
    }
    reopen(&scene);
    size_t lost = count_unreadable(&scene, file);
    expect(lost == LENGTH(FORGERIES) * scene.frame, "%zu bytes are lost", lost);

    must(
        cleaner_evacuate(fs_cleaner(scene.fs), ask_catalog(scene.fs, "SELECT stripe FROM framed")));
    expect(count_unreadable(&scene, file) == lost, "moving has changed what is lost");
    must(fs_setattr(scene.fs, file->id, SET_SIZE, &(struct inode){0}));
    settle(&scene);
    expect(stripe_count(&scene) == 0, "the file cannot be deleted");
    must(fs_close(scene.fs));
    discard(&scene);
}

static void a_frame_decodes_to_its_length_or_not_at_all(uint64_t seed)
{
    /* A window of 2 GiB, and then blocks that each repeat a byte 128 Ki times. */
    static const uint8_t HEADER[] = {0x28, 0xb5, 0x2f, 0xfd, 0, 0xa8}, RUN[] = {2, 0, 0x10, 'x'};
    static uint8_t bomb[BLOCK_BYTES - 2], plain[FRAME_BYTES];
    struct frame frame = {.length = FRAME_BYTES, .size = sizeof bomb};

    (void)seed;
    memcpy(bomb, HEADER, sizeof HEADER);
    for (size_t at = sizeof HEADER; at < sizeof bomb; at += sizeof RUN)
        memcpy(bomb + at, RUN, sizeof RUN);
    bomb[sizeof bomb - sizeof RUN] |= 1;
    expect(frame_decode(&frame, bomb, plain) == -EIO, "128 MiB were taken for a frame");

    bomb[sizeof HEADER] |= 1;
    must(frame_decode(&frame, bomb, plain));
    expect(plain[FRAME_BYTES - 1] == 'x', "the frame's first block alone is sound");
}

static void the_probe_tells_noise_from_what_may_shrink(uint64_t seed)
{
    static uint8_t plain[FRAME_BYTES];
    struct scene scene = {.dice = {seed}, .frame = FRAME_BYTES};
    unsigned mistaken = 0;

    for (unsigned i = 0; i < 100; i++) {
        invent(&scene, NOISE, plain, sizeof plain);
        mistaken += frame_may_compress(plain, sizeof plain);
    }
    expect(mistaken <= 1, "%u frames of noise would be tried", mistaken);

    for (size_t at = 0; at < sizeof plain; at += BLOCK_BYTES)
        memset(plain + at + BLOCK_BYTES / 8 * 7, 0, BLOCK_BYTES / 8);
    expect(frame_may_compress(plain, sizeof plain), "padded pages are missed");
    invent(&scene, DOUBLED, plain, sizeof plain);
    expect(frame_may_compress(plain, sizeof plain), "repeated noise is missed");
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(a_stream_fills_its_stripes_with_several_times_their_size),
        TEST(small_files_are_compressed_together),
        TEST(noise_is_stored_as_without_compression),
        TEST(a_block_of_noise_among_text_takes_a_small_read),
        TEST(files_that_share_a_stage_keep_their_own_levels),
        TEST(a_slow_writer_fills_whole_stripes_and_survives_power_cuts),
        TEST(partly_overwritten_frames_give_their_room_back),
        TEST(cleaning_never_makes_data_larger),
        TEST(one_short_stripe_of_each_kind_is_not_worth_cleaning),
        TEST(a_full_pool_has_all_the_room_that_it_promises),
        TEST(a_full_pool_compresses_again_before_it_refuses),
        TEST(clones_and_snapshots_keep_their_frames),
        TEST(bytes_with_many_owners_are_compressed_once_for_all),
        TEST(frames_are_read_around_lost_nodes),
        TEST(damage_is_reported_in_plain_bytes_and_the_rest_is_rescued),
        TEST(a_hostile_frame_costs_only_its_own_bytes),
        TEST(a_frame_decodes_to_its_length_or_not_at_all),
        TEST(the_probe_tells_noise_from_what_may_shrink),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
