/*
 * Which changes must be committed before they are answered. The kernel follows a synchronous write
 * through its cache with an FSYNC. For every other change it leaves that to the daemon.
 */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>

#include "fs/fuse/libfuse.h"

/* The mount options of these names, which a remount may change. */
struct durability {
    atomic_bool sync, dirsync;
};

/* Creating, linking, renaming and removing. */
bool durability_of_name(const struct durability *mount);

/* For a write's request, whose flags include those of pwritev2(). */
bool durability_of_write(const struct durability *mount, const struct fuse_file_info *file);

/* For fallocate() and copy_file_range(), whose requests do not say how the file was opened. */
bool durability_of_range(const struct durability *mount, pid_t caller, fuse_ino_t inode);
