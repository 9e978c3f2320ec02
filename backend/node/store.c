#include "backend/node/store.h"

#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/text.h"

int store_absolute_path(const char *path, char out[STORE_MAX_PATH], struct error *error)
{
    char directory[PATH_MAX] = "";

    if (!*path)
        return fail(error, -EINVAL, "a node's path is empty");
    if (*path != '/' && !getcwd(directory, sizeof directory))
        return fail(error, -errno, "cannot find the current directory: %m");
    if (is_uri(path))
        return uri_anchor(path, directory, out, STORE_MAX_PATH)
                   ? 0
                   : fail(error, -ENAMETOOLONG, "a URI may have at most %d bytes: %.60s...",
                          STORE_MAX_PATH - 1, path);
    while (strncmp(path, "./", 2) == 0)
        path += 1 + strspn(path + 1, "/");

    /* Symbolic links stay: /dev/disk/by-id/... is a better name than what it points to. */
    bool separator = *directory && strcmp(directory, "/") != 0;
    int length = snprintf(out, STORE_MAX_PATH, "%s%s%s", directory, separator ? "/" : "", path);
    if (length >= STORE_MAX_PATH)
        return fail(error, -ENAMETOOLONG, "a node's full path may have at most %d bytes: %.60s...",
                    STORE_MAX_PATH - 1, out);
    while (length > 1 && out[length - 1] == '/')
        out[--length] = '\0';
    return 0;
}

#ifndef HAVE_NBD
int nbd_open(const char *path, enum store_mode mode, struct store **out, struct error *error)
{
    (void)path, (void)mode, (void)out;
    return fail(error, -ENOTSUP, "this mendfs was built without libnbd");
}
#endif

int store_open(const char *path, enum store_mode mode, struct store **out, struct error *error)
{
    struct stat status;

    if (is_uri(path))
        return nbd_open(path, mode, out, error);
    if (stat(path, &status) < 0) {
        /* A mistyped device must not become a directory in /dev, which is memory. */
        bool device_name = strncmp(path, "/dev/", 5) == 0 && strncmp(path, "/dev/shm/", 9) != 0;
        if (errno == ENOENT && mode == STORE_NEW && !device_name)
            return directory_open(path, mode, out, error);
        return fail(error, -errno, "%m");
    }
    if (S_ISDIR(status.st_mode))
        return directory_open(path, mode, out, error);
    if (S_ISBLK(status.st_mode) || S_ISREG(status.st_mode))
        return device_open(path, mode, out, error);
    return fail(error, -ENOTBLK, "not a directory, block device or image file");
}

void store_init(struct store *store, const struct store_ops *ops, const char *path)
{
    store->ops = ops;
    store->references = 1;
    store->writable_until = NEVER;
    text_copy(store->path, sizeof store->path, path);
    lock_init(&store->lock, LOCK_STORE);
    STAILQ_INIT(&store->queue);
    TAILQ_INIT(&store->line);
}

struct store *store_hold(struct store *store)
{
    if (store)
        store->references++;
    return store;
}

void store_release(struct store *store)
{
    if (store && --store->references == 0) {
        lock_destroy(&store->lock);
        store->ops->close(store);
    }
}

bool store_same(const struct store *a, const struct store *b)
{
    return memcmp(a->identity, b->identity, sizeof a->identity) == 0;
}

static void drain_queue(void *argument)
{
    struct store_worker *worker = argument;
    struct store *store = worker->store;

    lock_take(&store->lock);
    for (struct store_request *request; (request = STAILQ_FIRST(&store->queue));) {
        STAILQ_REMOVE_HEAD(&store->queue, link);
        lock_release(&store->lock);
        request->done(request, store->ops->perform(store, request));
        lock_take(&store->lock);
    }
    worker->store = NULL;
    lock_release(&store->lock);
    store_release(store);
}

/* Each store has its own queue and its own few workers, so one that hangs starves no other. */
void store_submit(struct store *store, struct store_request *request)
{
    if (store->ops->submit) {
        store->ops->submit(store, request);
        return;
    }

    struct store_worker *idle = NULL;
    lock_take(&store->lock);
    STAILQ_INSERT_TAIL(&store->queue, request, link);
    for (unsigned i = 0; i < STORE_MAX_WORKERS && !idle; i++)
        if (!store->workers[i].store)
            idle = &store->workers[i];
    if (idle)
        *idle = (struct store_worker){{.run = drain_queue, .argument = idle}, store_hold(store)};
    lock_release(&store->lock);

    if (idle)
        background_run(&idle->job);
}

void store_join_line(struct store *store, struct store_wait *wait)
{
    lock_take(&store->lock);
    if (TAILQ_EMPTY(&store->line))
        store->moved = clock_running();
    TAILQ_INSERT_TAIL(&store->line, wait, link);
    lock_release(&store->lock);
}

void store_note_progress(struct store *store, const struct store_wait *wait)
{
    lock_take(&store->lock);
    if (wait == TAILQ_FIRST(&store->line))
        store->moved = clock_running();
    lock_release(&store->lock);
}

void store_leave_line(struct store *store, struct store_wait *wait)
{
    lock_take(&store->lock);
    if (wait == TAILQ_FIRST(&store->line) && TAILQ_NEXT(wait, link))
        store->moved = clock_running();
    TAILQ_REMOVE(&store->line, wait, link);
    lock_release(&store->lock);
}

bool store_is_idle(struct store *store)
{
    lock_take(&store->lock);
    bool idle = TAILQ_EMPTY(&store->line);
    lock_release(&store->lock);
    return idle;
}

static void meter(struct store *store, enum io_kind kind, uint64_t length,
                  __typeof__(strain_end) *step)
{
    if (kind == IO_CHECK) /* it need not reach the disk */
        return;
    uint64_t now = clock_running();
    lock_take(&store->lock);
    step(&store->meter, kind != IO_READ, kind == IO_READ || io_writes(kind) ? length : 0, now);
    lock_release(&store->lock);
}

void store_note_start(struct store *store, enum io_kind kind, uint64_t length)
{
    meter(store, kind, length, strain_begin);
}

void store_note_end(struct store *store, enum io_kind kind, uint64_t length)
{
    meter(store, kind, length, strain_end);
}

struct strain store_strain(struct store *store)
{
    lock_take(&store->lock);
    struct strain strain = strain_read(&store->meter, clock_running());
    lock_release(&store->lock);
    return strain;
}

uint64_t store_silence(struct store *store)
{
    lock_take(&store->lock);
    uint64_t silence = TAILQ_EMPTY(&store->line) ? 0 : clock_running() - store->moved;
    lock_release(&store->lock);
    return silence;
}

void store_excuse(struct store *store)
{
    lock_take(&store->lock);
    store->excused = clock_running();
    lock_release(&store->lock);
}

bool store_is_overdue(struct store *store, uint64_t patience)
{
    lock_take(&store->lock);
    bool overdue = !TAILQ_EMPTY(&store->line) &&
                   clock_running() - MAX(store->moved, store->excused) >= patience;
    lock_release(&store->lock);
    return overdue || store->dismissed;
}

void store_dismiss(struct store *store)
{
    store->dismissed = true;
    store_persist(store, false);
}

void store_persist(struct store *store, bool on)
{
    if (store->ops->persist)
        store->ops->persist(store, on);
}
