/*
 * What a program changes through mmap() stays with the kernel for up to half a minute. A request
 * whose answer depends on such pages has to collect them first, which also takes them out of the
 * kernel's cache.
 *
 * Collecting waits for reads and writes that other workers serve. So the caller holds no lock, is
 * not serving a read, a write or a truncation, and only a few may collect at once.
 */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>

#include "fs/fuse/libfuse.h"

struct mapped {
    struct fuse_session *session;
    atomic_uint collecting;
};

/* A length of 0 reaches to the end. False if it cannot be done now. */
bool mapped_collect(struct mapped *mapped, fuse_ino_t inode, off_t offset, off_t length);

/* Has the kernel look a name up again. Only after the reply, which unlocks its directory. */
void mapped_forget_name(struct mapped *mapped, fuse_ino_t parent, const char *name);

/* Before the workers stop: waits for those that are collecting, and lets no more begin. */
void mapped_stop(struct mapped *mapped);
