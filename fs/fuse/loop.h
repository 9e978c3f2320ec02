/* The threads that take requests from the kernel. */
#pragma once

#include "fs/fuse/libfuse.h"

struct loop;

int loop_start(struct fuse_session *session, struct loop **out);

/* A descriptor that becomes readable once the filesystem has been unmounted. */
int loop_end_signal(const struct loop *loop);

/* Waits for the requests under way, and frees the loop. */
void loop_stop(struct loop *loop);
