/* A filesystem mounted through FUSE. */
#pragma once

#include "fs/fs.h"
#include "fs/tables/snapshot.h"

#define MOUNT_TYPE "fuse.mendfs"
#define DEFAULT_SNAPDIR ".snapshots"

struct session;

/* Holds back the signals that end a session. Call it before any thread is started. */
void session_block_signals(void);

/* Whether one of them has come. */
bool session_is_signalled(void);

struct session_options {
    char kernel[1024]; /* the options that libfuse passes on, separated by commas */
    bool sync, dirsync;
    char snapdir[NAME_MAX + 1]; /* "" for none */
};

/* `source` is what `df` shows. `mountpoint` and `options` must last as long as the session. */
int session_mount(struct fs *fs, const char *mountpoint, const char *source,
                  const struct session_options *options, struct session **out, struct error *error);

/* Tells it the mount's device number, before it runs. */
void session_set_device(struct session *session, dev_t device);

/*
 * Serves requests until the filesystem is unmounted, or SIGTERM, SIGINT or SIGHUP comes. Fails if
 * mapped pages were lost at the end.
 */
int session_run(struct session *session, struct error *error);

/* For other threads. The first two are writeback_collect() and writeback_take_error(). */
int session_collect(struct session *session);
int session_take_page_error(struct session *session);
bool session_is_mounted(struct session *session);

void session_set_durability(struct session *session, const struct session_options *options);

/* Likewise, and as in refresh.h. */
void session_note_snapshots(struct session *session, const struct snapshot *snapshots, size_t count,
                            bool deleted);
int session_roll_back(struct session *session, uint32_t number, bool force);

/* These accept NULL. sync(2) waits from the end of the run until the second, so close between. */
void session_unmount(struct session *session);
void session_free(struct session *session);
