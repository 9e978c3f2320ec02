/* The requests that open, read and write files. */
#pragma once

#include "fs/fuse/libfuse.h"

void on_open(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file);
void on_read(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
             struct fuse_file_info *file);
void on_write(fuse_req_t request, fuse_ino_t id, const char *bytes, size_t size, off_t offset,
              struct fuse_file_info *file);
