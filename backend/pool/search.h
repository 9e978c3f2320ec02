/*
 * Finding the back label of a node that has lost its front one, on a store that no longer ends
 * where the node does. Reads only. A probe's result changes only if a label is found.
 */
#pragma once

#include "backend/catalog/root.h"
#include "backend/node/probe.h"

/* Whether the store opened, and showed no label in the usual places. */
bool search_may_help(const struct probe_result *found);

/* Looks where a node of this size has its back label. Returns whether it was there. */
bool search_at_size(struct probe_result *found, uint64_t node_size, uint64_t patience);

/* The same, for the size of each member of a pool. */
bool search_by_root(struct probe_result *found, const struct root *root, uint64_t patience);
bool search_by_roster(struct probe_result *found, struct roster *roster);

/* Reads backwards from the end of the store, at most `most` bytes. */
bool search_backwards(struct probe_result *found, uint64_t most, uint64_t patience);
