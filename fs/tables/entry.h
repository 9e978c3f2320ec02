/*
 * Directory entries. Each has a *cookie* that is never reused, and a directory is listed in the
 * order of its cookies: so a listing survives any change, and follows the order in which the files
 * were written. Each function needs the catalog's lock.
 */
#pragma once

#include <limits.h>

#include "backend/catalog/catalog.h"
#include "base/table.h"

/* Cookies below this one stand for "." and "..". */
#define FIRST_COOKIE 3

struct entry {
    uint64_t parent, cookie, inode;
    char name[NAME_MAX + 1];
};

extern const char ENTRY_SCHEMA[];

/* -ENOENT if there is none, and -ENAMETOOLONG if there cannot be. */
int entry_find(struct catalog *catalog, uint64_t parent, const char *name, struct entry *out);

/* The directory's first entry after a cookie. */
int entry_next(struct catalog *catalog, uint64_t parent, uint64_t cookie, struct entry *out);

/*
 * Looks at the next batch of all entries, from a zeroed cursor on, and visits those that name one
 * of `inodes`. 1 if there may be more.
 */
int entries_scan(struct catalog *catalog, struct entry *cursor, const struct table *inodes,
                 int (*visit)(void *context, const struct entry *entry), void *context);

/*
 * Looks for a name of `inode` in the next batch of a directory's entries, after the cursor's
 * cookie. 0 if the cursor is now at one, 1 if it has to go on, and -ENOENT at the end.
 */
int entry_of_inode(struct catalog *catalog, uint64_t inode, struct entry *cursor);

int entry_add(struct catalog *catalog, uint64_t parent, const char *name, uint64_t inode);
int entry_remove(struct catalog *catalog, const struct entry *entry);
int entry_rename(struct catalog *catalog, const struct entry *entry, const char *name);
int entry_repoint(struct catalog *catalog, const struct entry *entry, uint64_t inode);
