/*
 * The inode table, and symbolic links' targets. An id may be that of a file in a snapshot, and a
 * change keeps what snapshots see: history.h has the rules. Each function needs the catalog's lock.
 */
#pragma once

#include <limits.h>
#include <sys/stat.h>

#include "backend/catalog/catalog.h"

#define ROOT_INODE 1
#define MAX_FILE_BYTES ((uint64_t)INT64_MAX)

enum inode_flags {
    INODE_TRIMMING = 1, /* a truncation has not yet removed all the extents past the size */
    INODE_XATTRS = 2,   /* it may have some */
    INODE_IMMUTABLE = 4,
    INODE_APPEND_ONLY = 8,
    INODE_PROTECTIONS = INODE_IMMUTABLE | INODE_APPEND_ONLY,
};

/* The `compression` of a directory that has none, whatever its parent has. */
#define INODE_UNCOMPRESSED 255

struct inode {
    uint64_t id; /* never reused once committed */
    uint32_t generation;
    uint32_t mode, uid, gid;
    uint32_t links;
    uint32_t flags;
    uint32_t code;        /* 1 + the codec's id. A directory with 0 follows its parent */
    uint32_t compression; /* a level. With 0, a directory follows its parent and a file has none */
    uint64_t size;
    uint64_t mapped; /* the bytes that its extents cover */
    uint64_t parent; /* of another file, only a hint of where to look for its name */
    uint64_t device; /* of a device node */
    struct timespec atime, mtime, ctime;
    struct timespec birth; /* 0 if it was not recorded. A device node keeps only the seconds */
};

extern const char INODE_SCHEMA[];

struct timespec inode_now(void);

static inline void inode_drop_privileges(struct inode *inode)
{
    if (!S_ISDIR(inode->mode))
        inode->mode &= ~(S_ISUID | (inode->mode & S_IXGRP ? S_ISGID : 0));
}

/* -ENOENT if there is none. */
int inode_get(struct catalog *catalog, uint64_t id, struct inode *out);

/* The same, for one that is about to change. Fails as id_check_writable() does. */
int inode_get_writable(struct catalog *catalog, uint64_t id, struct inode *out);

/* Gives the inode an id, unless it has one. */
int inode_insert(struct catalog *catalog, struct inode *inode);
int inode_update(struct catalog *catalog, const struct inode *inode);

/*
 * Comes before the update that gives a link to an inode that had none. The snapshots since it was
 * made did not see it, and must not from then on.
 */
int inode_keep_namelessness(struct catalog *catalog, const struct inode *inode);

/* Makes no history, so the snapshots that see the live row show the new time too. */
int inode_set_atime(struct catalog *catalog, uint64_t id, struct timespec time);

/* Its extents and extended attributes must be gone. */
int inode_delete(struct catalog *catalog, const struct inode *inode);

/* The first inode after `*id` that has no links or is being trimmed. -ENOENT if there is none. */
int inode_next_unfinished(struct catalog *catalog, uint64_t *id);

/*
 * Looks at a batch of the inodes after `*id`, and sets a bit for the id of each code that they ask
 * for. 1 if there may be more.
 */
int inodes_collect_codes(struct catalog *catalog, uint64_t *id, uint64_t *codes);

int inode_set_target(struct catalog *catalog, uint64_t id, const char *target);
int inode_get_target(struct catalog *catalog, uint64_t id, char out[PATH_MAX]);

struct inode_version {
    int64_t died, born;
    uint64_t id;
};

/* Moves on to the next row of history, in the order of these fields. -ENOENT at the end. */
int inode_next_version(struct catalog *catalog, struct inode_version *cursor);

/* The rest are for a rollback, and make no history. */

/* The first live inode after `*id`. -ENOENT if there is none. */
int inode_next(struct catalog *catalog, uint64_t *id);

/* Takes all its links, so that it will be deleted. */
int inode_disown(struct catalog *catalog, uint64_t id);

/* Moves a version from history to the live table. */
int inode_restore(struct catalog *catalog, const struct inode_version *version);
