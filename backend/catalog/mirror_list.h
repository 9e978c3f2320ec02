/* A mirror, and lists of them that are packed, since a large catalog has millions. */
#pragma once

#include "backend/node/slots.h"
#include "base/wire.h"

#define MIRROR_MOST_WANTED (CODE_MAX_TOLERANCE + 1)
#define MIRROR_MAX_COPIES (2 * MIRROR_MOST_WANTED) /* while they are being moved */

struct mirror {
    unsigned count;
    struct place places[MIRROR_MAX_COPIES];
    uint32_t stale; /* a bit for each copy */
};

static inline bool copy_is_stale(const struct mirror *mirror, unsigned copy)
{
    return mirror->stale >> copy & 1;
}

/* Which copy is on this node, or -1. */
int mirror_copy_on(const struct mirror *mirror, unsigned node);

/* The encoded length of a mirror with this many copies. */
static inline size_t mirror_bytes(unsigned copies)
{
    return 1 + 6 * (size_t)copies;
}

void mirror_encode(const struct mirror *mirror, struct wire *wire);

/* Sets the wire's `overrun` if there are too many copies. The places are not checked. */
struct mirror mirror_decode(struct wire *wire);

/* All zero is empty, and takes any mirror. free() the entries. */
struct mirror_list {
    uint8_t *entries;
    size_t count, capacity;
    unsigned width; /* if not 0, the most copies that a mirror may have */
};

unsigned mirror_list_width(const struct mirror_list *list);

/* No mirror may have more copies than `width`. 0 or -ENOMEM. */
int mirror_list_set_width(struct mirror_list *list, unsigned width);

struct mirror mirror_list_get(const struct mirror_list *list, size_t index);
void mirror_list_set(struct mirror_list *list, size_t index, const struct mirror *mirror);
int mirror_list_push(struct mirror_list *list, const struct mirror *mirror);
