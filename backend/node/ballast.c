#include "backend/node/ballast.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "backend/node/file.h"
#include "base/lock.h"
#include "base/text.h"

/* btrfs frees an extent only as a whole, so ballast is taken in pieces. */
#define PIECE_BYTES MIB

/* The journal is up to 1/32 of a node. On large nodes, add a checkpoint and the open stripes. */
#define SHARE 16
#define LEAST_BYTES (2 * MIB)
#define MOST_BYTES (128 * MIB)

/* A refill that nobody waits for leaves this, which may have been dropped for a write just now. */
#define MARGIN_BYTES (4 * MIB)

static LIST_HEAD(, ballast) all;
static struct lock all_lock = LOCK_INITIALIZER(LOCK_BALLASTS);

void ballast_init(struct ballast *ballast, const struct store *store, const struct host *host,
                  const char *directory, const int *carrier)
{
    if (!host->may_copy)
        return;
    *ballast = (struct ballast){.store = store, .host = *host, .carrier = carrier, .fd = -1};
    text_copy(ballast->directory, sizeof ballast->directory, directory);
    lock_init(&ballast->lock, LOCK_BALLAST);

    lock_take(&all_lock);
    LIST_INSERT_HEAD(&all, ballast, link);
    lock_release(&all_lock);
}

void ballast_destroy(struct ballast *ballast)
{
    if (!ballast->store)
        return;
    lock_take(&all_lock);
    LIST_REMOVE(ballast, link);
    lock_release(&all_lock);

    if (ballast->fd >= 0)
        close(ballast->fd);
    lock_destroy(&ballast->lock);
}

/* Of the nameless part. The lasting one is half as large. */
static uint64_t wanted_bytes(const struct ballast *ballast)
{
    const struct ballast *other;
    unsigned sharing = 0;

    lock_take(&all_lock);
    LIST_FOREACH (other, &all, link)
        sharing += other->host.id == ballast->host.id;
    lock_release(&all_lock);

    uint64_t size = MIN(ballast->store->size, ballast->host.size / MAX(sharing, 1));
    return round_up(clamp(size / SHARE, LEAST_BYTES, MOST_BYTES), PIECE_BYTES);
}

static uint64_t lasting_offset(const struct ballast *ballast)
{
    struct stat status;
    return fstat(*ballast->carrier, &status) == 0 ? round_up(status.st_size, PIECE_BYTES) : 0;
}

/* With the lock held, like all that follow down to drop(). Returns whether there was any. */
static bool drop_lasting(struct ballast *ballast)
{
    struct stat before, after;

    ballast->has_lasting = false;
    return fstat(*ballast->carrier, &before) == 0 &&
           ftruncate(*ballast->carrier, before.st_size) == 0 &&
           fstat(*ballast->carrier, &after) == 0 && after.st_blocks < before.st_blocks;
}

static void take_lasting(struct ballast *ballast, uint64_t length)
{
    int carrier = *ballast->carrier;
    uint64_t offset = lasting_offset(ballast);

    if (!offset || host_room(carrier) < length + MARGIN_BYTES)
        return;
    if (host_range_needs(&ballast->host, carrier, offset, length).shared)
        drop_lasting(ballast);
    ballast->has_lasting = fallocate(carrier, FALLOC_FL_KEEP_SIZE, offset, length) == 0;
}

static bool take_piece(struct ballast *ballast)
{
    if (ballast->fd < 0)
        ballast->fd = open(ballast->directory, O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);
    if (ballast->fd >= 0 && fallocate(ballast->fd, 0, ballast->held, PIECE_BYTES) == 0) {
        ballast->held += PIECE_BYTES;
        return true;
    }
    ballast->impossible = errno != ENOSPC && errno != EDQUOT && errno != EINTR;
    return false;
}

/* Returns whether the nameless part is whole, or is not to be had on this host. */
static bool refill(struct ballast *ballast, uint64_t margin)
{
    uint64_t wanted = wanted_bytes(ballast);

    while (!ballast->impossible && ballast->held < wanted)
        if (host_room(*ballast->carrier) < margin || !take_piece(ballast))
            break;
    bool whole = ballast->impossible || ballast->held >= wanted;
    if (whole && !ballast->has_lasting)
        take_lasting(ballast, wanted / 2);
    return whole;
}

/* False if there is nothing left to drop. */
static bool drop(struct ballast *ballast, uint64_t bytes)
{
    if (ballast->held == 0)
        return drop_lasting(ballast);
    ballast->held = excess(ballast->held, round_up(bytes, PIECE_BYTES));
    return ftruncate(ballast->fd, ballast->held) == 0;
}

void ballast_refill(struct ballast *ballast)
{
    if (!ballast->store || !lock_try(&ballast->lock))
        return;
    refill(ballast, MARGIN_BYTES);
    lock_release(&ballast->lock);
}

int ballast_transfer(struct ballast *ballast, int fd, const struct store_request *request,
                     uint64_t offset)
{
    for (bool dropped = true;;) {
        int result = file_transfer(fd, request, offset);

        /* The last of it may have been dropped for another write, while this one was failing. */
        if (!ballast->store || !dropped || (result != -ENOSPC && result != -EDQUOT))
            return result;
        lock_take(&ballast->lock);
        dropped = drop(ballast, request->length);
        lock_release(&ballast->lock);
    }
}

int ballast_reserve(struct ballast *ballast, int fd, uint64_t offset, uint64_t length)
{
    if (!ballast->store)
        return file_reserve(fd, offset, length);

    /* On a full XFS, fallocate() fails even for a range that has its room. */
    struct range_needs needs = host_range_needs(&ballast->host, fd, offset, length);
    if (!needs.holes && !needs.shared && !needs.copied)
        return 0;

    if (needs.holes || needs.shared) {
        lock_take(&ballast->lock);
        bool whole = refill(ballast, 0);
        lock_release(&ballast->lock);
        if (!whole)
            return -ENOSPC;
    }
    if (needs.shared || needs.copied)
        file_punch(fd, offset, length);
    return file_reserve(fd, offset, length);
}

void ballast_discard(struct ballast *ballast, int fd, uint64_t offset, uint64_t length)
{
    if (!ballast->store)
        return;

    struct range_needs needs = host_range_needs(&ballast->host, fd, offset, length);
    if (needs.shared || needs.copied)
        file_punch(fd, offset, length);
}
