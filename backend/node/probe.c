#include "backend/node/probe.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/lock.h"
#include "base/text.h"

struct probe {
    struct job job;
    store_opener *opener;
    char path[STORE_MAX_PATH];
    enum store_mode mode;
    bool wants_lock;
    uint64_t patience, started;
    struct probe_result found;

    struct lock lock;
    pthread_cond_t finished;
    bool done, abandoned; /* whichever side comes second frees the probe */
};

void probe_result_clear(struct probe_result *result)
{
    buffer_release(result->labels.newest.buffer);
    store_release(result->store);
    result->labels.newest.buffer = NULL;
    result->store = NULL;
}

static void destroy(struct probe *probe)
{
    pthread_cond_destroy(&probe->finished);
    lock_destroy(&probe->lock);
    free(probe);
}

static int examine(struct probe *probe, struct probe_result *found)
{
    int result = probe->opener(probe->path, probe->mode, &found->store, &found->error);
    if (result < 0)
        return result;

    /* Locked first: labels read before that could be from the middle of someone's commit. */
    if (probe->wants_lock) {
        result = found->store->ops->lock ? found->store->ops->lock(found->store) : 0;
        if (result < 0 && result != -EBUSY)
            return fail(&found->error, result, "it cannot be locked: %s", strerror(-result));
        found->locked = result == 0;
    }
    return labels_read(found->store, probe->patience, &found->labels, &found->error);
}

static void run(void *argument)
{
    struct probe *probe = argument;
    probe->found.result = examine(probe, &probe->found);

    lock_take(&probe->lock);
    probe->done = true;
    bool abandoned = probe->abandoned;
    pthread_cond_signal(&probe->finished);
    lock_release(&probe->lock);

    if (abandoned) {
        probe_result_clear(&probe->found);
        destroy(probe);
    }
}

struct probe *probe_start(store_opener *opener, const char *path, enum store_mode mode, bool lock,
                          uint64_t patience)
{
    struct probe *probe = calloc(1, sizeof *probe);
    if (!probe)
        return NULL;

    probe->job = (struct job){.run = run, .argument = probe};
    probe->opener = opener ? opener : store_open;
    probe->mode = mode;
    probe->wants_lock = lock;
    probe->patience = patience;
    probe->started = clock_running();
    text_copy(probe->path, sizeof probe->path, path);
    lock_init(&probe->lock, LOCK_PROBE);
    pthread_cond_init(&probe->finished, NULL);
    background_run(&probe->job);
    return probe;
}

bool probe_is_done(struct probe *probe)
{
    if (!probe)
        return true;

    lock_take(&probe->lock);
    bool done = probe->done;
    lock_release(&probe->lock);
    return done;
}

static int collect(struct probe *probe, bool waits, struct probe_result *out)
{
    *out = (struct probe_result){0};
    if (!probe)
        return out->result = fail(&out->error, -ENOMEM, "out of memory");

    lock_take(&probe->lock);
    while (!probe->done && waits && clock_running() - probe->started < probe->patience)
        lock_wait_until(&probe->finished, &probe->lock, clock_now() + GLANCE);
    bool done = probe->done;
    probe->abandoned = !done;
    lock_release(&probe->lock);

    if (!done)
        return out->result = fail(&out->error, -ETIMEDOUT, "it does not answer");
    *out = probe->found;
    destroy(probe);
    return out->result;
}

int probe_finish(struct probe *probe, struct probe_result *out)
{
    return collect(probe, true, out);
}

void probe_abandon(struct probe *probe)
{
    struct probe_result unwanted;
    collect(probe, false, &unwanted);
    probe_result_clear(&unwanted);
}
