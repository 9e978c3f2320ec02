/* The kernel's requests, as calls of fs.h. */
#pragma once

#include "fs/fs.h"
#include "fs/fuse/mapped.h"
#include "fs/fuse/trail.h"

/* A session's user data. */
struct served {
    struct fs *fs;
    struct trail *trail;
    struct mapped mapped;
};

extern const struct fuse_lowlevel_ops OPERATIONS;
