/*
 * The table of snapshots, and the numbers by which history is kept.
 *
 * Snapshots are numbered from 1, and no number is used twice. The live tables hold the present
 * only. Before a row that a snapshot sees is changed, it is copied to a table of history, with the
 * span of numbers in which it held: snapshot s sees it if `born <= s < died`. What has no such row
 * in history is as it is now.
 *
 *     snapshots      1     2     3     4
 *     one inode    |---- A ---|--- B ----|-- live      A: born 1, died 3.  B: born 3, died 5
 *
 * A span may take in the numbers of deleted snapshots, rightly or not, since nothing asks for
 * those.
 *
 * A function needs the catalog's lock unless it is inline.
 */
#pragma once

#include <limits.h>
#include <time.h>

#include "backend/catalog/catalog.h"

/* The id of a file in a snapshot has the snapshot's number above that of its inode. */
#define INODE_BITS 40
#define LAST_INODE ((UINT64_C(1) << INODE_BITS) - 1)
#define LAST_SNAPSHOT ((UINT32_C(1) << (64 - INODE_BITS)) - 2)

/* Stands for the live tree where snapshots are put in order. None has this number. */
#define PRESENT (LAST_SNAPSHOT + 1)

static inline uint64_t id_in_snapshot(uint32_t number, uint64_t inode)
{
    return (uint64_t)number << INODE_BITS | inode;
}

/* 0 for a live file. */
static inline uint32_t id_snapshot(uint64_t id)
{
    return id >> INODE_BITS;
}

static inline uint64_t id_inode(uint64_t id)
{
    return id & LAST_INODE;
}

/* Whether the pool has ever had a snapshot, and so has the tables of history. */
static inline bool history_is_kept(const struct catalog *catalog)
{
    return catalog_peek(catalog, COUNTER_WRITE_FEATURES) & WRITE_FEATURE_SNAPSHOTS;
}

/* The number of the newest snapshot that has not been deleted, or 0. */
static inline uint32_t snapshot_newest(const struct catalog *catalog)
{
    return catalog_peek(catalog, COUNTER_NEWEST_SNAPSHOT);
}

/* The number that the next snapshot will get: the first that can see what is made now. */
static inline uint32_t snapshot_next_number(const struct catalog *catalog)
{
    return catalog_peek(catalog, COUNTER_LAST_SNAPSHOT) + 1;
}

/* The live tables are then on their way back to the newest snapshot, and nothing else may change.
 */
static inline bool rollback_is_under_way(const struct catalog *catalog)
{
    return catalog_peek(catalog, COUNTER_READ_FEATURES) & READ_FEATURE_ROLLBACK;
}

struct snapshot {
    uint32_t number;
    bool automatic; /* the user did not name it */
    struct timespec time;
    uint64_t last_inode, last_cookie; /* what has a higher one was made later */
    char name[NAME_MAX + 1];
};

/* The rows that no snapshot between two others sees: `previous < born` and `died <= next`. */
struct gap {
    uint32_t previous; /* or 0 */
    uint32_t next;     /* or PRESENT */
};

extern const char SNAPSHOT_SCHEMA[];

/* These pass over deleted snapshots, and fail with -ENOENT if there is no other. */
int snapshot_get(struct catalog *catalog, uint32_t number, struct snapshot *out);
int snapshot_get_named(struct catalog *catalog, const char *name, struct snapshot *out);

/* The number of the first snapshot after `number` or PRESENT, and of the last before it or 0. */
int snapshot_after(struct catalog *catalog, uint32_t number);
int snapshot_before(struct catalog *catalog, uint32_t number);

/* The number of the first snapshot since an inode or an entry was made, or PRESENT. */
int snapshot_first_with_inode(struct catalog *catalog, uint64_t inode);
int snapshot_first_with_cookie(struct catalog *catalog, uint64_t cookie);

/* Between those two. */
int snapshot_gap(struct catalog *catalog, uint32_t number, struct gap *out);

int snapshot_count_after(struct catalog *catalog, uint32_t number);

/* Takes the name, `automatic` and the time, and fills in the rest. The tables must exist. */
int snapshot_insert(struct catalog *catalog, struct snapshot *snapshot);

/* Leaves a grave in its place. -ENOENT if there is none. */
int snapshot_bury(struct catalog *catalog, uint32_t number);

/* Makes a snapshot the newest. Later ones count as deleted, and have yet to be removed. */
int snapshot_make_newest(struct catalog *catalog, uint32_t number);

/* Removes some of those later ones, with no graves. 1 if there may be more. */
int snapshots_remove_later(struct catalog *catalog, size_t *budget);

/* A deleted snapshot whose history is still to be dropped, and how far that has got. */
struct grave {
    uint32_t number;
    uint64_t history_cursor, extent_cursor;
};

/* -ENOENT if there is none. */
int grave_first(struct catalog *catalog, struct grave *out);
int grave_update(struct catalog *catalog, const struct grave *grave);
int grave_remove(struct catalog *catalog, const struct grave *grave);
