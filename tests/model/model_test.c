/* Random operations from several threads, flat out, with remounts, cleaning and lost nodes. */
#include <stdio.h>

#include "backend/stripe/space.h"
#include "fs/data/cleaner.h"
#include "fs/data/extent_history.h"
#include "fs/policy.h"
#include "tests/model/album.h"

#define STRETCH 400 /* operations between two events, at most */

static const struct layout LAYOUTS[] = {
    {"auto", 6, "rs:4+2"},
    {"rs:2+1", 3, "rs:1+1"},
    {"rs:3+2", 7, "clay:4+2"},
};

static void carry_on(struct crew *crew)
{
    crew_await(crew, 1 + roll_below(&crew->dice, STRETCH));
}

static void remount(struct crew *crew, bool degraded)
{
    if (one_in(&crew->dice, 2)) {
        crew_cut_power(crew);
    } else {
        crew_unmount(crew);
        crew_fsck(crew, degraded ? FINDING(MISSING_NODE) : 0);
    }
    crew_mount(crew);
}

/* Each node then comes back, or is replaced. */
static void lose_nodes(struct crew *crew)
{
    uint32_t lost = 0;

    for (uint64_t left = 1 + roll_below(&crew->dice, chore_tolerance(crew->fs)); left; left--) {
        unsigned bay = chore_pick_disk(crew->rack, 0, &crew->dice);
        disk_pull(crew->rack, bay, &crew->dice);
        lost |= 1U << bay;
        carry_on(crew);
    }
    if (one_in(&crew->dice, 2))
        remount(crew, true);
    for (unsigned bay = 0; bay < RACK_BAYS; bay++) {
        if (!(lost >> bay & 1))
            continue;
        carry_on(crew);
        if (one_in(&crew->dice, 2))
            chore_bring_back(crew->fs, crew->rack, bay);
        else
            chore_replace(crew->fs, crew->rack, bay, chore_insert_disk(crew->rack, lost));
    }
    chore_repair(crew->fs);
}

static void disturb(struct crew *crew, const struct layout *layout, unsigned turn)
{
    switch (turn % 8) {
    case 1:
        remount(crew, false);
        break;
    case 3:
        lose_nodes(crew);
        break;
    case 5:
        must(pool_checkpoint(fs_pool(crew->fs)));
        break;
    case 7:
        chore_convert(crew->fs, turn / 8 % 2 ? layout->code : layout->other_code);
        break;
    default:
        must(chore_clean(crew->fs, &crew->dice));
    }
}

static const struct habits HABITS = {
    .largest_file = 600 * KIB, .most_bytes = 2 * MIB, .sync_odds = 50};

static void print_crew(const struct crew *crew, const struct layout *layout)
{
    printf("  %s on %u disks: %ju operations, %ju mounts, %ju MiB moved by the cleaner\n",
           layout->code, layout->disks, (uintmax_t)crew->operations, (uintmax_t)crew->mounts,
           (uintmax_t)(crew->cleaned_bytes / MIB));
}

/* The long mode has every layout in every variant. */
static unsigned rounds(void)
{
    return RIG_VARIANTS * (setting("MENDFS_LONG", 0) ? LENGTH(LAYOUTS) : 1);
}

static const struct layout *begin_round(unsigned round, uint64_t seed)
{
    printf("  %s:\n", rig_vary(seed + round));
    return &LAYOUTS[round % LENGTH(LAYOUTS)];
}

static void the_pool_agrees_with_the_model(uint64_t seed)
{
    uint64_t wanted = effort(20000, 100000, 1000000);
    struct rearranged rearranged = {0};

    for (unsigned round = 0; round < rounds(); round++) {
        const struct layout *layout = begin_round(round, seed);
        struct crew crew = {
            .habits = HABITS, .repair = rig_options().repair, .dice = {seed + round}};

        crew_begin(&crew, *layout);
        for (unsigned turn = 0; turn < 8 || crew.operations * rounds() < wanted; turn++) {
            carry_on(&crew);
            disturb(&crew, layout, turn);
            if (turn % 4 == 2)
                must(chore_rearrange(crew.fs, 500, &rearranged));
        }
        crew_end(&crew);
        print_crew(&crew, layout);
    }
    expect(rearranged.packed_bytes && rearranged.defragmented_bytes, "nothing was rearranged");
}

static void change_album(struct album *album)
{
    uint64_t kind = roll_below(&album->crew->dice, 8);

    if (kind == 0 || (album->count > 1 && !album->rollbacks))
        album_roll_back(album);
    else if (kind < 3)
        album_delete(album);
    if (kind != 1) {
        carry_on(album->crew);
        album_take(album);
    }
}

static bool note_name(void *name, const char *found, uint64_t cookie, const struct inode *inode)
{
    (void)cookie, (void)inode;
    snprintf(name, NAME_MAX + 1, "%s", found);
    return true;
}

static void empty_directory(struct fs *fs, uint64_t id)
{
    for (;;) {
        char name[NAME_MAX + 1];
        struct inode last;
        must(fs_readdir(fs, id, 0, &(struct listing){note_name, name, false}));
        if (strcmp(name, "..") == 0)
            return;

        must(fs_lookup(fs, id, name, &last));
        fs_forget(fs, last.id, 1);
        if (S_ISDIR(last.mode))
            empty_directory(fs, last.id);
        must(fs_unlink(fs, id, name, S_ISDIR(last.mode)));
    }
}

/* On a copy of the pool, with no workers. The files go first, so the snapshots hold all there is.
 */
static void expect_all_space_back(struct album album)
{
    struct rack *rack = rack_copy(album.crew->rack);
    struct fs_options options = rig_options();
    struct crew idle = {.fs = rig_open(rack, &options), .dice = album.crew->dice};
    struct stripes *stripes = pool_stripes(fs_pool(idle.fs));
    struct catalog *catalog = stripes_catalog(stripes);
    struct error error;

    empty_directory(idle.fs, ROOT_INODE);
    must(fs_sync(idle.fs, true));
    uint64_t used = space_for(stripes, stripes_default_codec(stripes)).used;
    expect(used + compression_saving(idle.fs, NEVER) == extent_history_bytes(catalog),
           "some bytes are used, but not by snapshots");
    album.crew = &idle;
    album_clear(&album);
    must(pool_checkpoint(fs_pool(idle.fs)));
    must(fs_sync(idle.fs, true));

    int left = CATALOG_LOCKED(
        catalog,
        catalog_any(
            catalog,
            "SELECT 1 FROM stripe UNION ALL SELECT 1 FROM share UNION ALL SELECT 1 FROM extent"
            " UNION ALL SELECT 1 FROM extent_history",
            NO_ARGS));
    expect(left == 0, "not all space is back");
    must(fs_close(idle.fs));
    expect(rig_fsck(rack, 0, &error) == 0, "%s", error.text);
    rack_free(rack);
}

static void snapshots_agree_with_the_model(uint64_t seed)
{
    uint64_t wanted = effort(8000, 25000, 1000000);
    struct rearranged rearranged = {0};

    for (unsigned round = 0; round < rounds(); round++) {
        const struct layout *layout = begin_round(round, seed);
        struct crew crew = {
            .habits = HABITS, .repair = rig_options().repair, .dice = {seed + round}};
        struct album album = {.crew = &crew};

        /* Each snapshot may come to hold as much as the files do. */
        crew.habits.most_bytes /= 1 + MOST_PICTURES;
        crew.pause = MILLISECOND / 5; /* so that the operations are spread over more events */
        crew_begin(&crew, *layout);
        for (unsigned turn = 0; turn < 8 || crew.operations * rounds() < wanted; turn++) {
            change_album(&album);
            carry_on(&crew);
            disturb(&crew, layout, turn);
            if (turn % 4 == 2)
                must(chore_rearrange(crew.fs, 500, &rearranged));
            album_verify(&album);
        }
        crew_unmount(&crew);
        expect_all_space_back(album);
        crew_mount(&crew);
        crew_end(&crew);
        print_crew(&crew, layout);
        printf("    %ju snapshots, %ju deleted, %ju rollbacks, %ju comparisons\n",
               (uintmax_t)album.taken, (uintmax_t)album.deleted, (uintmax_t)album.rollbacks,
               (uintmax_t)album.comparisons);
    }
}

/* Nothing asks the cleaner to work here: the writers run out of stripes, and never see ENOSPC. */
static void writers_wait_for_the_cleaner(uint64_t seed)
{
    uint64_t wanted = effort(4, 30, 1000) * MIB;

    for (unsigned round = 0; round < 2; round++) {
        struct crew crew = {.habits = {.largest_file = MIB, .sync_odds = 200}, .dice = {seed}};

        /* It takes several times the work to fill a pool that compresses. */
        rig_use(round ? RIG_COMPRESSED | RIG_ENCRYPTED : 0);
        crew.habits.most_bytes = 4 * MIB;
        crew_begin(&crew, LAYOUTS[1]);
        while (cleaner_moved_bytes(fs_cleaner(crew.fs)) < wanted / (round ? 8 : 2)) {
            carry_on(&crew);
            expect(crew.operations < wanted / 100, "the cleaner is hardly needed");
        }
        crew_end(&crew);
        print_crew(&crew, &LAYOUTS[1]);
    }
}

/* Fills about `bytes` of stripes, and leaves a little of each one alive. */
static void litter(struct fs *fs, const char *name, uint64_t bytes)
{
    static const uint8_t JUNK[100 * KIB];
    struct inode file;

    must(fs_make(fs, ROOT_INODE, name, &(struct creation){.mode = S_IFREG}, &file));
    for (uint64_t i = 0; i < bytes / sizeof JUNK; i++) {
        must(fs_write(fs, file.id, 0, sizeof JUNK, JUNK, 0));
        must(fs_write(fs, file.id, sizeof JUNK + i, 1, JUNK, 0));
    }
}

/* Narrow stripes use up one node, so the wide ones have the most to give but nowhere to go. */
static void the_cleaner_turns_to_a_code_that_has_room(uint64_t seed)
{
    rig_use(0);
    struct rack *rack = rig_create("rs:2+1", 3, SMALL_DISK);
    struct fs_options options = rig_options();
    struct fs *fs = rig_open(rack, &options);

    litter(fs, "wide", 4 * MIB);
    must(policy_set(fs, ROOT_INODE, "rs:1+1", NULL));
    disk_pull(rack, 0, &(struct dice){seed});
    litter(fs, "uneven", 4 * MIB);
    chore_bring_back(fs, rack, 0);
    chore_repair(fs);
    disk_pull(rack, 1, &(struct dice){seed});
    litter(fs, "narrow", 30 * MIB);
    must(fs_close(fs));
    rack_free(rack);
}

/* The power fails again and again, until a mount finds the write that nobody synced. */
static void changes_are_committed_unasked(uint64_t seed)
{
    rig_use(0);
    struct rack *rack = rig_create("rs:2+1", 3, SMALL_DISK);
    struct fs_options options = rig_options();
    struct fs *fs = rig_open(rack, &options);
    struct worker *worker = worker_new(fs, "top", HABITS, seed);
    uint64_t deadline = clock_now() + 60 * SECOND;
    struct error error;

    must(fs_start(fs));
    worker_write(worker, 5000);
    worker_note_durable(worker);
    for (int result = -1; result < 0; clock_sleep(250 * MILLISECOND)) {
        struct rack *cut = rack_copy(rack);
        rack_lose_power(cut, &worker->dice);
        struct fs *after = rig_open(cut, &options);
        result = worker_check(worker, after, worker_span(worker), &error);
        expect(result == 0 || (result == -ESTALE && clock_now() < deadline), "%s", error.text);
        fs_abandon(after);
        rack_free(cut);
    }
    must(fs_close(fs));
    worker_free(worker);
    rack_free(rack);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        {"the_pool_agrees_with_the_model", the_pool_agrees_with_the_model},
        {"snapshots_agree_with_the_model", snapshots_agree_with_the_model},
        {"writers_wait_for_the_cleaner", writers_wait_for_the_cleaner},
        {"the_cleaner_turns_to_a_code_that_has_room", the_cleaner_turns_to_a_code_that_has_room},
        {"changes_are_committed_unasked", changes_are_committed_unasked},
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
