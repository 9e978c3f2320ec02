/*
 * A row of mirrors, each of them one slot on several nodes. The catalog's pages live in one row and
 * the journal in another. A copy is *stale* when it may lack something: it is still worth reading,
 * since every block is checked, but it does not count as redundancy.
 *
 * A row changes shape only under the pool's commit lock. Its own lock lets others look meanwhile.
 */
#pragma once

#include "backend/node/health.h"
#include "backend/node/slots.h"
#include "base/array.h"

#define MIRROR_MOST_WANTED (CODE_MAX_TOLERANCE + 1)
#define MIRROR_MAX_COPIES (2 * MIRROR_MOST_WANTED) /* while they are being moved */

struct mirror {
    unsigned count;
    struct place places[MIRROR_MAX_COPIES];
    uint32_t stale; /* a bit for each copy */
};

typedef ARRAY(struct mirror) mirror_list;
typedef ARRAY(struct place) place_list;

struct mirrors {
    struct roster *roster;
    pthread_mutex_t lock;
    mirror_list list;
    place_list retired;  /* slots that the last root still names */
    atomic_bool spoiled; /* a reader has found a bad copy */
};

/* Takes over the list, and marks its slots as taken. */
int mirrors_load(struct mirrors *row, struct roster *roster, mirror_list *list);
void mirrors_destroy(struct mirrors *row);

size_t mirrors_count(struct mirrors *row);

/* No copies, if there is no such mirror. */
struct mirror mirrors_get(struct mirrors *row, size_t index);

/* Appends an empty mirror. -ENOSPC if that leaves any node fewer than `keep_free` slots. */
int mirrors_grow(struct mirrors *row, unsigned copies, uint32_t keep_free);
int mirrors_shrink(struct mirrors *row, size_t count);

/* Adds stale copies on working nodes, as far as possible, until `copies` are on nodes that stay. */
int mirrors_recruit(struct mirrors *row, size_t index, unsigned copies);

/* Retires the copies on absent or leaving nodes that fresh ones have made surplus. */
int mirrors_dismiss(struct mirrors *row, size_t index, unsigned copies);

/* Whether the two functions above, or filling a stale copy, would improve the mirror. */
bool mirrors_can_improve(struct mirrors *row, size_t index, unsigned copies);

/* Frees the retired slots, now that a root without them is durable. */
void mirrors_release_retired(struct mirrors *row);

void mirrors_set_stale(struct mirrors *row, size_t index, unsigned node, bool stale);

/* Marks the copies on absent nodes as stale. Returns how many copies are online. */
unsigned mirrors_note_absences(struct mirrors *row, size_t index);

/* The fewest online copies that any mirror has, counting stale ones or not. */
unsigned mirrors_fewest_copies(struct mirrors *row, bool fresh_only);

/* Adds a request for each copy, at io.offset within the slot, and adds their nodes to `nodes`. */
void mirrors_request(struct mirrors *row, size_t index, struct batch *batch, struct io io,
                     struct node_set *nodes);

static inline bool copy_is_stale(const struct mirror *mirror, unsigned copy)
{
    return mirror->stale >> copy & 1;
}
