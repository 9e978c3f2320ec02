/*
 * The rules for snapshots and their history. Unlike the audit, these look rows up, so their time
 * grows with the history and not with the pool.
 */
#pragma once

#include "backend/catalog/catalog.h"
#include "fs/check/findings.h"

/*
 * Finds and corrects. The indexes must be sound, and the totals of the stripes may be wrong
 * afterwards. Takes the lock.
 */
int history_enforce(struct catalog *catalog, struct findings *findings);
