#include "backend/node/ring.h"

#include <stdatomic.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

#include "base/lock.h"
#include "base/util.h"

#define DEPTH 128

static struct {
    struct lock lock;
    struct io_uring *idle[32];
    size_t count;
    atomic_bool unavailable;
} stock = {.lock = LOCK_INITIALIZER(LOCK_RINGS)};

static void destroy(struct io_uring *ring)
{
    io_uring_queue_exit(ring);
    free(ring);
}

static struct io_uring *create(void)
{
    const char *choice = getenv("MENDFS_IO");
    if (choice && strcmp(choice, "threads") == 0) {
        stock.unavailable = true;
        return NULL;
    }

    struct io_uring *ring = malloc(sizeof *ring);
    int result = ring ? io_uring_queue_init(DEPTH, ring, 0) : -ENOMEM;
    if (result < 0) {
        stock.unavailable = result != -ENOMEM && result != -EMFILE;
        free(ring);
        return NULL;
    }

    /* Linux 5.11: completions are never dropped, and a timed wait needs no request of its own. */
    unsigned needed = IORING_FEAT_NODROP | IORING_FEAT_EXT_ARG;
    if ((ring->features & needed) != needed) {
        stock.unavailable = true;
        destroy(ring);
        return NULL;
    }
    return ring;
}

struct io_uring *ring_borrow(void)
{
    if (stock.unavailable)
        return NULL;

    lock_take(&stock.lock);
    struct io_uring *ring = stock.count ? stock.idle[--stock.count] : NULL;
    lock_release(&stock.lock);
    return ring ? ring : create();
}

void ring_return(struct io_uring *ring)
{
    lock_take(&stock.lock);
    bool kept = stock.count < LENGTH(stock.idle);
    if (kept)
        stock.idle[stock.count++] = ring;
    lock_release(&stock.lock);
    if (!kept)
        destroy(ring);
}
