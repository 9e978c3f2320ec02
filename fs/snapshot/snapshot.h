/*
 * Snapshots of the whole pool. Any number of threads may call these, with no lock held.
 *
 * A snapshot's top directory has the id id_in_snapshot(number, ROOT_INODE). The calls of fs.h that
 * only read work on it and on the ids that they return, and hold them as usual. Those that would
 * change one fail with -EROFS, and all fail with -ESTALE once the snapshot is deleted. The parent
 * of the top directory is SNAPSHOTS_DIRECTORY, which fs.h itself does not serve.
 */
#pragma once

#include "fs/fs.h"
#include "fs/tables/snapshot.h"

#define SNAPSHOTS_DIRECTORY id_in_snapshot(PRESENT, ROOT_INODE)

typedef ARRAY(struct snapshot) snapshot_list;

/*
 * Takes a snapshot, and commits. -EEXIST if the name is taken, -EINVAL if no directory could have
 * it, and -EOVERFLOW once all numbers have been used.
 */
int snapshot_create(struct fs *fs, const char *name, bool automatic, struct snapshot *out);

/* -ENOENT if there is none. The second finds the one that follows a number, or the oldest from 0.
 */
int snapshot_find(struct fs *fs, const char *name, struct snapshot *out);
int snapshot_next(struct fs *fs, uint32_t after, struct snapshot *out);

/* Appends them all, oldest first. */
int snapshots_list(struct fs *fs, snapshot_list *out);

/* Waits for nothing. */
unsigned snapshots_count(const struct fs *fs);

/* The bytes of files that deleting this snapshot, and no other, would free. */
int snapshot_freed_bytes(struct fs *fs, uint32_t number, uint64_t *out);

/*
 * The snapshot and its name are gone on return, durably, even from a full pool. Its space comes
 * back in the background. -ENOENT if there is none.
 */
int snapshot_delete(struct fs *fs, uint32_t number);

/* Waits until the space of all deleted snapshots is free. -EINTR if `progress` says to stop. */
int snapshots_wait(struct fs *fs, const struct progress *progress);

/* Differences: diff.c. */

enum difference_kind {
    PATH_ADDED,
    PATH_REMOVED,
    PATH_CHANGED,
    PATH_RENAMED,
};

/* Paths start with a slash, at the pool's top. */
struct difference {
    enum difference_kind kind;
    uint32_t mode;
    const char *path;     /* in the later tree, unless it was removed */
    const char *old_path; /* if it was renamed, or else NULL */
};

/*
 * Visits what differs between a snapshot and a later one, or PRESENT, in no order and with no lock
 * held. A negative result of `visit` ends that, and is returned. -EINVAL if `to` is the earlier
 * one.
 *
 * All that is in an added or removed directory is visited, but not what moved with a renamed one.
 * The names of a file with several come and go, and are not paired. A file has changed if its
 * contents, mtime, mode, owner or extended attributes have, or if a new file has taken its place.
 * A directory's times do not count.
 */
int snapshot_diff(struct fs *fs, uint32_t from, uint32_t to, const struct progress *progress,
                  int (*visit)(void *context, const struct difference *difference), void *context);

/* Going back: rollback.c. */

struct stale_name {
    uint64_t parent;
    char *name;
};

/* What a cache of the held inodes has to forget. Either list may have repeats. */
struct stale {
    ARRAY(struct stale_name) names; /* came, went, or lead elsewhere */
    number_list inodes;             /* have other attributes, contents or entries */
    bool incomplete;                /* after a failure: anything else may be stale too */
};

/*
 * Makes the live tree what it was at a snapshot, which stays, and commits. Reads see the whole
 * change at once, and other changes wait for it. If it is cut short once it has begun, the next
 * change or mount finishes it. A file that was made since stays usable while it is held, as if it
 * had been unlinked, and its number is not used again.
 *
 * -ENOTEMPTY if there are later snapshots, unless `force` lets it delete them. snapshot_diff() says
 * what would be discarded. The caller clears `stale`, whatever the result.
 */
int snapshot_rollback(struct fs *fs, uint32_t number, bool force, struct stale *stale);
void stale_clear(struct stale *stale);

/*
 * Waits for a rollback that is under way, or finishes one that was cut short. In a pool that is
 * read-only, the changes stay in memory.
 */
int rollback_finish(struct fs *fs);
