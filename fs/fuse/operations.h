/* The kernel's requests, as calls of fs.h. */
#pragma once

#include "fs/fs.h"
#include "fs/fuse/direct.h"
#include "fs/fuse/durability.h"
#include "fs/fuse/mapped.h"
#include "fs/fuse/refresh.h"
#include "fs/fuse/trail.h"
#include "fs/fuse/writeback.h"

/* A session's user data. */
struct served {
    struct fs *fs;
    struct durability durability;
    bool answers_opens; /* it began with strictatime, which a remount may bring back */
    struct direct *direct;
    struct trail *trail;
    struct inside inside;
    struct snapdir snapdir;
    struct refresh *refresh;
    struct mapped mapped;
    struct writeback writeback;
};

extern const struct fuse_lowlevel_ops OPERATIONS;
