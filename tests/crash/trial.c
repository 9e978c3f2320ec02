#include "tests/crash/trial.h"

#include "backend/node/trim.h"

static const struct habits HABITS = {.largest_file = 400 * KIB, .most_bytes = 1200 * KIB};

/* With the lock held. */
static void cut_now(struct trial *trial)
{
    struct cut cut = trial->next;

    cut.span.floor = worker_floor(trial->worker);
    cut.rack = rack_copy(trial->rack);
    cut.span.ceiling = worker_ceiling(trial->worker);
    list_push(&trial->pending, cut);
}

static int observe(void *context, unsigned bay, const struct store_request *request)
{
    struct trial *trial = context;
    bool flush = request->kind == IO_FLUSH;

    (void)bay;
    if (!flush && !io_destroys(request->kind))
        return 0;
    pthread_mutex_lock(&trial->lock);
    trial->rounds += flush && !trial->flushing;
    trial->flushing = flush;
    if (trial->fuse && --trial->fuse == 0)
        disk_pull(trial->rack, trial->doomed_bay, &trial->chooser);
    if (trial->next.during && (trial->odds ? one_in(&trial->chooser, trial->odds) : flush))
        cut_now(trial);
    bool ignored = flush && trial->next.during && trial->rounds == trial->left_out;
    pthread_mutex_unlock(&trial->lock);
    return ignored ? REQUEST_IGNORED : 0;
}

static void set_activity(struct trial *trial, const char *during, unsigned odds)
{
    pthread_mutex_lock(&trial->lock);
    trial->next.during = during;
    trial->odds = odds;
    pthread_mutex_unlock(&trial->lock);
}

void trial_set_health(struct trial *trial, unsigned lost, enum health health)
{
    pthread_mutex_lock(&trial->lock);
    trial->next.spare = trial->tolerance - lost;
    trial->next.health = health;
    pthread_mutex_unlock(&trial->lock);
}

void trial_set_fuse(struct trial *trial, unsigned bay, unsigned requests)
{
    pthread_mutex_lock(&trial->lock);
    trial->doomed_bay = bay;
    trial->fuse = requests;
    pthread_mutex_unlock(&trial->lock);
}

void trial_mount(struct trial *trial)
{
    struct fs_options options = rig_options();

    trial->fs = rig_open(trial->rack, &options);
    trim_set_automatic(pool_roster(fs_pool(trial->fs)), one_in(&trial->dice, 2));
    must(rig_starve_catalog(trial->fs));
}

void trial_begin(struct trial *trial, struct layout layout, uint64_t seed)
{
    *trial = (struct trial){.layout = layout, .dice = {seed}, .lock = PTHREAD_MUTEX_INITIALIZER};
    trial->chooser.state = roll(&trial->dice);
    trial->rack = rig_create(layout.code, layout.disks, SMALL_DISK);
    rack_observe(trial->rack, observe, trial);
    trial_mount(trial);
    trial->worker = worker_new(trial->fs, "top", HABITS, roll(&trial->dice));
    trial->next.spare = trial->tolerance = chore_tolerance(trial->fs);
    trial->next.halves = 2 * trial->tolerance >= layout.disks;
    trial->rounds = 0;
}

void trial_examine(struct trial *trial, unsigned repeats)
{
    for (;;) {
        pthread_mutex_lock(&trial->lock);
        struct cut cut =
            trial->pending.count ? trial->pending.items[--trial->pending.count] : (struct cut){0};
        pthread_mutex_unlock(&trial->lock);
        if (!cut.rack)
            return;

        struct error error;
        for (unsigned i = 0; i < repeats && !*trial->damage.text; i++)
            if (cut_examine(&cut, trial->worker, &trial->dice, &trial->tally, &error) < 0)
                trial->damage = error;
        rack_free(cut.rack);
    }
}

void trial_end(struct trial *trial, struct tally *total)
{
    set_activity(trial, NULL, 0);
    must(fs_close(trial->fs));
    trial_examine(trial, 1);
    free(trial->pending.items);
    worker_free(trial->worker);
    rack_free(trial->rack);
    total->cuts += trial->tally.cuts;
    total->in_recovery += trial->tally.in_recovery;
    total->degraded += trial->tally.degraded;
}

/* What has just been acknowledged is at its most fragile, so there is always a cut at the end. */
void trial_perform(struct trial *trial, const struct activity *activity, unsigned odds)
{
    size_t floor = worker_floor(trial->worker);

    note_progress("%s", activity->name);
    set_activity(trial, activity->name, odds);
    activity->run(trial);
    pthread_mutex_lock(&trial->lock);
    if (worker_floor(trial->worker) != floor)
        cut_now(trial);
    pthread_mutex_unlock(&trial->lock);
}
