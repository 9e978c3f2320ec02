/*
 * Which code a file is written in. A file takes its code when it is made, from the nearest
 * directory above it that has one. The root's is the pool's default.
 */
#pragma once

#include "fs/data/rewrite.h"

/* An extended attribute that is never listed, by which any user can read the name of a code. */
#define POLICY_XATTR "system.mendfs.code"

int policy_get(struct fs *fs, uint64_t id, const struct codec **out);

/* As fs_getxattr(), for that one. */
int policy_get_xattr(struct fs *fs, uint64_t id, void *out, size_t size);

/* `name` is as for code_choose(). -EINVAL means a bad one. */
int policy_set(struct fs *fs, uint64_t id, const char *name, struct error *error);

/*
 * Converts a file to its own code, or each file below a directory to that of its directory. For the
 * root, what snapshots have in a code that nothing asks for goes to the default one.
 */
int policy_rewrite(struct fs *fs, uint64_t id, const struct progress *progress,
                   struct rewrite_report *report);

/*
 * Finds the widest code that any stripe has or any inode asks for, and gives the catalog as many
 * copies as the most tolerant of them calls for. It looks at every inode.
 */
int policy_review(struct fs *fs, const struct codec **widest);
