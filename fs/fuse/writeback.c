#include "fs/fuse/writeback.h"

#include <unistd.h>

/* The kernel passes over a file that is busy, so a round that brought pages has another follow. */
#define MOST_ROUNDS 4

struct round {
    struct writeback *writeback;
    bool queued;
};

static bool is_connected(const struct writeback *writeback)
{
    return device_is_connected(fuse_session_fd(writeback->inside->session));
}

static void queue_pages(int root, void *argument)
{
    struct round *round = argument;

    round->writeback->awaited = gettid();
    int directory = openat(root, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    round->queued = directory >= 0;
    if (round->queued) {
        syncfs(directory);
        close(directory);
    }
}

static bool collect_once(struct writeback *writeback, int root)
{
    struct round round = {writeback, false};

    if (!inside_visit(root, queue_pages, &round))
        return false;
    while (round.queued && writeback->awaited && is_connected(writeback))
        clock_sleep(MILLISECOND / 10);
    loop_await_requests(writeback->loop);
    return round.queued;
}

static bool collect_by_syncfs(struct writeback *writeback)
{
    int root = inside_open(writeback->inside);
    if (root < 0)
        return false;

    bool done = true;
    for (int i = 0; done && i < MOST_ROUNDS; i++) {
        unsigned writes = writeback->writes;
        done = collect_once(writeback, root);
        if (writeback->writes == writes)
            break;
    }
    close(root);
    return done;
}

/* The last resort needs no way into the filesystem, but empties the kernel's cache of it. */
static void collect_by_dropping(struct writeback *writeback)
{
    number_list held = {0};

    if (fs_list_held(writeback->fs, &held) < 0)
        writeback->error = writeback->error_while_collecting = -ENOMEM;
    for (size_t i = 0; i < held.count; i++)
        fuse_lowlevel_notify_inval_inode(writeback->inside->session, held.items[i], 0, 0);
    free(held.items);
}

int writeback_collect(struct writeback *writeback)
{
    lock_take(&writeback->lock);
    writeback->error_while_collecting = 0;
    if (writeback->loop && is_connected(writeback) && !collect_by_syncfs(writeback))
        collect_by_dropping(writeback);
    int result = writeback->error_while_collecting;
    lock_release(&writeback->lock);
    return result;
}

int writeback_take_error(struct writeback *writeback)
{
    return atomic_exchange(&writeback->error, 0);
}

void writeback_set_loop(struct writeback *writeback, struct loop *loop)
{
    lock_take(&writeback->lock);
    writeback->loop = loop;
    lock_release(&writeback->lock);
}

void writeback_note_write(struct writeback *writeback, ssize_t result)
{
    writeback->writes++;
    if (result < 0)
        writeback->error = writeback->error_while_collecting = (int)result;
}

void writeback_note_release(struct writeback *writeback, pid_t opener)
{
    atomic_compare_exchange_strong(&writeback->awaited, &opener, 0);
}
