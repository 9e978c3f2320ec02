/*
 * From inodes to their paths, in a snapshot or in the live tree.
 *
 * No index leads from a live inode to its names: one could not be made in constant time, and would
 * slow every pool. But an inode's `parent` says where to look, and a directory's entries mostly
 * rise in inode number, so a few probes find most names. Only the rest are scanned for: files with
 * several names, those that were moved, and those made by a release that left `parent` empty.
 *
 * Ids here have no snapshot's number. Each function takes the catalog's lock, for a moment at a
 * time.
 */
#pragma once

#include "fs/tables/entry.h"
#include "fs/tables/inode.h"
#include "fs/tables/snapshot.h"

/* All zero but for the first two is ready for use. */
struct paths {
    struct catalog *catalog;
    uint32_t number; /* or PRESENT */

    struct table directories; /* the entry of each that has been on a path */
    struct table sought;      /* how many more names each inode has */
    struct table hints;       /* the directories to look in first */
};

void paths_clear(struct paths *paths);

/* The id by which fs/tables/ knows an inode of this tree. */
static inline uint64_t paths_id(const struct paths *paths, uint64_t inode)
{
    return paths->number == PRESENT ? inode : id_in_snapshot(paths->number, inode);
}

/* The caller frees `*out`. -ENOENT if the entry's directory is not in the tree. */
int paths_of_entry(struct paths *paths, const struct entry *entry, char **out);

/* Is called with no lock held. A negative result ends the search, and is returned. */
struct name_visitor {
    int (*visit)(void *context, const struct entry *entry);
    void *context;
};

/* Visits the names of an inode of the tree. Some may be left until paths_finish_seeking(). */
int paths_seek(struct paths *paths, const struct inode *inode, const struct name_visitor *visitor);
int paths_finish_seeking(struct paths *paths, const struct name_visitor *visitor);
