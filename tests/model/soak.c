/*
 * Every kind of trouble in turn, under running reads and writes, and never past tolerance. Each
 * *episode* starts with a whole pool, which must be whole again after it.
 */
#include <stdio.h>

#include "backend/pool/members.h"
#include "tests/model/crew.h"

#define PATIENCE (120 * SECOND)
#define NODE_DEADLINE (1500 * MILLISECOND)
#define BUSY_SLOTS 16 /* the lowest free slot is taken first */

static const struct layout LAYOUT = {"rs:4+2", 7, "rs:3+2"};

static void linger(struct crew *crew, uint64_t longest)
{
    clock_sleep(roll_below(&crew->dice, longest));
    crew_await(crew, 10);
}

static struct roster *roster_of(struct crew *crew)
{
    return pool_roster(fs_pool(crew->fs));
}

static void await_absence(struct crew *crew, unsigned node)
{
    for (uint64_t start = clock_now(); node_is_online(roster_of(crew), node);
         clock_sleep(10 * MILLISECOND))
        expect(clock_now() - start < PATIENCE, "the loss of node %u is not noticed", node);
}

/* The pool finds the disk by itself, unless it has failed too often. Returns whether it did. */
static bool await_return(struct crew *crew, unsigned bay)
{
    unsigned node = chore_node_in(crew->fs, crew->rack, bay);

    disk_set(crew->rack, bay, DISK_WORKING);
    for (uint64_t start = clock_now();; clock_sleep(10 * MILLISECOND)) {
        nodes_check(roster_of(crew), PATIENT);
        if (node_is_online(roster_of(crew), node))
            return true;
        if (roster_member(roster_of(crew), node).barred &&
            members_online(fs_pool(crew->fs), rack_path(crew->rack, bay), false, NULL) >= 0)
            return false;
        expect(clock_now() - start < PATIENCE, "the disk in bay %u is not let back in", bay);
    }
}

static unsigned pull(struct crew *crew, uint32_t except)
{
    unsigned bay = chore_pick_disk(crew->rack, except, &crew->dice);

    disk_pull(crew->rack, bay, &crew->dice);
    return bay;
}

/* A second disk has some trouble of its own half of the time. */
static void afflict(struct crew *crew, enum condition condition, uint64_t longest)
{
    static const enum condition OTHERS[] = {DISK_ABSENT, DISK_FAILING, DISK_READ_ONLY, DISK_SLOW};
    unsigned first = chore_pick_disk(crew->rack, 0, &crew->dice);
    unsigned second = chore_pick_disk(crew->rack, 1U << first, &crew->dice);

    disk_set(crew->rack, first, condition);
    linger(crew, longest);
    if (one_in(&crew->dice, 2))
        disk_set(crew->rack, second, OTHERS[roll_below(&crew->dice, LENGTH(OTHERS))]);
    linger(crew, longest);
    await_return(crew, first);
    await_return(crew, second);
}

static void vanish(struct crew *crew)
{
    afflict(crew, DISK_ABSENT, SECOND);
}

static void give_errors(struct crew *crew)
{
    afflict(crew, DISK_FAILING, SECOND);
}

static void turn_read_only(struct crew *crew)
{
    afflict(crew, DISK_READ_ONLY, SECOND);
}

static void slow_down(struct crew *crew)
{
    afflict(crew, DISK_SLOW, SECOND);
}

static void hang(struct crew *crew)
{
    afflict(crew, DISK_HUNG, 2 * NODE_DEADLINE);
}

static void flap(struct crew *crew)
{
    unsigned bay = pull(crew, 0);

    for (unsigned returns = 0; await_return(crew, bay); returns++) {
        expect(returns < FLAP_LIMIT, "a disk that keeps failing is let in again and again");
        disk_pull(crew->rack, bay, &crew->dice);
    }
}

static unsigned move_disk(struct crew *crew, unsigned from)
{
    unsigned to = chore_insert_disk(crew->rack, 1U << from);

    disk_insert_copy(crew->rack, to, crew->rack, from);
    return to;
}

static void return_elsewhere(struct crew *crew)
{
    unsigned bay = pull(crew, 0);

    linger(crew, SECOND);
    chore_bring_back(crew->fs, crew->rack, move_disk(crew, bay));
}

static void return_at_next_mount(struct crew *crew)
{
    unsigned bay = pull(crew, 0);

    linger(crew, SECOND);
    crew_unmount(crew);
    crew_fsck(crew, FINDING(MISSING_NODE));
    bay = move_disk(crew, bay);
    crew_mount(crew);
    await_return(crew, bay);
}

static void wipe(struct crew *crew)
{
    unsigned bay = pull(crew, 0);

    disk_insert(crew->rack, bay, SMALL_DISK);
    linger(crew, 2 * SECOND);

    uint8_t block[BLOCK_BYTES];
    for (uint64_t offset = 0; offset < SMALL_DISK; offset += BLOCK_BYTES) {
        disk_read(crew->rack, bay, offset, BLOCK_BYTES, block);
        expect(!block[0] && memcmp(block, block + 1, BLOCK_BYTES - 1) == 0,
               "a disk that was never handed over has been written");
    }
    chore_replace(crew->fs, crew->rack, bay, bay);
}

/* Returns the bay of the new disk. */
static unsigned start_rebuild(struct crew *crew, unsigned old)
{
    unsigned bay = chore_insert_disk(crew->rack, 1U << old);

    chore_replace(crew->fs, crew->rack, old, bay);
    linger(crew, 200 * MILLISECOND);
    return bay;
}

static void fail_during_rebuild(struct crew *crew)
{
    unsigned fresh = start_rebuild(crew, pull(crew, 0)), second = pull(crew, 1U << fresh);

    linger(crew, SECOND);
    await_return(crew, second);
}

static void lose_the_replacement(struct crew *crew)
{
    unsigned old = pull(crew, 0), fresh = start_rebuild(crew, old);

    disk_pull(crew->rack, fresh, &crew->dice);
    linger(crew, SECOND);
    chore_replace(crew->fs, crew->rack, fresh,
                  chore_insert_disk(crew->rack, 1U << old | 1U << fresh));
}

static void return_after_replacement(struct crew *crew)
{
    unsigned old = pull(crew, 0);

    start_rebuild(crew, old);
    disk_set(crew->rack, old, DISK_WORKING);
    linger(crew, 2 * SECOND);
    chore_repair(crew->fs);
    disk_set(crew->rack, old, DISK_ABSENT);
}

/* The others have taken its columns over, so they refill the new disk, and one of them goes. */
static void fail_during_refill(struct crew *crew)
{
    unsigned old = pull(crew, 0);

    await_absence(crew, chore_node_in(crew->fs, crew->rack, old));
    must(repairer_finish(fs_repairer(crew->fs), true, NULL));
    unsigned fresh = start_rebuild(crew, old), second = pull(crew, 1U << fresh);
    linger(crew, SECOND);
    await_return(crew, second);
}

static void use_a_spare(struct crew *crew)
{
    unsigned bay = chore_pick_disk(crew->rack, 0, &crew->dice),
             node = chore_node_in(crew->fs, crew->rack, bay);

    chore_add_disk(crew->fs, crew->rack, true);
    disk_pull(crew->rack, bay, &crew->dice);
    await_absence(crew, node);
}

static void add_and_remove(struct crew *crew)
{
    chore_add_disk(crew->fs, crew->rack, false);
    linger(crew, SECOND);
    chore_remove_disk(crew->fs, crew->rack, chore_pick_disk(crew->rack, 0, &crew->dice));
}

static void change_the_code(struct crew *crew)
{
    chore_convert(crew->fs, one_in(&crew->dice, 2) ? LAYOUT.code : LAYOUT.other_code);
}

/* Each bay rots at its own blocks of a slot, so that no stripe or mirror loses too many at one. */
static void rot_disk(struct crew *crew, unsigned bay)
{
    struct roster *roster = roster_of(crew);

    for (unsigned i = 0; i < 12; i++) {
        uint64_t within = (roll_below(&crew->dice, 5) * RACK_BAYS + bay) * BLOCK_BYTES;
        uint64_t slot = slot_offset(roster, roll_below(&crew->dice, BUSY_SLOTS));
        if (within < roster_slot_bytes(roster))
            disk_rot(crew->rack, bay, slot + within, &crew->dice);
    }
    uint64_t end = one_in(&crew->dice, 2) ? 0 : SMALL_DISK - LABEL_BYTES;
    disk_rot(crew->rack, bay, end + roll_below(&crew->dice, 2) * 2 * BLOCK_BYTES, &crew->dice);
}

static void rot(struct crew *crew)
{
    struct scrub_report first = {0}, second = {0};

    for (unsigned bay = 0; bay < RACK_BAYS; bay++)
        if (disk_condition(crew->rack, bay) != DISK_ABSENT)
            rot_disk(crew, bay);
    linger(crew, SECOND);

    must(chore_scrub(crew->fs, &first));
    must(chore_scrub(crew->fs, &second));
    expect(!second.bad_blocks, "scrub leaves %ju bad blocks", (uintmax_t)second.bad_blocks);

    /* Bad sectors that hold nothing would otherwise add up, from episode to episode. */
    for (unsigned bay = 0; bay < RACK_BAYS; bay++)
        disk_remap(crew->rack, bay);
}

static void roll_back(struct crew *crew)
{
    struct rack *past = rack_copy(crew->rack);

    linger(crew, 2 * SECOND);
    must(pool_checkpoint(fs_pool(crew->fs)));
    must(pool_checkpoint(fs_pool(crew->fs)));
    unsigned bay = pull(crew, 0);
    disk_insert_copy(crew->rack, bay, past, bay);
    rack_free(past);
    await_return(crew, bay);
}

static void mount_with_a_clone(struct crew *crew)
{
    struct fs_options options = rig_options();
    struct error error;
    struct fs *fs;

    crew_unmount(crew);
    crew_fsck(crew, 0);
    unsigned clone = move_disk(crew, chore_pick_disk(crew->rack, 0, &crew->dice));
    expect(rig_try_open(crew->rack, &options, &fs, &error) == -EEXIST, "a clone is not refused");
    disk_set(crew->rack, clone, DISK_ABSENT);
    crew_mount(crew);
}

static void lose_power_in_a_rebuild(struct crew *crew)
{
    start_rebuild(crew, pull(crew, 0));
    crew_cut_power(crew);
    unsigned bay = pull(crew, 0);
    crew_mount(crew);
    linger(crew, SECOND);
    chore_bring_back(crew->fs, crew->rack, bay);
}

#define EPISODE(function)   \
    {                       \
#function, function \
    }

static const struct episode {
    const char *name;
    void (*run)(struct crew *crew);
} EPISODES[] = {
    EPISODE(vanish),
    EPISODE(give_errors),
    EPISODE(turn_read_only),
    EPISODE(slow_down),
    EPISODE(hang),
    EPISODE(flap),
    EPISODE(return_elsewhere),
    EPISODE(return_at_next_mount),
    EPISODE(wipe),
    EPISODE(fail_during_rebuild),
    EPISODE(lose_the_replacement),
    EPISODE(return_after_replacement),
    EPISODE(fail_during_refill),
    EPISODE(use_a_spare),
    EPISODE(add_and_remove),
    EPISODE(change_the_code),
    EPISODE(rot),
    EPISODE(roll_back),
    EPISODE(mount_with_a_clone),
    EPISODE(lose_power_in_a_rebuild),
};

/* The episodes are dealt like cards, so that each has its turn before any has another. */
static const struct episode *deal(uint32_t *dealt, struct dice *dice)
{
    if (*dealt == (1U << LENGTH(EPISODES)) - 1)
        *dealt = 0;
    for (;;) {
        unsigned card = roll_below(dice, LENGTH(EPISODES));
        if (!(*dealt >> card & 1)) {
            *dealt |= 1U << card;
            return &EPISODES[card];
        }
    }
}

static void no_trouble_within_tolerance_loses_anything(uint64_t seed)
{
    struct crew crew = {
        .habits = {.largest_file = 600 * KIB, .most_bytes = 1500 * KIB, .sync_odds = 40},
        .repair = {.delay = SECOND, .rate = 8 * MIB},
        .deadline = NODE_DEADLINE,
        .pause = 10 * MILLISECOND,
        .dice = {seed}};
    uint64_t start = clock_now(), duration = effort(20, 120, 3600) * SECOND, episodes = 0;
    struct rearranged rearranged = {0};
    struct dice deck = {roll(&crew.dice)};

    printf("  %s\n", rig_vary(seed + 2)); /* with the usual seed, both features */
    crew_begin(&crew, LAYOUT);
    for (uint32_t dealt = 0; clock_now() - start < duration; episodes++) {
        const struct episode *episode = deal(&dealt, &deck);
        printf("  %4.0f s: %s\n", seconds_since(start), episode->name);
        episode->run(&crew);
        must(chore_rearrange(crew.fs, 300, &rearranged));
        chore_repair(crew.fs);
    }
    crew_end(&crew);
    expect(rearranged.packed_bytes && rearranged.defragmented_bytes, "nothing was rearranged");
    printf("  %ju episodes, %ju operations, %ju mounts\n", (uintmax_t)episodes,
           (uintmax_t)crew.operations, (uintmax_t)crew.mounts);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        {"no_trouble_within_tolerance_loses_anything", no_trouble_within_tolerance_loses_anything},
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
