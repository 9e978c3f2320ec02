/* The kernel's requests, as calls of fs.h. A session's user data is its `struct fs`. */
#pragma once

#include "fs/fuse/libfuse.h"

extern const struct fuse_lowlevel_ops OPERATIONS;
