/* The inodes that the kernel holds, and how often. Each function needs the catalog's lock. */
#pragma once

#include <stdbool.h>

#include "base/table.h"

/* A table that grows is copied whole, with the lock held, so each is kept small. */
#define HOLD_TABLES 1021

struct holds {
    struct table tables[HOLD_TABLES];
};

void holds_clear(struct holds *holds);

/* 0 or -ENOMEM. */
int holds_take(struct holds *holds, uint64_t id);

/* Returns whether that let go of a nameless inode. */
bool holds_drop(struct holds *holds, uint64_t id, uint64_t count);

bool holds_has(const struct holds *holds, uint64_t id);

/*
 * Both do nothing to an inode that is not held. The second is for one that was made without a name,
 * and may be given one until the first is called.
 */
void holds_mark_nameless(struct holds *holds, uint64_t id);
void holds_mark_linkable(struct holds *holds, uint64_t id);

bool holds_is_linkable(const struct holds *holds, uint64_t id);
