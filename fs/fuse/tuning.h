/* What is asked of the kernel. */
#pragma once

#include <stdbool.h>

#include "fs/fuse/libfuse.h"

/* How many direct, read-ahead and writeback requests the kernel keeps in flight. */
#define MOST_BACKGROUND 256

/* For the init request. With `strict_atime`, the kernel asks for a link's target each time. */
void tune_connection(struct fuse_conn_info *connection, bool strict_atime);

/* Whether the kernel checks who may change the flags of chattr(1), as Linux 5.13 began to. */
bool kernel_guards_flags(void);

/* Whether a file that goes around the kernel's cache can still be mapped: from Linux 6.6 on. */
bool kernel_maps_uncached_files(void);

/*
 * For a session that has just been mounted. The kernel asks for security.capability before every
 * write, which doubles the requests, unless the daemon takes over clearing the setuid and setgid
 * bits (FUSE_HANDLE_KILLPRIV_V2). libfuse can neither offer that before 3.17 nor pass on the flags
 * that go with it, so this looks at the messages on their way.
 */
void tune_session(struct fuse_session *session);

/* Whether the request that this thread is serving is to clear those bits. */
bool request_drops_privileges(void);

/*
 * libfuse knows these two requests only from 3.17 and 3.18 on. Each has the form of an older one,
 * and is passed to libfuse as that. So they work with every version, and in one way.
 */
enum disguise {
    DISGUISED_TMPFILE = 51, /* as FUSE_CREATE, with a name that means nothing */
    DISGUISED_STATX = 52,   /* as FUSE_GETATTR */
};

bool request_is(enum disguise opcode);
