/*
 * What commands ask of a pool. A request and its reply are JSON, so that the same code serves a
 * mounted pool, through the control socket, and an unmounted one, inside the command.
 *
 * A request has a "command". A reply has a "result", an "error" in words, or both; and "usage" if
 * the error lies in what the user typed. A result that may be of any size is sent ahead, in parts.
 */
#pragma once

#include <jansson.h>

#include "fs/fs.h"
#include "fs/tables/snapshot.h"

/* The mount, as far as commands need it. */
struct kernel_side {
    dev_t device;
    int (*collect)(void *context);         /* stores the pages that were changed through mmap() */
    int (*take_page_error)(void *context); /* why one was lost since this was last called, or 0 */
    bool (*is_mounted)(void *context);

    const char *snapdir; /* where it shows snapshots, or "" */

    /* Snapshots have come or gone. They are listed oldest first. */
    void (*note_snapshots)(void *context, const struct snapshot *snapshots, size_t count,
                           bool deleted);

    /* snapshot_rollback(), and what the kernel has to be told of it. */
    int (*roll_back)(void *context, uint32_t number, bool force);

    /* Takes a list of mount options, or only says whether it would. It may leave a warning. */
    int (*remount)(void *context, const char *options, bool dry_run, struct error *error);
    void *context;
};

/* Where the parts of a result go. `take` may block, and returns false to stop the work. */
struct outlet {
    bool (*take)(void *context, json_t *part);
    void *context;
};

struct admin {
    struct fs *fs;
    const char *mountpoint; /* NULL if the pool is not mounted: all work is then waited for */
    const struct kernel_side *kernel; /* NULL if no kernel has the pool's files */
    struct outlet outlet;
};

/* The request may be anything at all. NULL if memory is short. */
json_t *admin_run(const struct admin *admin, const json_t *request,
                  const struct progress *progress);
