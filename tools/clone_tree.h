/*
 * Copies a tree within a mounted pool as `cp -a` would, through the kernel and so with the caller's
 * own permissions. The contents go by copy_file_range(), which shares them.
 */
#pragma once

#include <stdint.h>

struct clone_report {
    uint64_t files; /* everything but directories */
    uint64_t directories;
    uint64_t bytes; /* of data, which are now shared */
    uint64_t failures;
};

/* `target` must not exist. Complains of each path that fails, and goes on with the others. */
struct clone_report clone_tree(char *source, const char *target);
