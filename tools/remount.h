/*
 * `mount -o remount`. The kernel has some of a mount's options and the daemon has the rest, and
 * FUSE passes no remount on. So the command asks the daemon whether it would take them, changes the
 * kernel's, and then has the daemon change its own.
 */
#pragma once

#include "tools/mount_options.h"

/*
 * The command's side, which returns the exit status. Options that are not given stay as they are,
 * unless mount(8) has made the list: it leaves out rw, suid, dev, exec and async to ask for them.
 */
int remount(const char *mountpoint, const char *options, bool from_mount, bool fake);

/* The daemon's side: `*out` is `now`, with the list applied. Fails if that cannot be done. */
int remount_consider(struct fs *fs, const struct mount_options *now, const char *list,
                     struct mount_options *out, struct error *error);

/* Has the mount table show strictatime, which libfuse cannot ask for, if the caller may do that. */
void remount_show_strictatime(const char *mountpoint);
