/*
 * The bytes of a simulated disk, with a write cache that a power cut empties badly. Blocks are
 * shared between copies and zeros take no room, so a copy is cheap. Not locked.
 */
#pragma once

#include "base/array.h"
#include "tests/support/harness.h"

/* The write of one block. */
struct change {
    uint32_t number;
    bool first; /* of its request */
    struct block *before, *after;
};

struct medium {
    uint32_t blocks;
    struct block **current;         /* what a read sees; NULL for zeros */
    ARRAY(struct change) unflushed; /* oldest first */
};

void medium_init(struct medium *medium, uint64_t size);
void medium_clear(struct medium *medium);
void medium_copy(struct medium *to, const struct medium *from);

/* Offsets and lengths are whole blocks. NULL writes zeros. */
void medium_read(const struct medium *medium, uint64_t offset, uint64_t length, uint8_t *out);
void medium_write(struct medium *medium, uint64_t offset, uint64_t length, const uint8_t *bytes);

/* Makes the writes within a range durable. */
void medium_flush(struct medium *medium, uint64_t start, uint64_t end);

/*
 * Each unflushed write is kept, dropped or torn, whatever became of those before it. A torn write
 * keeps some blocks, and of others some sectors, and may leave a sector as noise.
 */
void medium_lose_power(struct medium *medium, struct dice *dice);
