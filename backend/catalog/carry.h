/*
 * Carrying open stripes across a checkpoint. Sealing them would leave their slots part empty, and a
 * slow writer would fill a pool with such stripes. So the next journal is begun before the root
 * that names it, in mirrors of its own, with all their bytes as its first records:
 *
 *     before the root   | the current journal | carried |
 *     after it          | carried | the current journal's mirrors, as many as are wanted |
 *
 * Everything here needs the pool's commit lock.
 */
#pragma once

#include "backend/catalog/journal.h"
#include "backend/catalog/record.h"

/* All zero carries nothing. */
struct carry {
    tail_list tails;               /* each stripe from its start */
    ARRAY(struct buffer *) memory; /* that the tails point into */
    size_t capacity;               /* of those stripes together */

    /* Once it has been written. */
    struct journal_end end;
    size_t current, wanted; /* the mirrors of the current journal, and of the next */
};

/* Adds a stripe, and holds its memory. */
int carry_add(struct carry *carry, uint64_t stripe, struct buffer *memory, uint32_t length,
              uint32_t capacity);
void carry_free(struct carry *carry);

/* What the next journal's records say besides, and how large it may be. */
struct carry_terms {
    const struct counters *counters;
    uint32_t page_count;
    unsigned copies;
    size_t usual, most; /* in mirrors */
};

/*
 * Writes and flushes the start of the next journal. -ENOSPC if there is no room for it. Whatever
 * the result, one of the two below must follow before a root is written.
 */
int carry_write(struct carry *carry, struct journal *journal, const struct carry_terms *terms);
void carry_undo(const struct carry *carry, struct journal *journal);
void carry_adopt(const struct carry *carry, struct journal *journal);
