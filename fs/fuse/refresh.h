/*
 * Keeps the kernel's caches true across the changes that do not come through it: a snapshot that
 * comes or goes, and a rollback.
 *
 * Names, attributes and pages can simply be dropped. Three things cannot:
 *
 * - A mapped page that is dirty is written back as it is dropped, and would bring the discarded
 *   bytes with it. Such writes are ignored.
 * - The size at which the kernel appends changes only with a reply. So the daemon touches each file
 *   through the mount, by an alias, and until then puts appended bytes at the true end itself.
 * - A working directory that was moved has no path until its name is looked up, so that is done.
 */
#pragma once

#include "fs/fuse/inside.h"
#include "fs/fuse/snapdir.h"

struct refresh;

/* NULL if memory is short. Freeing accepts that. */
struct refresh *refresh_new(struct snapdir *snapdir, const struct inside *inside);
void refresh_free(struct refresh *refresh);

/* Before the workers stop: waits for what is under way, and tells the kernel nothing more. */
void refresh_stop(struct refresh *refresh);

/* For any thread but a worker. The list is oldest first, and the second is snapshot_rollback(). */
void refresh_snapshots(struct refresh *refresh, const struct snapshot *snapshots, size_t count,
                       bool deleted);
int refresh_rollback(struct refresh *refresh, uint32_t number, bool force);

/* The rest is for workers. This is fs_write(), for a request with these flags. */
ssize_t refresh_write(struct refresh *refresh, const struct fuse_file_info *file, uint64_t id,
                      uint64_t offset, size_t length, const void *bytes, unsigned flags);

/* The inode that a lookup is to find if it is for the alias, or else 0. */
uint64_t refresh_alias(const struct refresh *refresh, pid_t caller, const char *name);

/* Whether a change of attributes is the daemon's touch, which is only to be answered with them. */
bool refresh_takes_touch(struct refresh *refresh, pid_t caller, uint64_t id);
