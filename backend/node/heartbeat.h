/*
 * Keeping two hosts from writing one pool, where no lock can.
 *
 *   1. The writer replaces the beat in each node's label several times in a *lease*, and only after
 *      reading back its own last one. It writes to a node only within a lease of such a read.
 *   2. Whoever finds a beat that is held watches it for two leases. If it stays the same, its
 *      writer has stopped, or has at least stopped writing.
 *   3. A writer that finds another's beat, or after a lapse the root of a later mount, has lost the
 *      pool. It lets go of every node for good.
 *   4. Another host needs only a majority of the nodes. So the writer also needs leases on half of
 *      them, or on all that it has online, before it writes to any.
 *
 * Each node has its own thread and its own lease, so one that hangs costs the others nothing.
 * The clocks of two hosts are never compared.
 */
#pragma once

#include "backend/node/roster.h"

/* For a pool that is to be written. It stays idle until it is claimed or meets a shared store. */
struct heartbeat *heartbeat_new(struct roster *roster);

/* Marks the nodes as free for the next host. Accepts NULL, as do the next three. */
void heartbeat_free(struct heartbeat *heartbeat);

/* Comes before each write. From then on, the store's `writable_until` follows its lease. */
void heartbeat_guard(struct heartbeat *heartbeat, unsigned index, struct store *store);

bool heartbeat_is_lost(const struct heartbeat *heartbeat);

/*
 * Rule 2, for labels that were read before `since`: -EBUSY if the store has another writer. Reads
 * the labels again if it has to wait. Waits for several stores with one `since` overlap.
 */
int heartbeat_await_silence(const struct heartbeat *own, struct store *store, struct labels *labels,
                            uint64_t since, uint64_t patience, struct error *error);

/*
 * Comes before a mount's first write. With `always`, it beats even if no node is shared. -EBUSY if
 * another host has claimed the pool since the nodes were found silent.
 */
int heartbeat_claim(struct heartbeat *heartbeat, uint32_t epoch, bool always, struct error *error);

/* When a beat that was first read before `since` has been watched long enough. */
uint64_t heartbeat_silent_at(const struct heartbeat *own, const struct beat *beat, uint64_t since);

bool beat_is_from_here(const struct beat *beat);
