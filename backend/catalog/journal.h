/*
 * The journal: a run of records in a row of mirrors. What a record says is not its business.
 *
 * Every checkpoint starts it afresh under a new random id, and no block is written twice under one
 * id. Each block carries its own checksum, seeded with the id and its position, so a record can be
 * pieced together from the good blocks of any copies. The pool's commit lock guards it.
 */
#pragma once

#include "backend/catalog/mirrors.h"

struct journal {
    struct mirrors row;
    uint64_t id;
    uint32_t next; /* the first unwritten block */
};

/* The longest record that still fits. */
size_t journal_room(struct journal *journal);

/* Writes and flushes a record. -EIO if any online copy failed: a checkpoint must follow. */
int journal_append(struct journal *journal, const uint8_t *record, size_t length);

/*
 * Calls `apply` for each whole record, in order. The bytes last until `*memory` is released, which
 * is up to the caller even after a failure. -EUCLEAN means that later records lie beyond a gap.
 */
int journal_replay(struct journal *journal, int (*apply)(void *, const uint8_t *, size_t),
                   void *context, struct buffer **memory);
