/*
 * The filesystem, by inode number. Any number of threads may call it. A change is one
 * transaction unless it says otherwise, and is durable after the next fs_sync(). Permissions are
 * the kernel's to check.
 *
 * An inode is *held* once by each call that is marked so, until fs_forget(). An inode that has lost
 * its last name stays usable while it is held, and is deleted in the background after that.
 */
#pragma once

#include <sys/statvfs.h>
#include <sys/types.h>

#include "backend/pool/pool.h"
#include "backend/repair/repairer.h"
#include "fs/tables/inode.h"

struct fs;

enum atime {
    ATIME_RELATIVE, /* when it is no later than the last change, or a day old */
    ATIME_NEVER,
    ATIME_ALWAYS,
};

struct fs_options {
    struct pool_options pool;
    struct repairer_options repair;
    enum atime atime;
};

/* As pool_create(), with an empty root directory that belongs to the caller. Commits. */
int fs_create(const struct pool_spec *spec, const struct fs_options *options, struct fs **out,
              char reason[256], struct error *error);
int fs_open(const char *const *paths, size_t count, const struct fs_options *options,
            struct fs **out, struct error *error);

/* Starts the background work: commits, the watch over the nodes, repair, cleaning, defragmenting.
 */
int fs_start(struct fs *fs);

/* As pool_close() and pool_abandon(). */
int fs_close(struct fs *fs);
void fs_abandon(struct fs *fs);

struct pool *fs_pool(struct fs *fs);
struct repairer *fs_repairer(struct fs *fs);
struct packer *fs_packer(struct fs *fs);
struct cleaner *fs_cleaner(struct fs *fs);
struct defragger *fs_defragger(struct fs *fs);

enum atime fs_atime(const struct fs *fs);
void fs_set_atime(struct fs *fs, enum atime atime);

/* With `thorough`, it also finishes deletions, and frees their space. */
int fs_sync(struct fs *fs, bool thorough);
void fs_statfs(struct fs *fs, struct statvfs *out);

/* Names: names.c and rename.c. */

struct creation {
    uint32_t mode, umask, uid, gid;
    uint64_t device;
    const char *target; /* of a symbolic link */
};

/*
 * These three hold the inode. "." finds any inode by its number. With a NULL name, fs_make() makes
 * a regular file that has none, and fs_link() can give it one while it is held.
 */
int fs_lookup(struct fs *fs, uint64_t parent, const char *name, struct inode *out);
int fs_make(struct fs *fs, uint64_t parent, const char *name, const struct creation *creation,
            struct inode *out);
int fs_link(struct fs *fs, uint64_t id, uint64_t parent, const char *name, struct inode *out);
void fs_forget(struct fs *fs, uint64_t id, uint64_t count);

/* Appends the inodes that are held. */
int fs_list_held(struct fs *fs, number_list *out);

int fs_unlink(struct fs *fs, uint64_t parent, const char *name, bool directory);
int fs_rename(struct fs *fs, uint64_t parent, const char *name, uint64_t new_parent,
              const char *new_name, unsigned flags);

/* RENAME_WHITEOUT: a device 0:0 that belongs to `uid` and `gid` takes over the old name. */
int fs_rename_over_whiteout(struct fs *fs, uint64_t parent, const char *name, uint64_t new_parent,
                            const char *new_name, unsigned flags, uint32_t uid, uint32_t gid);
int fs_readlink(struct fs *fs, uint64_t id, char out[PATH_MAX]);

/* `visit` returns false if it has no room for the entry, and must not call back into the fs. */
struct listing {
    bool (*visit)(void *context, const char *name, uint64_t cookie, const struct inode *inode);
    void *context;
    bool hold; /* each inode that `visit` takes, but for "." and ".." */
};

/* Lists the entries after `cookie`, or all of them from 0. */
int fs_readdir(struct fs *fs, uint64_t id, uint64_t cookie, const struct listing *listing);

/* Attributes: attributes.c. */

enum attribute {
    SET_MODE = 1,
    SET_UID = 2,
    SET_GID = 4,
    SET_SIZE = 8,
    SET_ATIME = 16, /* either time may be UTIME_NOW */
    SET_MTIME = 32,
    SET_UNPRIVILEGED = 64, /* clears setuid, and setgid if the group may execute the file */
    SET_OUTSIDER = 128,    /* clears setgid */
};

int fs_getattr(struct fs *fs, uint64_t id, struct inode *out);

/* Takes the chosen fields of `inode`, and fills in all the others. */
int fs_setattr(struct fs *fs, uint64_t id, unsigned which, struct inode *inode);

/* Gives a file or directory these of the INODE_PROTECTIONS: see protection.h. */
int fs_protect(struct fs *fs, uint64_t id, uint32_t protections);

/* Beside XATTR_CREATE and XATTR_REPLACE: the caller is neither in the file's group nor root. */
#define XATTR_OUTSIDER 0x100

int fs_setxattr(struct fs *fs, uint64_t id, const char *name, const void *value, size_t length,
                unsigned flags);
int fs_getxattr(struct fs *fs, uint64_t id, const char *name, void *out, size_t size);
int fs_listxattr(struct fs *fs, uint64_t id, bool trusted, char *out, size_t size);
int fs_removexattr(struct fs *fs, uint64_t id, const char *name);

/* Contents: read.c and write.c. */

enum access_flags {
    READ_NO_ATIME = 1,
    WRITE_UNPRIVILEGED = 2, /* as SET_UNPRIVILEGED */
    WRITE_APPENDS = 4,      /* an append-only file takes it, if it starts at the very end */
};

/* Short only at the end of the file. Each 4096 extents' worth is as of one moment. */
ssize_t fs_read(struct fs *fs, uint64_t id, uint64_t offset, size_t length, void *out,
                unsigned flags);

/*
 * Each stripe's worth is all or nothing, unless it lies over more than 4096 extents. Short if a
 * later part failed.
 */
ssize_t fs_write(struct fs *fs, uint64_t id, uint64_t offset, size_t length, const void *bytes,
                 unsigned flags);

/* SEEK_DATA or SEEK_HOLE. */
int64_t fs_seek(struct fs *fs, uint64_t id, uint64_t offset, int whence);

/* A hole is made from its start upwards, in a transaction for each batch of extents. */
int fs_fallocate(struct fs *fs, uint64_t id, int mode, uint64_t offset, uint64_t length);

/* Keeps holes, and shares the bytes if the files have the same policy. May be short. */
ssize_t fs_copy_range(struct fs *fs, uint64_t from, uint64_t from_offset, uint64_t to,
                      uint64_t to_offset, size_t length);

/* The first part of that: one transaction's worth or, between policies, one write's. */
ssize_t fs_copy_part(struct fs *fs, uint64_t from, uint64_t from_offset, uint64_t to,
                     uint64_t to_offset, size_t length);
