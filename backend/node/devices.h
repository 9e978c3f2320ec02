/* The block devices of this machine. */
#pragma once

#include <stdint.h>

struct block_device {
    char path[128];
    uint64_t number, size;
    uint64_t incarnation; /* differs when another disk takes the same number */
};

/* Calls `visit` for each one that has a size. Reads nothing from any of them. */
void devices_visit(void (*visit)(void *context, const struct block_device *device), void *context);
