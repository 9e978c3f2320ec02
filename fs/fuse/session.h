/* A filesystem mounted through FUSE. */
#pragma once

#include "fs/fs.h"

#define MOUNT_TYPE "fuse.mendfs"

struct session;

/* Holds back the signals that end a session. Call it before any thread is started. */
void session_block_signals(void);

/* `options` are the kernel's own, separated by commas. `source` is what `df` shows. */
int session_mount(struct fs *fs, const char *mountpoint, const char *source, const char *options,
                  struct session **out, struct error *error);

/* Serves requests until the filesystem is unmounted, or SIGTERM, SIGINT or SIGHUP comes. */
int session_run(struct session *session);

/* Unmounts it if need be. Accepts NULL. */
void session_free(struct session *session);

/* Lets the kernel read further ahead on this mount, if the caller may set that. */
void session_widen_readahead(dev_t device);
