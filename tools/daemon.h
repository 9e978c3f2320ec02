/* The process that serves a mount, from opening the pool to its last commit. */
#pragma once

#include "tools/mount_options.h"
#include "tools/unlisted.h"

struct daemon_plan {
    const char *const *nodes;
    size_t count;
    char mountpoint[PATH_MAX]; /* absolute */
    struct mount_options options;
    bool foreground;
    struct command_line line;
};

/*
 * Comes before anything that starts a thread, unless the plan is for the foreground. Returns -1 in
 * the child. The parent gets an exit status once the pool is mounted, or the child has ended. If
 * the parent is killed before that, the child mounts nothing.
 */
int daemon_fork(void);

/* For the helper of mount(8): has the parent end with that program, too. */
void daemon_follow_mount(void);

/* Returns an exit status once the pool is unmounted again. */
int daemon_run(const struct daemon_plan *plan);
