/* The inodes that the kernel holds, and how often. Each function needs the catalog's lock. */
#pragma once

#include <stdbool.h>

#include "base/table.h"

struct holds {
    struct table table;
};

/* 0 or -ENOMEM. */
int holds_take(struct holds *holds, uint64_t id);

/* Returns whether that let go of a nameless inode. */
bool holds_drop(struct holds *holds, uint64_t id, uint64_t count);

bool holds_has(const struct holds *holds, uint64_t id);

/* Does nothing to an inode that is not held. */
void holds_mark_nameless(struct holds *holds, uint64_t id);
