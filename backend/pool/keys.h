/*
 * Changing the key slots of an open pool. The master key stays, so no data is rewritten.
 *
 * A change goes to one header after another, and the latest ring that is found counts. The rings
 * before and after a change have a slot in common, so its key works wherever the power is cut.
 */
#pragma once

#include "backend/pool/pool.h"

/* Both are durable on every online node on return. The first returns the slot's number. */
int keys_add(struct pool *pool, const struct new_key *key, struct error *error);
int keys_remove(struct pool *pool, uint64_t slot, struct error *error);

/* Fails, with the reason, if keys_add() would. */
int keys_check_room(struct pool *pool, struct error *error);

/* Whether both of a node's headers have the pool's ring. */
bool keys_are_current(struct roster *roster, const struct labels *labels);

/*
 * Gives the label of a returning node the pool's ring, for the caller to write. If the node has a
 * later one, that becomes the pool's first. Needs the paths lock, and not the commit lock.
 */
int keys_reconcile(struct pool *pool, struct label *returning);
