/*
 * Deleting in small steps, so that a huge file holds up nothing else. An inode with no links, or
 * with INODE_TRIMMING, is *unfinished*, and stays so across a crash.
 */
#pragma once

#include "backend/pool/pool.h"
#include "fs/holds.h"
#include "fs/tables/inode.h"

/* Extents, inodes and pages of attributes in one transaction: a few milliseconds' work. */
#define STEP_BUDGET 512

/* For a step that is done over at each page that it misses, and so does less each time. */
static inline size_t step_budget(const struct catalog *catalog)
{
    return STEP_BUDGET >> MIN(1 + catalog_misses(catalog), 6);
}

/*
 * Within a transaction: removes a batch of the extents past the inode's size, and sets or clears
 * INODE_TRIMMING. The caller stores the inode.
 */
int deletion_trim(struct stripes *stripes, struct inode *inode);

/*
 * One transaction's worth of work on deleted snapshots, or else on the unfinished inodes after
 * `*cursor`, but for those that are held. 1 if there may be more.
 */
int deletion_step(struct pool *pool, const struct holds *holds, uint64_t *cursor);

/* Between steps: lets whoever waits for the catalog's lock have it. */
void deletion_give_way(void);
