/*
 * What `chattr +i` and `+a` forbid. Linux leaves that to a FUSE daemon, so each change asks here.
 * They bind root too, but not a rollback, nor anything that only moves a file's bytes.
 */
#pragma once

#include <errno.h>

#include "fs/tables/inode.h"

/* Whether any inode has ever been protected. Needs no lock. */
static inline bool protections_exist(const struct catalog *catalog)
{
    return catalog_peek(catalog, COUNTER_WRITE_FEATURES) & WRITE_FEATURE_PROTECTIONS;
}

/* For bytes at the end of a file, and a new name in a directory. Each gives 0 or -EPERM. */
static inline int may_add_to(const struct inode *inode)
{
    return inode->flags & INODE_IMMUTABLE ? -EPERM : 0;
}

/* For any other change to an inode, to its names, or to the names in it. */
static inline int may_alter(const struct inode *inode)
{
    return inode->flags & INODE_PROTECTIONS ? -EPERM : 0;
}
