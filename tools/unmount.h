/* Unmounting, for `mendfs unmount` and for the helper of umount(8). */
#pragma once

#include "tools/mounts.h"

struct unmounting {
    int flags; /* MNT_DETACH and MNT_FORCE. With either, a silent daemon is not waited for */
    bool else_read_only; /* a busy mount is made read-only */
    bool quiet;          /* about a pool that stays mounted somewhere else */
};

/* Returns an exit status once all that was written is durable. */
int unmount_pool(const struct mount *mount, struct unmounting how);
