/* Growing arrays. All zero is empty; free() the items. */
#pragma once

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define ARRAY(type)                                           \
    struct {                                                  \
        type *items; /* NOLINT(bugprone-macro-parentheses) */ \
        size_t count, capacity;                               \
    }

/* Makes room for `extra` more items. 0 or -ENOMEM. */
#define array_reserve(array, extra)                                           \
    array_grow(&(array)->items, &(array)->capacity, (array)->count + (extra), \
               sizeof(__typeof__(*(array)->items)))

/* Appends an item. 0 or -ENOMEM. */
#define array_push(array, ...) \
    (array_reserve(array, 1) < 0 ? -ENOMEM : ((array)->items[(array)->count++] = (__VA_ARGS__), 0))

static inline int array_grow(void *items_pointer, size_t *capacity, size_t needed, size_t size)
{
    void **items = items_pointer;
    if (*items && needed <= *capacity)
        return 0;

    size_t larger = needed + needed / 2 + 4;
    void *moved = realloc(*items, larger * size);
    if (!moved)
        return -ENOMEM;
    *items = moved;
    *capacity = larger;
    return 0;
}
