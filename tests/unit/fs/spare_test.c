/* Spare space: what it holds back, and that it is enough. */
#include <stdio.h>
#include <stdlib.h>

#include "backend/pool/members.h"
#include "fs/policy.h"
#include "tests/unit/fs/wide.h"

#define NEW_BAY 13

static uint64_t size_of(const struct wide *pool)
{
    return wide_space(pool).used + wide_space(pool).available;
}

static struct spare_space spare_of(const struct wide *pool)
{
    return space_spare(pool_stripes(fs_pool(pool->fs)));
}

static const struct codec *codec_of(const struct wide *pool)
{
    return stripes_default_codec(pool_stripes(fs_pool(pool->fs)));
}

static uint64_t fewest_by_trying(const struct rooms *rooms, struct footprint footprint,
                                 unsigned losses)
{
    uint64_t fewest = UINT64_MAX;

    for (uint64_t lost = 0; lost < 1U << rooms->count; lost++) {
        struct rooms left = *rooms;
        rooms_exclude(&left, &(struct node_set){{lost}});
        if ((unsigned)__builtin_popcountll(lost) == losses)
            fewest = MIN(fewest, rooms_stripes(&left, footprint));
    }
    return fewest;
}

static void it_reckons_with_the_worst_nodes_to_lose(uint64_t seed)
{
    struct dice dice = {seed};

    for (unsigned round = 0; round < 500; round++) {
        struct rooms rooms = {.count = 4 + roll_below(&dice, 5)};
        struct footprint footprint = {2 + roll_below(&dice, 4), 1 + roll_below(&dice, 3)};
        unsigned losses = roll_below(&dice, 4);

        for (unsigned i = 0; i < rooms.count; i++) {
            rooms.of[i] = roll_below(&dice, 100);
            rooms.domain[i] = one_in(&dice, 2) ? i : rooms.domain[roll_below(&dice, i)];
        }
        expect(rooms_stripes_without(&rooms, footprint, losses) ==
                   fewest_by_trying(&rooms, footprint, losses),
               "in round %u", round);
    }
}

static void grow_catalog(struct wide *pool, unsigned files)
{
    static const uint8_t VALUE[60 * KIB];
    char name[16];

    for (unsigned i = 0; i < files; i++) {
        snprintf(name, sizeof name, "%u", i);
        must(fs_setxattr(pool->fs, make_file(pool->fs, ROOT_INODE, name, 0), "user.large", VALUE,
                         sizeof VALUE, 0));
    }
    must(pool_checkpoint(fs_pool(pool->fs)));
}

struct shape {
    const char *code, *disks;
    unsigned spare, large_files;
};

static void lose_and_replace(struct shape shape, struct dice *dice)
{
    struct wide pool = wide_create(
        (struct pool_spec){.code = shape.code, .spare_space = shape.spare}, shape.disks);
    unsigned bays[RACK_BAYS];

    note_progress("%s on %s", shape.code, shape.disks);
    grow_catalog(&pool, shape.large_files);
    wide_fill(&pool, 100);
    uint64_t size = size_of(&pool), slack = codec_of(&pool)->capacity;

    for (unsigned i = 0; i < shape.spare; i++) {
        expect(spare_of(&pool).rebuilds_left == shape.spare - i, "after %u losses", i);
        do
            bays[i] = roll_below(dice, strlen(shape.disks));
        while (disk_condition(pool.rack, bays[i]) == DISK_ABSENT);
        wide_lose(&pool, bays[i]);
        wide_repair(&pool);
        wide_reopen(&pool, NULL, NULL);
        expect(size_of(&pool) <= size + slack, "a loss has given the spare space away");
    }
    for (unsigned i = 0; i < shape.spare; i++) {
        wide_replace(&pool, bays[i], NEW_BAY + i);
        wide_repair(&pool);
    }
    expect(spare_of(&pool).rebuilds_left == shape.spare, "the room is not held back again");
    expect(size_of(&pool) + slack >= size && size_of(&pool) <= size + slack,
           "the size has changed");

    wide_lose(&pool, NEW_BAY);
    wide_repair(&pool);
    wide_finish(&pool);
}

static void a_full_pool_loses_that_many_nodes_and_is_healthy_each_time(uint64_t seed)
{
    static const struct shape SHAPES[] = {
        {"auto", "abcde", 2, 0},         {"rs:2+1", "ABcde", 1, 0},
        {"rs:2+1", "abcde", 1, 40},      {"rs:1+1", "AabbC", 2, 0},
        {"rs:4+2", "aaabbbccc", 1, 0},   {"auto", "aaaabbbb", 2, 0},
        {"auto", "ABCdefgh", 2, 20},     {"rs:2+2", "AAaBbbcc", 2, 0},
        {"auto", "abcdefghijkl", 1, 60}, {"rs:3+1", "ABCDEfghi", 3, 20}};
    struct dice dice = {seed};

    for (size_t i = 0; i < effort(2, 4, 10 * LENGTH(SHAPES)); i++) {
        struct shape shape = SHAPES[i % LENGTH(SHAPES)];
        lose_and_replace(shape, &dice);
    }
}

static void it_costs_the_largest_nodes_and_no_more(uint64_t seed)
{
    struct wide spare = wide_create((struct pool_spec){.spare_space = 2}, "AbcDefgh");
    struct wide plain = wide_create((struct pool_spec){0}, "abcdef");
    uint64_t catalog =
        pages_mirror_count(pool_pages(fs_pool(spare.fs))) * codec_of(&spare)->capacity;

    (void)seed;
    expect(codec_of(&spare)->shape->columns == 6, "the stripes are not narrower");
    expect(size_of(&spare) <= size_of(&plain) && size_of(&spare) + catalog >= size_of(&plain),
           "%ju bytes, beside %ju", (uintmax_t)size_of(&spare), (uintmax_t)size_of(&plain));
    expect(spare_of(&spare).bytes > size_of(&plain) / 2 && !spare_of(&plain).bytes,
           "the cost is not shown");
    wide_finish(&spare);
    wide_finish(&plain);
}

static void overwriting_leaves_it_empty(uint64_t seed)
{
    struct wide pool = wide_create((struct pool_spec){.code = "rs:2+1", .spare_space = 1}, "abcd");
    struct dice dice = {seed};

    wide_fill(&pool, 80);
    uint64_t held = spare_of(&pool).bytes / codec_of(&pool)->capacity;
    uint8_t *bytes = contents_of(pool.file, pool.size);
    for (unsigned i = 0; i < 200; i++) {
        uint64_t offset = roll_below(&dice, pool.size - 100 * KIB);
        must(fs_write(pool.fs, pool.file, offset, 100 * KIB, bytes + offset, 0));
        expect(wide_space(&pool).free_stripes >= held, "dead bytes have taken it");
    }
    free(bytes);
    wide_finish(&pool);
}

static void a_node_can_be_removed_at_its_expense(uint64_t seed)
{
    struct wide pool = wide_create((struct pool_spec){.code = "rs:1+1", .spare_space = 1}, "abcd");

    (void)seed;
    wide_fill(&pool, 95);
    must(members_remove(fs_pool(pool.fs), 0, NULL));
    wide_repair(&pool);
    expect(spare_of(&pool).rebuilds_left == 0 && wide_space(&pool).available == 0,
           "it is promised twice");
    expect_file(pool.fs, pool.file, pool.size);

    must(fs_unlink(pool.fs, ROOT_INODE, "file", false));
    must(fs_sync(pool.fs, true));
    wide_fill(&pool, 100);
    expect(spare_of(&pool).rebuilds_left == 1, "it is not held back again");
    wide_finish(&pool);
}

static void what_leaves_no_nodes_to_spare_is_refused(uint64_t seed)
{
    static const struct {
        struct shape shape;
        const char *says;
    } CASES[] = {{{"4+2", "abcdef", 1, 0}, "needs 7 nodes"},
                 {{"auto", "abc", 2, 0}, "at least 4 nodes"},
                 {{"auto", "abc", UINT32_MAX, 0}, "at least 4294967297 nodes"},
                 {{"rs:4+2", "aaabbbccc", 2, 0}, "failure domain"}};
    struct error error;
    struct wide pool;

    (void)seed;
    for (size_t i = 0; i < LENGTH(CASES); i++) {
        struct shape shape = CASES[i].shape;
        struct pool_spec spec = {.code = shape.code, .spare_space = shape.spare};
        expect(wide_try_create(&pool, spec, shape.disks, &error) == -EINVAL, "case %zu", i);
        expect(strstr(error.text, CASES[i].says), "%s", error.text);
        rack_free(pool.rack);
    }

    pool = wide_create((struct pool_spec){.spare_space = 1}, "abcd");
    expect(policy_set(pool.fs, ROOT_INODE, "rs:3+1", &error) == -EINVAL, "a wide code is taken");
    expect(strstr(error.text, "spare space"), "%s", error.text);
    wide_finish(&pool);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(it_reckons_with_the_worst_nodes_to_lose),
        TEST(a_full_pool_loses_that_many_nodes_and_is_healthy_each_time),
        TEST(it_costs_the_largest_nodes_and_no_more),
        TEST(overwriting_leaves_it_empty),
        TEST(a_node_can_be_removed_at_its_expense),
        TEST(what_leaves_no_nodes_to_spare_is_refused),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
