#include "base/secret.h"

#include <malloc.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "base/lock.h"

/* Small secrets are cells of one range of addresses, which takes memory only as it is used. */
#define ARENA_BYTES ((size_t)16384 * SMALL_SECRET_BYTES)

struct cell {
    struct cell *next;
};

static struct {
    struct lock lock;
    uint8_t *_Atomic start;
    size_t used;
    struct cell *spare;
} arena = {.lock = LOCK_INITIALIZER(LOCK_SECRETS)};

static void *map_undumped(size_t size)
{
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (memory == MAP_FAILED)
        return NULL;
    madvise(memory, size, MADV_DONTDUMP);
    return memory;
}

/* A child inherits the secrets, but not the locks on their pages. */
static void lock_again(void)
{
    mlock(arena.start, arena.used);
}

static void *take_cell(void)
{
    struct cell *cell = arena.spare;
    if (cell) {
        arena.spare = cell->next;
        cell->next = NULL;
        return cell;
    }

    uint8_t *start = arena.start;
    if (!start && (start = map_undumped(ARENA_BYTES))) {
        arena.start = start;
        pthread_atfork(NULL, NULL, lock_again);
    }
    if (!start || arena.used == ARENA_BYTES)
        return NULL;
    uint8_t *fresh = start + arena.used;
    arena.used += SMALL_SECRET_BYTES;
    mlock(fresh, SMALL_SECRET_BYTES);
    return fresh;
}

void *secret_new(size_t size)
{
    if (size > SMALL_SECRET_BYTES) {
        void *large = map_undumped(size);
        if (large)
            mlock(large, size);
        return large;
    }

    lock_take(&arena.lock);
    void *small = take_cell();
    lock_release(&arena.lock);
    return small;
}

void secret_free(void *secret, size_t size)
{
    if (!secret)
        return;
    explicit_bzero(secret, size);
    if (size > SMALL_SECRET_BYTES) {
        munmap(secret, size);
        return;
    }

    struct cell *cell = secret;
    lock_take(&arena.lock);
    cell->next = arena.spare;
    arena.spare = cell;
    lock_release(&arena.lock);
}

bool secret_is_small(const void *memory)
{
    const uint8_t *start = arena.start;
    return start && (uintptr_t)memory - (uintptr_t)start < ARENA_BYTES;
}

void free_wiped(void *memory)
{
    if (memory)
        explicit_bzero(memory, malloc_usable_size(memory));
    free(memory);
}
