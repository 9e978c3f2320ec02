/*
 * The table of extended attributes. They can also be read in a snapshot, and a change keeps what
 * snapshots see. Each function needs the catalog's lock.
 */
#pragma once

#include <linux/limits.h>

#include "backend/catalog/catalog.h"

extern const char XATTR_SCHEMA[];

/* These two are like getxattr() and listxattr(): with a size of 0, they only give the length. */
int xattr_get(struct catalog *catalog, uint64_t inode, const char *name, void *out, size_t size);
int xattr_list(struct catalog *catalog, uint64_t inode, bool trusted, char *out, size_t size);

int xattr_set(struct catalog *catalog, uint64_t inode, const char *name, const void *value,
              size_t length);

/* -ENODATA if there is none. */
int xattr_remove(struct catalog *catalog, uint64_t inode, const char *name);

/* Removes the inode's attributes until `*budget` pages' worth are gone. 1 if there may be more. */
int xattr_remove_some(struct catalog *catalog, uint64_t inode, size_t *budget);

/* 1 if the inode's differ between a snapshot and a later one or PRESENT, and 0 if not. */
int xattrs_changed(struct catalog *catalog, uint64_t inode, uint32_t from, uint32_t to);

/*
 * For a rollback: moves `*budget` pages' worth of the rows that died after a snapshot from history
 * to the live table. 1 if there may be more.
 */
int xattrs_restore(struct catalog *catalog, uint32_t number, size_t *budget);
