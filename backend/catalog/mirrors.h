/*
 * A row of mirrors, each of them one slot on several nodes. The catalog's pages live in one row and
 * the journal in another. A copy is *stale* when it may lack something: it is still worth reading,
 * since every block is checked, but it does not count as redundancy.
 *
 * A row changes shape only under the pool's commit lock. Its own lock lets others look meanwhile.
 */
#pragma once

#include "backend/catalog/mirror_list.h"
#include "backend/node/health.h"
#include "base/array.h"
#include "base/lock.h"

typedef ARRAY(struct place) place_list;

struct mirrors {
    struct roster *roster;
    struct lock lock;
    struct mirror_list list;
    uint64_t stamp;         /* counts the changes to the list */
    ARRAY(uint64_t) stamps; /* for each group of neighbours, that of its last change */
    place_list retired;     /* slots that the last root still names */
    atomic_bool spoiled;    /* a reader has found a bad copy */
};

void mirrors_init(struct mirrors *row, struct roster *roster);
void mirrors_destroy(struct mirrors *row);

/* Gives an empty row the list, which it takes over, and marks its slots as taken. */
int mirrors_load(struct mirrors *row, struct mirror_list *list);

size_t mirrors_count(struct mirrors *row);

/* No copies, if there is no such mirror. */
struct mirror mirrors_get(struct mirrors *row, size_t index);

/* Whether any of these mirrors, or one near them, has changed since the row had this stamp. */
uint64_t mirrors_stamp(struct mirrors *row);
bool mirrors_have_changed(struct mirrors *row, size_t first, size_t count, uint64_t stamp);

/* From now on, no mirror gets more copies than this. None may have more. */
int mirrors_set_width(struct mirrors *row, unsigned width);

/* Takes the slots for a new mirror. Some may be on absent nodes, but not all. */
int mirror_place(struct roster *roster, unsigned copies, struct mirror *out);
int mirrors_append(struct mirrors *row, const struct mirror *mirror);

/* Both of those. */
int mirrors_grow(struct mirrors *row, unsigned copies);

/* The same, on the nodes of one of the row's mirrors if they all work and have room. */
int mirrors_grow_like(struct mirrors *row, size_t index, unsigned copies);

int mirrors_shrink(struct mirrors *row, size_t count);

/* Makes sure that mirrors_shrink() can give up this many mirrors. */
int mirrors_prepare_shrink(struct mirrors *row, size_t count);

/* Moves the first `count` mirrors to the end. */
void mirrors_rotate(struct mirrors *row, size_t count);

/* Takes a copy from a mirror without freeing its slot, which the caller has a use for. */
void mirrors_cede(struct mirrors *row, size_t index, unsigned node);

/* Adds stale copies on working nodes, as far as possible, until `copies` are on nodes that stay. */
int mirrors_recruit(struct mirrors *row, size_t index, unsigned copies);

/* Adds a stale copy on this node, which has none. */
int mirrors_add_copy(struct mirrors *row, size_t index, unsigned node);

/* Gives up the copy on this node. Its slot is free once a root does without it. */
int mirrors_retire_copy(struct mirrors *row, size_t index, unsigned node);

/* Whether every copy is fresh, and on a node that works and stays. */
bool mirrors_is_whole(struct mirrors *row, size_t index);

/* Whether a mirror that is whole could have its copy on `from` on `to` instead. */
bool mirrors_may_move(struct mirrors *row, size_t index, unsigned from, unsigned to);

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
