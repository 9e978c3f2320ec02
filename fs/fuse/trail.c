#include "fs/fuse/trail.h"

#include <stdlib.h>

#include "base/background.h"
#include "base/clock.h"
#include "base/lock.h"
#include "base/util.h"

#define STREAMS 8
#define KEPT_START (64 * MIB) /* a file up to this size stays cached */
#define KEPT_END (4 * MIB)
#define STEP (4 * MIB)

struct stream {
    fuse_ino_t inode;
    uint64_t dropped, end; /* the pages between the two are still to go */
    uint64_t last_use;
};

struct trail {
    struct fuse_session *session;
    struct service service;
    struct lock lock;
    struct stream streams[STREAMS];
    uint64_t writes;
};

static bool is_due(const struct stream *stream)
{
    return stream->end >= stream->dropped + STEP + KEPT_END;
}

/* Never from a request's handler, or under a lock that one needs: it may wait for a request. */
static uint64_t drop_pages(void *argument)
{
    struct trail *trail = argument;

    for (struct stream *stream = trail->streams; stream < trail->streams + STREAMS; stream++) {
        lock_take(&trail->lock);
        struct stream before = *stream;
        if (is_due(stream))
            stream->dropped = stream->end - KEPT_END;
        lock_release(&trail->lock);

        if (is_due(&before))
            fuse_lowlevel_notify_inval_inode(trail->session, before.inode, (off_t)before.dropped,
                                             (off_t)(before.end - KEPT_END - before.dropped));
    }
    return NEVER;
}

struct trail *trail_start(struct fuse_session *session)
{
    struct trail *trail = calloc(1, sizeof *trail);
    if (!trail)
        return NULL;

    trail->session = session;
    lock_init(&trail->lock, LOCK_TRAIL);
    if (service_start(&trail->service, "mendfs-trail", drop_pages, trail) == 0)
        return trail;
    free(trail);
    return NULL;
}

void trail_note_write(struct trail *trail, fuse_ino_t inode, uint64_t offset, uint64_t length)
{
    if (!trail)
        return;

    lock_take(&trail->lock);
    struct stream *found = trail->streams;
    for (struct stream *stream = found; stream < trail->streams + STREAMS; stream++)
        if (found->inode != inode && (stream->inode == inode || stream->last_use < found->last_use))
            found = stream;
    if (found->inode != inode || found->end != offset)
        *found = (struct stream){.inode = inode, .dropped = offset + KEPT_START};
    found->end = offset + length;
    found->last_use = ++trail->writes;
    bool due = is_due(found);
    lock_release(&trail->lock);

    if (due)
        service_wake(&trail->service);
}

void trail_stop(struct trail *trail)
{
    if (trail)
        service_stop(&trail->service);
}

void trail_free(struct trail *trail)
{
    free(trail);
}
