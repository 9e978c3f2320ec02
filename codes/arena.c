#include "codes/arena.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct allocation {
    struct allocation *older;
    max_align_t bytes[];
};

void *arena_alloc(struct arena *arena, size_t count, size_t size)
{
    struct allocation *fresh = arena->failed ? NULL : calloc(1, sizeof *fresh + count * size);
    if (!fresh) {
        arena->failed = true;
        return NULL;
    }
    fresh->older = arena->newest;
    arena->newest = fresh;
    return fresh->bytes;
}

void *arena_grow(struct arena *arena, void *array, uint32_t count, uint32_t *capacity, size_t size)
{
    if (count < *capacity)
        return array;

    uint32_t larger = 2 * count + 8;
    void *copy = arena_alloc(arena, larger, size);
    if (!copy)
        return NULL;
    if (*capacity)
        memcpy(copy, array, *capacity * size);
    *capacity = larger;
    return copy;
}

int arena_finish(struct arena *arena, int status)
{
    while (arena->newest) {
        struct allocation *older = arena->newest->older;
        free(arena->newest);
        arena->newest = older;
    }
    return arena->failed ? -ENOMEM : status;
}

void numbers_add(struct arena *arena, struct numbers *list, uint32_t number)
{
    uint32_t *room = arena_grow(arena, list->at, list->count, &list->capacity, sizeof *room);
    if (room) {
        list->at = room;
        room[list->count++] = number;
    }
}

void terms_add(struct arena *arena, struct terms *list, uint32_t value, uint8_t factor)
{
    struct term *room = arena_grow(arena, list->at, list->count, &list->capacity, sizeof *room);
    if (room) {
        list->at = room;
        room[list->count++] = (struct term){value, factor};
    }
}
