/* The table of extended attributes. Each function needs the catalog's lock. */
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
