/*
 * Which code a file is written in, and whether it is compressed. A file takes each when it is made,
 * from the nearest directory above it that says. The root's code is the pool's default.
 */
#pragma once

#include "fs/compression.h"
#include "fs/data/rewrite.h"

/* An extended attribute that is never listed, by which any user can read the name of a code. */
#define POLICY_XATTR "system.mendfs.code"

int policy_get(struct fs *fs, uint64_t id, struct policy *out);

/* As fs_getxattr(), for that one and for COMPRESSION_XATTR. */
int policy_get_xattr(struct fs *fs, uint64_t id, const char *name, void *out, size_t size);

/* Sets the code, and commits. `name` is as for code_choose(). -EINVAL means a bad one. */
int policy_set(struct fs *fs, uint64_t id, const char *name, struct error *error);

/* Sets a code that some inode has already. NULL has a directory follow the one above it. */
int policy_set_known(struct fs *fs, uint64_t id, const struct codec *codec);

/*
 * Converts a file to its own policy, or each file below a directory to that of its directory. For
 * the root, what snapshots have in a code that nothing asks for goes to the default one.
 */
int policy_rewrite(struct fs *fs, uint64_t id, const struct progress *progress,
                   struct rewrite_report *report);

/*
 * Finds the widest code that any stripe has or any inode asks for, and gives the catalog as many
 * copies as the most tolerant of them calls for. It looks at every inode.
 */
int policy_review(struct fs *fs, const struct codec **widest);
