/*
 * What the histories of inodes, entries and extended attributes have in common. snapshot.h has the
 * scheme. Each table's own module copies its rows here and back, and fs/data/ has the history of
 * extents. Each function needs the catalog's lock.
 *
 * A live row does not say when it was born. That is when its last version died or, if there is
 * none, at the first snapshot since its inode or cookie was given out.
 */
#pragma once

#include "fs/tables/snapshot.h"

extern const char HISTORY_SCHEMA[];

/*
 * The snapshot as of which an id is to be read, or 0 for the live tables. During a rollback, a live
 * file that is yet to be restored is read from the snapshot, so all of it takes effect at once.
 */
int id_as_of(struct catalog *catalog, uint64_t id);

/* How an id is to be read. Only `prefix` and `number` are set for the live tables, and are 0. */
struct view {
    uint32_t number;
    uint64_t prefix; /* of the ids that it leads to */
    uint64_t last_inode, last_cookie;
};

/* -ESTALE if its snapshot has been deleted. */
int view_of(struct catalog *catalog, uint64_t id, struct view *out);

/* -EROFS for a file in a snapshot, and -EAGAIN during a rollback. */
int id_check_writable(const struct catalog *catalog, uint64_t id);

/* False if a change to the inode or its rows surely makes no history. Needs no lock. */
static inline bool id_predates_snapshot(const struct catalog *catalog, uint64_t id)
{
    return id <= catalog_peek(catalog, COUNTER_SNAPSHOT_INODE);
}

/* When the inode's last version in history died, or 0 if it has none. */
int history_last_death(struct catalog *catalog, uint64_t inode);

/*
 * The number of the newest snapshot that has a live inode, or 0 if none does. A row of the inode's
 * that this snapshot sees goes to history before it changes, with `died` one higher.
 *
 * It is the newest of all, unless the inode was made since, or had lost its last name by then. So a
 * file that is open but unlinked keeps no space for the snapshots that cannot reach it.
 */
int history_witness(struct catalog *catalog, uint64_t inode);

/*
 * Drops up to `*budget` of the rows in a gap, and lowers that. The cursor starts at the number of
 * the first snapshot that is gone, or anywhere below it. 1 if there may be more.
 */
int history_forget(struct catalog *catalog, struct gap gap, uint64_t *cursor, size_t *budget);
