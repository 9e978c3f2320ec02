/*
 * Whether a file's new bytes are compressed, and how hard: the half of its policy that is not its
 * code. Users write a level as none, zstd or zstd:LEVEL.
 */
#pragma once

#include "backend/stripe/frame_rows.h"
#include "fs/fs.h"

/* In place of a level: a directory follows the one above it. */
#define LEVEL_INHERITED UINT_MAX

/* An extended attribute that is never listed. Anyone can read it, and the owner can set it. */
#define COMPRESSION_XATTR "system.mendfs.compress"

struct level_name {
    char text[16];
};

struct level_name compression_name(unsigned level);

/* -EINVAL for anything but the name of a level. `error` may be NULL. */
int compression_parse(const char *name, unsigned *level, struct error *error);

/* The level that a file is written at. */
static inline unsigned file_compression(const struct inode *inode)
{
    return inode->compression <= MOST_LEVEL ? inode->compression : 0;
}

/* For a file or a directory. What is stored stays as it is. */
int compression_set(struct fs *fs, uint64_t id, unsigned level);

/* As fs_setxattr(), for that one. */
int compression_set_xattr(struct fs *fs, uint64_t id, const void *value, size_t length,
                          unsigned flags);

/*
 * How many more bytes files have than they are charged for. Past the deadline it gives the last
 * answer again, since status must get through whatever hangs.
 */
int64_t compression_saving(struct fs *fs, uint64_t deadline);
