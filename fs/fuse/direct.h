/*
 * Keeps the kernel's cache true under direct writes.
 *
 * The kernel drops a range from its cache when a queued direct write is submitted, but not again
 * when it completes. A read that overtakes the write would leave the old bytes there for good. So
 * if a file has ever been read into the cache, the range is dropped before the write is answered.
 * Dropping waits for reads, which need workers, so a thread of its own does it and answers.
 */
#pragma once

#include <stdint.h>

#include "fs/fuse/libfuse.h"

struct direct;

/* NULL if memory or threads are short. */
struct direct *direct_start(struct fuse_session *session);

/* Comes before the bytes are looked up. */
void direct_note_cached_read(struct direct *direct, fuse_ino_t inode);

/* Answers a direct write that has stored `length` bytes, now or soon. */
void direct_reply(struct direct *direct, fuse_req_t request, fuse_ino_t inode, off_t offset,
                  size_t length);

/* Before the workers stop: answers the writes that are waiting, and holds back no more. */
void direct_stop(struct direct *direct);

/* Accepts NULL. */
void direct_free(struct direct *direct);
