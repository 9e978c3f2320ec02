#include "fs/fuse/detached.h"

#include <errno.h>
#include <linux/mount.h>
#include <stdbool.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

/* The C library has these calls only since glibc 2.36. */
static bool set_text(int context, const char *key, const char *value)
{
    return syscall(SYS_fsconfig, context, FSCONFIG_SET_STRING, key, value, 0) == 0;
}

static bool set_number(int context, const char *key, unsigned value)
{
    char text[16];

    snprintf(text, sizeof text, "%#o", value);
    return set_text(context, key, text);
}

int detached_mount(const char *type, const char *source, int device)
{
    int context = (int)syscall(SYS_fsopen, type, FSOPEN_CLOEXEC);
    if (context < 0)
        return -errno;

    bool made = set_text(context, "source", source) && set_number(context, "fd", device) &&
                set_number(context, "rootmode", S_IFDIR) &&
                set_number(context, "user_id", getuid()) &&
                set_number(context, "group_id", getgid()) &&
                syscall(SYS_fsconfig, context, FSCONFIG_CMD_CREATE, NULL, NULL, 0) == 0;
    int root = made ? (int)syscall(SYS_fsmount, context, FSMOUNT_CLOEXEC, 0) : -1;
    int result = root < 0 ? -errno : root;
    close(context);
    return result;
}
