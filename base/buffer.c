#include "base/buffer.h"

#include <malloc.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "base/lock.h"
#include "base/util.h"

#define HUGE_PAGE (2 * MIB)
#define MOST_SPARE_BYTES (96 * MIB)
#define MOST_SPARES 256

/* Most recently released first. */
static struct {
    struct lock lock;
    struct buffer *first;
    size_t bytes, count;
    size_t in_use; /* in the other buffers */
    bool wanted;
} spares = {.lock = LOCK_INITIALIZER(LOCK_BUFFERS)};

/*
 * Left alone, glibc comes to keep blocks of up to 32 MiB in the arena of each thread that freed
 * one, which adds hundreds of MiB to the spares. Even the chunks of many readers, at under a MiB
 * each, add over a hundred. Setting one limit freezes the other, so both are set.
 */
void buffer_tune_allocator(void)
{
#ifdef M_MMAP_THRESHOLD
    mallopt(M_MMAP_THRESHOLD, 256 * KIB);
    mallopt(M_TRIM_THRESHOLD, MIB);
#endif
}

static void free_chain(struct buffer *buffer)
{
    while (buffer) {
        struct buffer *next = buffer->next;
        free(buffer->data);
        free(buffer);
        buffer = next;
    }
}

static struct buffer *unlink_spare(struct buffer **link)
{
    struct buffer *buffer = *link;
    *link = buffer->next;
    buffer->next = NULL;
    spares.bytes -= buffer->size;
    spares.count--;
    return buffer;
}

/* The oldest spares, as a chain for the caller to free once it has let go of the lock. */
static struct buffer *take_surplus(void)
{
    size_t most = MIN(MOST_SPARE_BYTES, excess(BUFFERS_AIM, spares.in_use));
    struct buffer *surplus = NULL;

    while (spares.first && (spares.bytes > most || spares.count > MOST_SPARES)) {
        struct buffer **oldest = &spares.first;
        while ((*oldest)->next)
            oldest = &(*oldest)->next;
        struct buffer *dropped = unlink_spare(oldest);
        dropped->next = surplus;
        surplus = dropped;
    }
    return surplus;
}

/* Counts the bytes as in use, even if there is no spare and the caller has to find them. */
static struct buffer *take_spare(size_t size)
{
    lock_take(&spares.lock);
    spares.wanted = true;
    struct buffer **link = &spares.first;
    while (*link && ((*link)->size < size || (*link)->size > size + size / 2))
        link = &(*link)->next;
    struct buffer *buffer = *link ? unlink_spare(link) : NULL;
    spares.in_use += buffer ? buffer->size : size;
    struct buffer *surplus = take_surplus();
    lock_release(&spares.lock);
    free_chain(surplus);
    return buffer;
}

size_t buffer_bytes_in_use(void)
{
    lock_take(&spares.lock);
    size_t bytes = spares.in_use;
    lock_release(&spares.lock);
    return bytes;
}

static struct buffer *allocate(size_t size)
{
    struct buffer *buffer = calloc(1, sizeof *buffer);
    void *data;
    if (!buffer || posix_memalign(&data, size >= HUGE_PAGE ? HUGE_PAGE : BLOCK_BYTES, size)) {
        free(buffer);
        lock_take(&spares.lock);
        spares.in_use -= size;
        lock_release(&spares.lock);
        return NULL;
    }
    if (size >= HUGE_PAGE)
        madvise(data, size, MADV_HUGEPAGE);
    buffer->data = data;
    buffer->size = size;
    return buffer;
}

struct buffer *buffer_new(size_t size)
{
    size = round_up(MAX(size, 1), BLOCK_BYTES);
    struct buffer *buffer = take_spare(size);
    if (!buffer)
        buffer = allocate(size);
    if (buffer)
        buffer->references = 1;
    return buffer;
}

struct buffer *buffer_zeroed(size_t size)
{
    struct buffer *buffer = buffer_new(size);
    if (buffer)
        memset(buffer->data, 0, buffer->size);
    return buffer;
}

struct buffer *buffer_hold(struct buffer *buffer)
{
    if (buffer)
        buffer->references++;
    return buffer;
}

void buffer_keep(struct buffer *_Atomic *place, struct buffer *buffer)
{
    struct buffer *none = NULL;
    if (atomic_compare_exchange_strong(place, &none, buffer))
        buffer_hold(buffer);
}

void buffer_release(struct buffer *buffer)
{
    if (!buffer || --buffer->references > 0)
        return;

    lock_take(&spares.lock);
    buffer->next = spares.first;
    spares.first = buffer;
    spares.bytes += buffer->size;
    spares.count++;
    spares.in_use -= buffer->size;
    struct buffer *surplus = take_surplus();
    lock_release(&spares.lock);
    free_chain(surplus);
}

void buffer_trim(void)
{
    struct buffer *unwanted = NULL;

    lock_take(&spares.lock);
    if (!spares.wanted) {
        unwanted = spares.first;
        spares.first = NULL;
        spares.bytes = spares.count = 0;
    }
    spares.wanted = false;
    lock_release(&spares.lock);
    free_chain(unwanted);
}
