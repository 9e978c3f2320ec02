/* The mendfs mounts that this process can see. None of this asks a mounted filesystem anything. */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

#include "base/error.h"

struct mount {
    char point[PATH_MAX];
    dev_t device;
    uid_t owner;
};

/* The mount at exactly this path, or the one that the path lies in. */
bool mount_at(const char *path, struct mount *out);
bool mount_containing(const char *path, struct mount *out);

/* `pool` is a UUID as text. */
bool mount_of_pool(const char *pool, struct mount *out);

/* For pool_options: fails if the pool is mounted, since waiting for it would be pointless. */
int mounts_check_busy(const uint8_t uuid[16], struct error *error);
