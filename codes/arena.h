/*
 * Memory that is freed all at once, and lists that grow in it.
 *
 * A failed allocation is remembered in `failed`, and a list that cannot grow drops the new item.
 * So code that only produces may carry on, and whoever consumes its result checks once.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* All zero is an empty arena. */
struct arena {
    struct allocation *newest;
    bool failed;
};

/* Zeroed memory, or NULL. */
void *arena_alloc(struct arena *arena, size_t count, size_t size);

/* Returns `array`, or a larger copy, with room for item number `count`. NULL on failure. */
void *arena_grow(struct arena *arena, void *array, uint32_t count, uint32_t *capacity, size_t size);

/* Frees everything. Returns -ENOMEM if an allocation had failed, and otherwise `status`. */
int arena_finish(struct arena *arena, int status);

struct numbers {
    uint32_t *at;
    uint32_t count, capacity;
};

void numbers_add(struct arena *arena, struct numbers *list, uint32_t number);

/* One summand of a linear combination. */
struct term {
    uint32_t value;
    uint8_t factor;
};

struct terms {
    struct term *at;
    uint32_t count, capacity;
};

void terms_add(struct arena *arena, struct terms *list, uint32_t value, uint8_t factor);
