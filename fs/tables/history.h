/*
 * The history of inodes, entries and extended attributes. snapshot.h has the scheme, and
 * fs/data/ has the history of extents. Each function needs the catalog's lock.
 */
#pragma once

#include "fs/tables/snapshot.h"

/*
 * The number of the newest snapshot that has a live inode, or 0 if none does. A row of the inode's
 * that this snapshot sees goes to history before it changes, with `died` one higher.
 *
 * It is the newest of all, unless the inode was made since, or had lost its last name by then. So a
 * file that is open but unlinked keeps no space for the snapshots that cannot reach it.
 */
int history_witness(struct catalog *catalog, uint64_t inode);
