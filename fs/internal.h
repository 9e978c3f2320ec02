/* What the files that implement fs.h share. */
#pragma once

#include "base/lock.h"
#include "fs/compression.h"
#include "fs/data/ahead.h"
#include "fs/data/cleaner.h"
#include "fs/data/defragger.h"
#include "fs/fs.h"
#include "fs/holds.h"
#include "fs/tables/history.h"

struct fs {
    struct pool *pool;
    struct catalog *catalog;
    struct stripes *stripes;
    struct repairer *repairer;
    struct packer *packer;
    struct cleaner *cleaner;
    struct defragger *defragger;
    struct ahead ahead;
    struct holds holds;
    _Atomic enum atime atime;
    struct lock policy_lock; /* from adding a code until something uses it */
    struct lock rollback_lock;
    atomic_int snapshots;
    _Atomic int64_t last_saving; /* see compression_saving() */
};

/* A rollback has begun since the change was admitted. */
#define OVERTAKEN (-EINPROGRESS)

/* Admits a change, and makes it as CATALOG_CHANGE() does: `step` may run more than once. */
#define FS_CHANGE(fs, intent, step)                                                                \
    ({                                                                                             \
        int made_;                                                                                 \
        do                                                                                         \
            made_ = change_admit(fs, intent)                                                       \
                        ?: POOL_CHANGE((fs)->pool, intent,                                         \
                                       rollback_is_under_way((fs)->catalog) ? OVERTAKEN : (step)); \
        while (made_ == OVERTAKEN);                                                                \
        made_;                                                                                     \
    })

/* The same for a step that starts with file_get(). A trimming that is in its way is finished. */
#define FILE_CHANGE(fs, intent, id, step)                              \
    ({                                                                 \
        int changed_;                                                  \
        while ((changed_ = FS_CHANGE(fs, intent, step)) == -EAGAIN &&  \
               (changed_ = file_finish_trimming(fs, intent, id)) == 0) \
            ;                                                          \
        changed_;                                                      \
    })

/* fs.c */
int change_admit(struct fs *fs, enum intent intent);

/*
 * With the lock held: a regular file to change. -EAGAIN while it is trimmed or rolled back, and
 * -EPERM if it is immutable.
 */
int file_get(struct fs *fs, uint64_t id, struct inode *out);

/* Deletes the extents that lie past a file's size, in as many transactions as that takes. */
int file_finish_trimming(struct fs *fs, enum intent intent, uint64_t id);

bool atime_is_due(const struct fs *fs, const struct inode *inode);

/* With no lock held. A failure is no reason to fail the read. */
void atime_update(struct fs *fs, uint64_t id);

/* names.c. These need a transaction. */

/* Fails unless the inode is a directory that has not been removed. */
int directory_get(struct fs *fs, uint64_t id, struct inode *out);

/* Stores a directory whose entries have changed. */
int directory_update(struct fs *fs, struct inode *directory, struct timespec now);

/* Makes an inode and, unless `name` is NULL, its entry. The name must be vacant. */
int inode_make(struct fs *fs, struct inode *parent, const char *name,
               const struct creation *creation, struct inode *inode);

/* Takes a name's link from an inode. Fails for a directory that is not empty. */
int link_drop(struct fs *fs, struct inode *inode, struct inode *parent, struct timespec now);

/* 0 if the name could be given to a new entry. */
int name_check(const char *name);

/* attributes.c. Sets a new inode's mode from its parent's default ACL, or else the umask. */
int permissions_inherit(struct fs *fs, const struct inode *parent, struct inode *inode,
                        uint32_t umask);

/* data/read.c. As fs_seek(), but takes the file to end at `limit` if it is longer. */
int64_t file_seek(struct fs *fs, uint64_t id, uint64_t offset, int whence, uint64_t limit);

/* data/write.c. The code that a file is written in. */
const struct codec *file_codec(struct fs *fs, const struct inode *inode);

/* policy.c. With the lock held: gives a file the `code` and `compression` of a directory. */
int policy_resolve(struct fs *fs, const struct inode *directory, struct inode *file);

/* snapshot/snapshot.c. Comes before any use of a pool that has been opened. */
int snapshots_open(struct fs *fs);
