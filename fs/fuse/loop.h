/* The threads that take requests from the kernel. */
#pragma once

#include <stdbool.h>

#include "fs/fuse/libfuse.h"

struct loop;

int loop_start(struct fuse_session *session, struct loop **out);

/* A descriptor that becomes readable once the filesystem has been unmounted. */
int loop_end_signal(const struct loop *loop);

/* False as soon as the kernel has let go of the filesystem, even if no worker has noticed. */
bool device_is_connected(int device);

/* Waits until the requests that workers have taken so far are served. Not for a worker. */
void loop_await_requests(struct loop *loop);

/* Waits for the requests under way, and frees the loop. */
void loop_stop(struct loop *loop);
