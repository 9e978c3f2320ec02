/* Writing blocks that lie all over a row of mirrors, as a checkpoint does, with few seeks. */
#pragma once

#include "backend/catalog/mirrors.h"

/* Moving this many blocks takes a disk about as long as a seek. */
#define BLOCKS_PER_SEEK 128

struct scattered {
    uint32_t mirror, block;
    const uint8_t *bytes; /* NULL for zeros */
    struct buffer *owned; /* the caller's */
};

struct scatter_cost {
    uint32_t seeks; /* on the busiest node */
    uint64_t duration;
};

/*
 * Writes and flushes the blocks, which it sorts: neighbours in one request, and each node's in the
 * order of its addresses. -EIO if some mirror is left with no copy.
 */
int scatter_write(struct mirrors *row, struct scattered *blocks, size_t count,
                  struct scatter_cost *cost);
