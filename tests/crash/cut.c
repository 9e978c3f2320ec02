#include "tests/crash/cut.h"

struct aftermath {
    const struct cut *cut;
    struct dice *dice;
    struct rack *rack;
    uint32_t doomed;    /* the bays whose disks may be absent at any mount */
    uint32_t missed;    /* those that have been */
    struct error story; /* what has happened, for the report of a failure */

    pthread_mutex_t lock;
    unsigned requests;
    struct rack *interrupted;
};

/* Takes out some of the doomed disks, and puts the others back. Returns those that are out. */
static uint32_t shuffle_disks(struct aftermath *aftermath, bool all)
{
    uint32_t absent = aftermath->doomed & (all ? UINT32_MAX : roll(aftermath->dice));

    for (unsigned bay = 0; bay < RACK_BAYS; bay++)
        if (aftermath->doomed >> bay & 1)
            disk_set(aftermath->rack, bay, absent >> bay & 1 ? DISK_ABSENT : DISK_WORKING);
    aftermath->missed |= absent;
    error_append(&aftermath->story, ", mounted without bays %#x", absent);
    return absent;
}

static struct fs_options options_for(const struct aftermath *aftermath)
{
    struct fs_options options = rig_options();

    options.atime = ATIME_NEVER;
    options.pool.degraded = aftermath->cut->halves;
    return options;
}

/* Keeps the rack as it was before one of the writes or flushes, each as likely as any other. */
static int sample(void *context, unsigned bay, const struct store_request *request)
{
    struct aftermath *aftermath = context;

    (void)bay;
    if (request->kind != IO_WRITE && request->kind != IO_FLUSH)
        return 0;
    pthread_mutex_lock(&aftermath->lock);
    if (one_in(aftermath->dice, ++aftermath->requests)) {
        if (aftermath->interrupted)
            rack_free(aftermath->interrupted);
        aftermath->interrupted = rack_copy(aftermath->rack);
    }
    pthread_mutex_unlock(&aftermath->lock);
    return 0;
}

static int interrupt_recovery(struct aftermath *aftermath, struct error *error)
{
    struct fs *fs;

    shuffle_disks(aftermath, false);
    struct fs_options options = options_for(aftermath);
    aftermath->requests = 0;
    rack_observe(aftermath->rack, sample, aftermath);
    int result = rig_try_open(aftermath->rack, &options, &fs, error);
    if (result == 0)
        fs_abandon(fs);

    if (aftermath->interrupted) {
        rack_free(aftermath->rack);
        aftermath->rack = aftermath->interrupted;
        aftermath->interrupted = NULL;
    }
    return result;
}

static int recover(struct aftermath *aftermath, struct worker *worker, struct tally *tally,
                   struct error *error)
{
    uint32_t absent = shuffle_disks(aftermath, one_in(aftermath->dice, 2));
    struct fs_options options = options_for(aftermath);
    struct fs *fs;

    int result = rig_try_open(aftermath->rack, &options, &fs, error);
    if (result < 0)
        return result;
    tally->degraded += absent != 0;

    result = worker_check(worker, fs, aftermath->cut->span, error);
    enum health health = aftermath->cut->health;
    if (result == 0 && health == ROTTEN &&
        (result = chore_scrub(fs, &(struct scrub_report){0})) < 0)
        fail(error, result, "scrub: %s", strerror(-result));
    if (result == 0 && (health != WHOLE || aftermath->missed != absent) &&
        (result = repairer_finish(fs_repairer(fs), false, NULL)) < 0)
        fail(error, result, "repair: %s", strerror(-result));

    int closed = fs_close(fs);
    for (unsigned bay = 0; bay < RACK_BAYS; bay++)
        disk_remap(aftermath->rack, bay);
    if (result == 0 && closed < 0)
        result = fail(error, closed, "unmount: %s", strerror(-closed));

    uint64_t excused = absent || health == IMPAIRED ? FINDING(MISSING_NODE) : 0;
    if (absent && health == IMPAIRED)
        excused |= FINDING(SHORT_REDUNDANCY);
    return result < 0 ? result : rig_fsck(aftermath->rack, excused, error);
}

int cut_examine(const struct cut *cut, struct worker *worker, struct dice *dice,
                struct tally *tally, struct error *error)
{
    struct aftermath aftermath = {
        .cut = cut, .dice = dice, .rack = rack_copy(cut->rack), .lock = PTHREAD_MUTEX_INITIALIZER};
    int result = 0;

    for (unsigned i = 0; i < cut->spare; i++)
        aftermath.doomed |= 1U << chore_pick_disk(aftermath.rack, aftermath.doomed, dice);
    fail(&aftermath.story, 0, "cut during %s", cut->during);

    while (result == 0 && one_in(dice, 3)) {
        /* If only the program dies, the next mount sees writes that a power cut can still undo. */
        if (one_in(dice, 4))
            error_append(&aftermath.story, " (of the program alone)");
        else
            rack_lose_power(aftermath.rack, dice);
        result = interrupt_recovery(&aftermath, error);
        if (result == 0)
            error_append(&aftermath.story, ", cut again");
        tally->cuts++;
        tally->in_recovery++;
    }
    if (result == 0) {
        rack_lose_power(aftermath.rack, dice);
        result = recover(&aftermath, worker, tally, error);
        tally->cuts++;
    }
    if (result < 0)
        error_append(error, "\n  %s", aftermath.story.text);
    rack_free(aftermath.rack);
    return result;
}
