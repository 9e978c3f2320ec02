/* What is asked of the kernel. */
#pragma once

#include <stdbool.h>

#include "fs/fuse/libfuse.h"

/* How many direct, read-ahead and writeback requests the kernel keeps in flight. */
#define MOST_BACKGROUND 256

/* For the init request. */
void tune_connection(struct fuse_conn_info *connection);

/*
 * For a session that has just been mounted. The kernel asks for security.capability before every
 * write, which doubles the requests, unless the daemon takes over clearing the setuid and setgid
 * bits (FUSE_HANDLE_KILLPRIV_V2). libfuse can neither offer that before 3.17 nor pass on the flags
 * that go with it, so this looks at the messages on their way.
 */
void tune_session(struct fuse_session *session);

/* Whether the request that this thread is serving is to clear those bits. */
bool request_drops_privileges(void);
