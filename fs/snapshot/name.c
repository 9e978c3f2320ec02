#include "fs/snapshot/name.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

static int check_printable(const char *name, struct error *error)
{
    char *escaped = text_escape(name, ESCAPE_CONTROLS);
    if (!escaped)
        return fail(error, -ENOMEM, "out of memory");

    bool printable = strcmp(escaped, name) == 0;
    free(escaped);
    return printable ? 0
                     : fail(error, -EINVAL,
                            "a snapshot's name must be UTF-8, without control characters");
}

int snapshot_name_check(const char *name, struct error *error)
{
    size_t length = strlen(name);

    if (length == 0 || length > SNAPSHOT_MAX_NAME)
        return fail(error, -EINVAL, "a snapshot's name must have 1 to %d bytes", SNAPSHOT_MAX_NAME);
    if (strpbrk(name, "/\\"))
        return fail(error, -EINVAL, "a snapshot's name cannot have a slash or a backslash");
    if (strcmp(name, ".") == 0 || strcmp(name, "..") == 0)
        return fail(error, -EINVAL, "a snapshot's name cannot be '.' or '..'");
    if (name[0] == '-')
        return fail(error, -EINVAL, "a snapshot's name cannot start with '-'");
    if (name[0] == ' ' || name[length - 1] == ' ')
        return fail(error, -EINVAL, "a snapshot's name cannot start or end with a space");
    return check_printable(name, error);
}

struct short_text snapshot_name_for(time_t when)
{
    struct short_text out;
    struct tm utc = {0};

    gmtime_r(&when, &utc);
    strftime(out.text, sizeof out.text, "@GMT-%Y.%m.%d-%H.%M.%S", &utc);
    return out;
}
