#include "fs/fuse/durability.h"

#include "fs/fuse/caller.h"

bool durability_of_name(const struct durability *mount)
{
    return mount->sync || mount->dirsync;
}

/* A direct write that was not queued gets an FSYNC as well, which then finds nothing to do. */
bool durability_of_write(const struct durability *mount, const struct fuse_file_info *file)
{
    return !file->writepage && file->flags & O_DIRECT && (mount->sync || file->flags & O_DSYNC);
}

bool durability_of_range(const struct durability *mount, pid_t caller, fuse_ino_t inode)
{
    return mount->sync || caller_may_write_synchronously(caller, inode);
}
