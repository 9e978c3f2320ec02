#include "tests/model/worker.h"

#include "fs/tables/snapshot.h"
#include "tests/model/operations.h"

static void record_state(struct worker *worker)
{
    worker->ceiling = worker->history.count;
    list_push(&worker->history, model_digest(&worker->model));
}

/* The ceiling rises first, since a commit may hold the operation before it returns. */
#define STEP(worker, operation)                      \
    do {                                             \
        (worker)->ceiling = (worker)->history.count; \
        operation;                                   \
        record_state(worker);                        \
    } while (0)

struct worker *worker_new(struct fs *fs, const char *name, struct habits habits, uint64_t seed)
{
    struct worker *worker = zeroed(1, sizeof *worker);
    struct error error;
    struct inode top;

    worker->fs = fs;
    worker->habits = habits;
    worker->dice.state = seed;
    must(fs_make(fs, ROOT_INODE, name, &(struct creation){.mode = S_IFDIR | 0755}, &top));
    worker->top = top.id;
    expect(model_load(&worker->model, fs, top.id, &error) == 0, "%s", error.text);
    record_state(worker);
    must(fs_sync(fs, false));
    return worker;
}

struct worker *worker_copy(const struct worker *worker)
{
    struct worker *copy = memcpy(resize(NULL, 1, sizeof *copy), worker, sizeof *copy);

    model_copy(&copy->model, &worker->model);
    copy->history.items = memcpy(resize(NULL, worker->history.capacity, sizeof(uint64_t)),
                                 worker->history.items, worker->history.count * sizeof(uint64_t));
    return copy;
}

void worker_free(struct worker *worker)
{
    model_clear(&worker->model);
    free(worker->history.items);
    free(worker);
}

void worker_note_durable(struct worker *worker)
{
    worker->floor = worker->history.count - 1;
}

void worker_sync(struct worker *worker)
{
    if (operation_gave(worker, "fsync", fs_sync(worker->fs, false), 0))
        worker_note_durable(worker);
}

void worker_step(struct worker *worker)
{
    bool syncs = worker->habits.sync_odds && one_in(&worker->dice, worker->habits.sync_odds);
    STEP(worker, syncs ? worker_sync(worker) : operation_any(worker));
}

static struct object *find_file(struct worker *worker)
{
    struct object *file = NULL;

    while (!file)
        STEP(worker, file = operation_find_file(worker));
    return file;
}

void worker_write(struct worker *worker, size_t length)
{
    struct object *file = find_file(worker);
    STEP(worker, operation_write(worker, file, length));
}

void worker_shred(struct worker *worker)
{
    struct object *file = find_file(worker);

    STEP(worker, operation_write(worker, file, LONGEST_WRITE));
    for (int i = 0; i < 1000; i++)
        STEP(worker, operation_write(worker, file, 1));
    STEP(worker, operation_truncate(worker, file, file->is.size / 16));
}

struct span worker_span(const struct worker *worker)
{
    return (struct span){worker->floor, worker->ceiling};
}

static int load_within(struct worker *worker, struct fs *fs, uint32_t snapshot, struct span span,
                       struct model *found, struct error *error)
{
    int result = model_load(found, fs, id_in_snapshot(snapshot, worker->top), error);
    if (result < 0)
        return result;

    uint64_t digest = model_digest(found);
    for (size_t i = span.ceiling + 1; i-- > 0;) {
        if (worker->history.items[i] == digest)
            return i >= span.floor ? 0
                                   : fail(error, -ESTALE,
                                          "the pool is as after operation %zu, but %zu was synced",
                                          i, span.floor);
    }
    fail(error, 0,
         "the pool is not as after any of operations %zu to %zu. Compared with %zu:", span.floor,
         span.ceiling, worker->history.count - 1);
    model_contrast(&worker->model, found, error);
    return -EBADMSG;
}

static int check(struct worker *worker, struct fs *fs, uint32_t snapshot, struct span span,
                 struct error *error)
{
    struct model found;
    int result = load_within(worker, fs, snapshot, span, &found, error);

    model_clear(&found);
    return result;
}

int worker_check(struct worker *worker, struct fs *fs, struct span span, struct error *error)
{
    return check(worker, fs, 0, span, error);
}

int worker_check_snapshot(struct worker *worker, uint32_t number, struct span span,
                          struct error *error)
{
    return check(worker, worker->fs, number, span, error);
}

void worker_let_go(struct worker *worker)
{
    for (struct object *object = worker->model.objects;
         object < worker->model.objects + MOST_OBJECTS; object++) {
        if (object->held)
            fs_forget(worker->fs, object->is.id, 1);
        object->held = false;
    }
}

void worker_resume(struct worker *worker, struct fs *fs, struct span span)
{
    struct error error;
    struct model found;

    expect(load_within(worker, fs, 0, span, &found, &error) == 0, "%s", error.text);
    model_clear(&worker->model);
    worker->model = found;
    worker->fs = fs;
    record_state(worker);
    worker_note_durable(worker);
}

void worker_verify(struct worker *worker)
{
    struct span now = {worker->ceiling, worker->ceiling};
    struct error error;

    expect(worker_check(worker, worker->fs, now, &error) == 0, "%s", error.text);
}
