/* Makes one of the product's allocations fail. The program is linked with --wrap for each kind. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum allocator {
    OWN_ALLOCATIONS,
    SQLITE_ALLOCATIONS,
};

/* Before any pool is opened. */
void allocator_install(void);

/* The `nth` allocation from now on fails, counting from 1. */
void allocator_arm(enum allocator allocator, uint64_t nth);

/* Returns whether it has. */
bool allocator_disarm(enum allocator allocator);
