/* The name under which a disk is served. It needs no escaping in a URI. */
#pragma once

#include <errno.h>
#include <string.h>

#include "base/error.h"

#define DISK_MAX_NAME 64 /* with the terminator */

static inline int disk_check_name(const char *name, size_t length, struct error *error)
{
    static const char LETTERS[] =
        "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-";

    if (length && length < DISK_MAX_NAME && *name != '.' && strspn(name, LETTERS) >= length)
        return 0;
    return fail(error, -EINVAL,
                "'%.*s' cannot name a disk: use up to %d letters, digits, '_', '-' and '.', with "
                "no dot first",
                (int)length, name, DISK_MAX_NAME - 1);
}
