/* The block devices of this machine. */
#pragma once

#include <stdint.h>

struct block_device {
    char path[128];
    uint64_t number, size;
    uint64_t incarnation; /* differs when another disk takes the same number */
};

/*
 * Calls `visit` for each one that has a size and is no part of another, as one path of a
 * multipath disk is. Reads nothing from any of them.
 */
void devices_visit(void (*visit)(void *context, const struct block_device *device), void *context);
