/*
 * The journal: a run of records in a row of mirrors. What a record says is not its business.
 *
 * Every checkpoint starts it afresh under a new random id, and no block is written twice under one
 * id. Each block vouches for itself, with the id and its position, so a record can be
 * pieced together from the good blocks of any copies. The pool's commit lock guards it.
 *
 * After a crash the last record may be on only some copies, and a mount may or may not see it.
 * Either way it goes on to write over slots that the other state needs. So it first *settles* the
 * journal: it gives that record to every copy, and says in its root where the journal ends.
 */
#pragma once

#include "backend/catalog/mirrors.h"

#define JOURNAL_OPEN UINT32_MAX

struct journal {
    struct mirrors row;
    uint64_t id;
    uint32_t next; /* the first unwritten block */
    uint32_t last; /* the first block of the last record that was replayed */
};

/* The longest record that still fits. */
size_t journal_room(struct journal *journal);

/* What a record of this length takes. */
size_t journal_bytes_for(const struct journal *journal, size_t length);

/* Where the next record goes, in this journal or in one that is being prepared behind it. */
struct journal_end {
    uint64_t id;
    size_t first_mirror;
    uint32_t next;
};

/* Writes a record there, and adds the nodes that must be flushed to `nodes`. */
int journal_write(struct journal *journal, struct journal_end *end, const uint8_t *record,
                  size_t length, struct node_set *nodes);

/* Writes and flushes a record. -EIO if any online copy failed: a checkpoint must follow. */
int journal_append(struct journal *journal, const uint8_t *record, size_t length);

/*
 * Calls `apply` for each whole record, in order. The bytes last until `*memory` is released, which
 * is up to the caller even after a failure. -EUCLEAN means that later records lie beyond a gap,
 * or that the records stop short of `end`, which is a block or JOURNAL_OPEN.
 */
int journal_replay(struct journal *journal, uint32_t end,
                   int (*apply)(void *, const uint8_t *, size_t), void *context,
                   struct buffer **memory);

/* Makes what was replayed durable on every online copy, and marks the others stale. */
int journal_settle(struct journal *journal);
