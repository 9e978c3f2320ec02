/*
 * Whether the catalog's B-trees are sound. SQLite's integrity check looks each row up in each
 * index, which is a seek for each in a large catalog. This has it check the pages only. It then
 * reads each table and index once, and compares the sums of their rows' hashes.
 */
#pragma once

#include "backend/catalog/catalog.h"

/*
 * Rebuilds, in memory, each index that is wrong, and counts the faults in `*found`. -EUCLEAN if
 * that does not mend them all. Takes the lock.
 */
int indexes_enforce(struct catalog *catalog, uint64_t *found);
