#include "fs/fuse/direct.h"

#include <errno.h>
#include <stdlib.h>

#include "base/background.h"
#include "base/clock.h"
#include "base/lock.h"
#include "fs/fuse/tuning.h"

#define MARK_WORDS 16384 /* a million files, past which they share marks */

/*
 * If writes that wait here filled the kernel's window, the read that the first of them waits for
 * could never be sent. So the last few wait for room in their workers, and not for ever.
 */
#define MOST_WAITING (MOST_BACKGROUND - 16)
#define PATIENCE SECOND

struct write {
    fuse_req_t request;
    fuse_ino_t inode;
    off_t offset;
    size_t length;
    struct write *next;
};

struct direct {
    struct fuse_session *session;
    struct service service;
    atomic_uint_least64_t cached[MARK_WORDS]; /* a bit for each inode, never cleared */

    struct lock lock; /* for all that follows */
    pthread_cond_t answered;
    struct write *first, **end;
    unsigned waiting; /* those that have a request */
    bool stopped;
};

static atomic_uint_least64_t *word_of(struct direct *direct, fuse_ino_t inode)
{
    return &direct->cached[inode / 64 % MARK_WORDS];
}

static bool may_be_cached(struct direct *direct, fuse_ino_t inode)
{
    return *word_of(direct, inode) >> inode % 64 & 1;
}

void direct_note_cached_read(struct direct *direct, fuse_ino_t inode)
{
    if (!may_be_cached(direct, inode))
        *word_of(direct, inode) |= UINT64_C(1) << inode % 64;
}

static void finish(struct direct *direct, const struct write *write)
{
    fuse_lowlevel_notify_inval_inode(direct->session, write->inode, write->offset,
                                     (off_t)write->length);
    if (!write->request)
        return;
    fuse_reply_write(write->request, write->length);

    lock_take(&direct->lock);
    direct->waiting--;
    pthread_cond_broadcast(&direct->answered);
    lock_release(&direct->lock);
}

static uint64_t finish_all(void *argument)
{
    struct direct *direct = argument;

    lock_take(&direct->lock);
    struct write *write = direct->first;
    direct->first = NULL;
    direct->end = &direct->first;
    lock_release(&direct->lock);

    for (struct write *next; write; write = next) {
        next = write->next;
        finish(direct, write);
        free(write);
    }
    return NEVER;
}

struct direct *direct_start(struct fuse_session *session)
{
    struct direct *direct = calloc(1, sizeof *direct);
    if (!direct)
        return NULL;

    direct->session = session;
    direct->end = &direct->first;
    lock_init(&direct->lock, LOCK_DIRECT);
    pthread_cond_init(&direct->answered, NULL);
    if (service_start(&direct->service, "mendfs-direct", finish_all, direct) == 0)
        return direct;
    free(direct);
    return NULL;
}

/* Takes over `write`. False if the caller is to answer it after all. */
static bool enqueue(struct direct *direct, struct write *write)
{
    lock_take(&direct->lock);
    while (direct->waiting >= MOST_WAITING &&
           lock_wait_until(&direct->answered, &direct->lock, clock_now() + PATIENCE))
        ;
    bool waits = direct->waiting < MOST_WAITING && !direct->stopped;
    if (waits)
        direct->waiting++;
    else
        write->request = NULL;
    *direct->end = write;
    direct->end = &write->next;
    lock_release(&direct->lock);

    service_wake(&direct->service);
    return waits;
}

void direct_reply(struct direct *direct, fuse_req_t request, fuse_ino_t inode, off_t offset,
                  size_t length)
{
    if (!may_be_cached(direct, inode)) {
        fuse_reply_write(request, length);
        return;
    }
    struct write *write = malloc(sizeof *write);
    if (!write) {
        fuse_reply_err(request, ENOMEM);
        return;
    }
    *write = (struct write){request, inode, offset, length, NULL};
    if (!enqueue(direct, write))
        fuse_reply_write(request, length);
}

void direct_stop(struct direct *direct)
{
    lock_take(&direct->lock);
    direct->stopped = true;
    while (direct->waiting)
        lock_wait(&direct->answered, &direct->lock);
    lock_release(&direct->lock);
    service_stop(&direct->service);
}

void direct_free(struct direct *direct)
{
    if (!direct)
        return;
    service_stop(&direct->service);
    for (struct write *write = direct->first, *next; write; write = next) {
        next = write->next;
        free(write);
    }
    free(direct);
}
