/*
 * What commands ask of a pool. A request and its reply are JSON, so that the same code serves a
 * mounted pool, through the control socket, and an unmounted one, inside the command.
 *
 * A request has a "command". A reply has a "result", an "error" in words, or both; and "usage" if
 * the error lies in what the user typed.
 */
#pragma once

#include <jansson.h>

#include "fs/fs.h"

struct admin {
    struct fs *fs;
    const char *mountpoint; /* NULL if the pool is not mounted: all work is then waited for */
};

/* The request may be anything at all. NULL if memory is short. */
json_t *admin_run(const struct admin *admin, const json_t *request,
                  const struct progress *progress);
