/*
 * Which root is the pool's, and whether a node is merely behind or has gone its own way.
 *
 * Roots are ordered by generation: the epoch of the mount that wrote them, then a step within it.
 * A read-write mount begins as a round of Paxos does, with two roots that change no file:
 *
 *   1. The root it found, with a *promise* of a new epoch, higher than any promised before.
 *   2. Once that is on every node present, the same as step 0 of the new epoch, with the journal
 *      settled.
 *
 * Only when that too is everywhere does it overwrite anything. A root that a power cut left on a
 * few nodes, which then stay away for a while, can so never outrank the mounts that follow.
 *
 * Each mount also has a random id. A node whose last real change was made by a mount that is not
 * in the pool's history, or that went on after the pool's next mount began, has diverged.
 */
#pragma once

#include <stdbool.h>

#include "base/wire.h"

#define HISTORY_LENGTH 64

struct mount_mark {
    uint32_t epoch, step;
    uint64_t id;
};

struct lineage {
    uint32_t promise;
    struct mount_mark changed; /* the last root that changed anything */
    unsigned count;
    struct mount_mark history[HISTORY_LENGTH]; /* newest first, each with its last step */
};

static inline uint64_t mark_generation(struct mount_mark mark)
{
    return (uint64_t)mark.epoch << 32 | mark.step;
}

static inline uint64_t lineage_generation(const struct lineage *lineage)
{
    return mark_generation(lineage->history[0]);
}

/* Step 0 of the promised epoch. */
void lineage_begin_mount(struct lineage *lineage);

/* The next root of this mount. */
void lineage_advance(struct lineage *lineage);

/* `seen` is the last generation that the pool knows the node to have had. */
bool lineage_has_diverged(const struct lineage *pool, const struct lineage *node, uint64_t seen);

void lineage_encode(const struct lineage *lineage, struct wire *wire);
void lineage_decode(struct lineage *lineage, struct wire *wire);
