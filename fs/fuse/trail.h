/*
 * Drops a long sequential write's pages from the kernel's cache, some way behind the writer. They
 * are clean, and rarely read again soon. Keeping them would push everything else out of the cache,
 * and make each write fill cold memory, which is slower than the disks.
 */
#pragma once

#include <stdint.h>

#include "fs/fuse/libfuse.h"

struct trail;

/* NULL if memory or threads are short. The other functions then do nothing. */
struct trail *trail_start(struct fuse_session *session);

void trail_note_write(struct trail *trail, fuse_ino_t inode, uint64_t offset, uint64_t length);

/* The kernel may need requests served before it can drop a page, so stop this before the loop. */
void trail_stop(struct trail *trail);
void trail_free(struct trail *trail);
