/* Lets the daemon use its own mount as a program would, for what the kernel cannot be told. */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

#include "fs/fuse/libfuse.h"

struct inside {
    struct fuse_session *session;
    const char *mountpoint;
    dev_t device;
};

/* An O_PATH descriptor of the top directory, or -1 if there is no way in. */
int inside_open(const struct inside *inside);

/*
 * Calls `visit` in a thread of its own and waits for it, or returns false. That thread has no
 * descriptor but `root`, so it cannot call fs.h or libfuse. Not for a worker.
 */
bool inside_visit(int root, void (*visit)(int root, void *context), void *context);
