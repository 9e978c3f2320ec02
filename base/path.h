/* Comparing paths that may be relative, lead through links, or not exist yet. */
#pragma once

#include <limits.h>
#include <stdbool.h>

/* Like realpath(), but the last component need not exist, or answer. */
bool path_resolve(const char *path, char out[PATH_MAX]);

bool path_is_same(const char *a, const char *b);

/* Whether `inner` is `outer` or lies below it. The second does not look at the filesystem. */
bool path_is_within(const char *inner, const char *outer);
bool path_has_prefix(const char *inner, const char *outer);
