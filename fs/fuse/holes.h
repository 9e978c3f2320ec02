/*
 * SEEK_DATA and SEEK_HOLE, in whole blocks. The pool knows its holes to the byte, but programs use
 * the answers for direct I/O, and some abort on one that is not aligned.
 */
#pragma once

#include "fs/fs.h"
#include "fs/fuse/mapped.h"

/* Collects mapped pages, so mapped.h's rules apply. */
int64_t holes_seek(struct fs *fs, struct mapped *mapped, fuse_ino_t id, uint64_t offset,
                   int whence);
