#include "base/path.h"

#include <libgen.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

bool path_resolve(const char *path, char out[PATH_MAX])
{
    char head[PATH_MAX], tail[PATH_MAX], parent[PATH_MAX];

    if (realpath(path, out))
        return true;
    if (snprintf(head, sizeof head, "%s", path) >= PATH_MAX)
        return false;
    memcpy(tail, head, sizeof tail);
    return realpath(dirname(head), parent) &&
           snprintf(out, PATH_MAX, "%s/%s", parent[1] ? parent : "", basename(tail)) < PATH_MAX;
}

bool path_is_same(const char *a, const char *b)
{
    char real_a[PATH_MAX], real_b[PATH_MAX];
    return path_resolve(a, real_a) && path_resolve(b, real_b) && strcmp(real_a, real_b) == 0;
}

bool path_has_prefix(const char *inner, const char *outer)
{
    size_t length = strlen(outer);
    return strncmp(inner, outer, length) == 0 &&
           (length == 1 || inner[length] == '/' || inner[length] == '\0');
}

bool path_is_within(const char *inner, const char *outer)
{
    char real_inner[PATH_MAX], real_outer[PATH_MAX];
    return path_resolve(inner, real_inner) && path_resolve(outer, real_outer) &&
           path_has_prefix(real_inner, real_outer);
}
