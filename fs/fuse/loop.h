/* The threads that take requests from the kernel. */
#pragma once

#include "fs/fuse/libfuse.h"

struct loop;

int loop_start(struct fuse_session *session, struct loop **out);

/* Waits for the requests under way, and frees the loop. */
void loop_stop(struct loop *loop);
