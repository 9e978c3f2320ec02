#include "tests/model/crew.h"

#include "backend/node/internal.h"
#include "fs/data/cleaner.h"

static void *run_hand(void *argument)
{
    struct hand *hand = argument;
    struct crew *crew = hand->crew;

    while (!crew->stopping) {
        worker_step(hand->worker);
        crew->operations++;
        if (one_in(&hand->worker->dice, 8))
            commons_step(&crew->commons, hand - crew->hands, HANDS, &hand->worker->dice);
        if (crew->pause)
            clock_sleep(crew->pause);
    }
    return NULL;
}

static void open_pool(struct crew *crew)
{
    struct fs_options options = rig_options();

    options.repair = crew->repair;
    crew->fs = rig_open(crew->rack, &options);
    if (++crew->mounts % 2)
        must(rig_starve_catalog(crew->fs));

    /* Only now, since a busy machine could miss a short deadline while the nodes are probed. */
    if (crew->deadline)
        pool_roster(fs_pool(crew->fs))->deadline = crew->deadline;
    commons_open(&crew->commons, crew->fs);
}

void crew_resume(struct crew *crew)
{
    crew->stopping = false;
    for (struct hand *hand = crew->hands; hand < crew->hands + HANDS; hand++)
        must(-pthread_create(&hand->thread, NULL, run_hand, hand));
}

static uint64_t plain_reads(struct crew *crew)
{
    return pages_cold_reads(pool_pages(fs_pool(crew->fs))).plain;
}

static void start(struct crew *crew)
{
    crew->plain_reads = plain_reads(crew);
    must(fs_start(crew->fs));
    crew_resume(crew);
}

void crew_rest(struct crew *crew)
{
    crew->stopping = true;
    for (struct hand *hand = crew->hands; hand < crew->hands + HANDS; hand++)
        pthread_join(hand->thread, NULL);
}

static void stop(struct crew *crew)
{
    crew_rest(crew);
    for (struct hand *hand = crew->hands; hand < crew->hands + HANDS; hand++)
        worker_verify(hand->worker);
    expect(plain_reads(crew) == crew->plain_reads,
           "invariant 12: a query outside CATALOG_LOCKED has waited for a disk");
    crew->cleaned_bytes += cleaner_moved_bytes(fs_cleaner(crew->fs));
}

void crew_begin(struct crew *crew, struct layout layout)
{
    crew->rack = rig_create(layout.code, layout.disks, SMALL_DISK);
    open_pool(crew);
    for (unsigned i = 0; i < HANDS; i++) {
        char name[] = {(char)('0' + i), '\0'};
        crew->hands[i].crew = crew;
        crew->hands[i].worker = worker_new(crew->fs, name, crew->habits, roll(&crew->dice));
    }
    start(crew);
}

void crew_await(struct crew *crew, uint64_t operations)
{
    uint64_t goal = crew->operations + operations;

    while (crew->operations < goal)
        clock_sleep(5 * MILLISECOND);
    note_progress("operation %ju of the crew", (uintmax_t)goal);
}

void crew_unmount(struct crew *crew)
{
    stop(crew);
    must(fs_close(crew->fs));
    for (struct hand *hand = crew->hands; hand < crew->hands + HANDS; hand++) {
        worker_note_durable(hand->worker);
        hand->span = worker_span(hand->worker);
    }
}

void crew_cut_power(struct crew *crew)
{
    for (struct hand *hand = crew->hands; hand < crew->hands + HANDS; hand++)
        hand->span.floor = worker_floor(hand->worker);
    struct rack *cut = rack_copy(crew->rack);
    for (struct hand *hand = crew->hands; hand < crew->hands + HANDS; hand++)
        hand->span.ceiling = worker_ceiling(hand->worker);

    stop(crew);
    fs_abandon(crew->fs);
    rack_free(crew->rack);
    rack_lose_power(crew->rack = cut, &crew->dice);
}

/* Files that had no name but were open are deleted by the next mount. */
static void expect_no_leftovers(struct fs *fs)
{
    struct catalog *catalog = pool_catalog(fs_pool(fs));
    uint64_t id = 0;

    must(fs_sync(fs, true));
    int result = CATALOG_LOCKED(catalog, inode_next_unfinished(catalog, &id));
    expect(result == -ENOENT, "inode %ju is never deleted", (uintmax_t)id);
}

void crew_mount(struct crew *crew)
{
    open_pool(crew);
    expect_no_leftovers(crew->fs);
    for (struct hand *hand = crew->hands; hand < crew->hands + HANDS; hand++)
        worker_resume(hand->worker, crew->fs, hand->span);
    start(crew);
}

void crew_fsck(struct crew *crew, uint64_t excused)
{
    struct error error;
    expect(rig_fsck(crew->rack, excused, &error) == 0, "%s", error.text);
}

void crew_end(struct crew *crew)
{
    chore_repair(crew->fs);
    crew_unmount(crew);
    crew_fsck(crew, 0);
    for (struct hand *hand = crew->hands; hand < crew->hands + HANDS; hand++)
        worker_free(hand->worker);
    rack_free(crew->rack);
}
