/*
 * Nodes that are old copies of themselves. Each column that one was sent since is marked missing.
 * That may be every column it has, so it takes many transactions, with commits between them. A
 * crash leaves the node's root behind, or its member's `rolled_back` set, and the work is redone.
 */
#pragma once

#include "backend/pool/pool.h"

/*
 * Notes in the member if the node has lost roots that it once had, and so perhaps more. Returns
 * whether the member has such a note.
 */
bool rollback_note(struct roster *roster, unsigned index, const struct labels *labels);

/* For an absent node that is about to be let in with these labels. With no lock held. */
int rollback_mark_returning(struct pool *pool, unsigned index, const struct labels *labels);

/*
 * For the nodes that were noted when the pool was opened. Before the first commit, a writable pool
 * marks as much as a checkpoint holds. After it comes the rest, if there is any.
 */
int rollback_begin_marking(struct pool *pool);
int rollback_finish_marking(struct pool *pool);
