/* The ioctls of chattr(1) and lsattr(1), which are the only ones that a pool has. */
#pragma once

#include "fs/fuse/libfuse.h"

void on_ioctl(fuse_req_t request, fuse_ino_t id, unsigned command, void *argument,
              struct fuse_file_info *file, unsigned flags, const void *in, size_t in_bytes,
              size_t out_bytes);
