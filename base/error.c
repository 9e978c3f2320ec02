#include "base/error.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#undef fail

int fail(struct error *error, int code, const char *format, ...)
{
    if (!error)
        return code;

    /* The old text may be one of the arguments. */
    struct error fresh;
    va_list args;
    va_start(args, format);
    vsnprintf(fresh.text, sizeof fresh.text, format, args);
    va_end(args);
    *error = fresh;
    return code;
}

void error_append(struct error *error, const char *format, ...)
{
    if (!error)
        return;

    size_t used = strlen(error->text);
    va_list args;
    va_start(args, format);
    vsnprintf(error->text + used, sizeof error->text - used, format, args);
    va_end(args);
}
