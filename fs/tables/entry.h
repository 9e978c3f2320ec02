/*
 * Directory entries. Each has a *cookie* that is never reused, and a directory is listed in the
 * order of its cookies: so a listing survives any change, and follows the order in which the files
 * were written. Those that find one entry also work in a snapshot, and a change keeps what
 * snapshots see. Each function needs the catalog's lock.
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
 * The same, in bounded time. A snapshot may have to pass over any number of entries that were gone
 * by then, so this gives 1 if it has only got to the cookie in `out`, and has to go on from there.
 */
int entry_advance(struct catalog *catalog, uint64_t parent, uint64_t cookie, struct entry *out);

/* The one with this very cookie. */
int entry_get(struct catalog *catalog, uint64_t parent, uint64_t cookie, struct entry *out);

/*
 * Looks at the next batch of the live entries after the cursor, up to those of `last_parent`, and
 * visits those that name one of `inodes`. 1 if there may be more.
 */
int entries_scan(struct catalog *catalog, struct entry *cursor, uint64_t last_parent,
                 const struct table *inodes, int (*visit)(void *context, const struct entry *entry),
                 void *context);

/*
 * Looks for a name of `inode` in the next batch of a directory's entries, after the cursor's
 * cookie. 0 if the cursor is now at one, 1 if it has to go on, and -ENOENT at the end.
 */
int entry_of_inode(struct catalog *catalog, uint64_t inode, struct entry *cursor);

int entry_add(struct catalog *catalog, uint64_t parent, const char *name, uint64_t inode);
int entry_remove(struct catalog *catalog, const struct entry *entry);
int entry_rename(struct catalog *catalog, const struct entry *entry, const char *name);
int entry_repoint(struct catalog *catalog, const struct entry *entry, uint64_t inode);

struct entry_version {
    int64_t died, born;
    struct entry entry;
};

/* Moves on to the next row of history, by died, born, parent and cookie. -ENOENT at the end. */
int entry_next_version(struct catalog *catalog, struct entry_version *cursor);

/*
 * Moves on to the next name of the cursor's inode that a snapshot sees in history, or to the first
 * if `died` is 0. -ENOENT at the end.
 */
int entry_next_of_inode(struct catalog *catalog, uint32_t number, struct entry_version *cursor);

/* 1 if a snapshot has this live entry as it is, and 0 if not. */
int entry_is_seen_by(struct catalog *catalog, const struct entry *entry, uint32_t number);

/* The rest see the live table as it is, even during a rollback, and make no history. */

int entry_next_live(struct catalog *catalog, uint64_t parent, uint64_t cookie, struct entry *out);
int entry_discard(struct catalog *catalog, const struct entry *entry);

/* Moves a version from history to the live table, in place of any with its cookie or its name. */
int entry_restore(struct catalog *catalog, const struct entry_version *version);
