#include "fs/fuse/caller.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define MOST_DESCRIPTORS 128 /* looking at more would cost as much as a commit */

static int read_text(int directory, const char *path, char *out, size_t size)
{
    int file = openat(directory, path, O_RDONLY | O_CLOEXEC);
    if (file < 0)
        return -errno;

    ssize_t length = read(file, out, size - 1);
    int result = length < 0 ? -errno : 0;
    close(file);
    out[length < 0 ? 0 : length] = '\0';
    return result;
}

/* Whether an entry of /proc/PID/fdinfo may be a descriptor with O_DSYNC for the inode. */
static bool may_be_synchronous(int directory, const char *name, uint64_t inode)
{
    char text[256] = "";
    int result = read_text(directory, name, text, sizeof text);
    if (result < 0)
        return result != -ENOENT;

    const char *flags = strstr(text, "\nflags:"), *number = strstr(text, "\nino:");
    return (!flags || strtoul(strchr(flags, ':') + 1, NULL, 8) & O_DSYNC) &&
           (!number || strtoull(strchr(number, ':') + 1, NULL, 10) == inode);
}

bool caller_may_write_synchronously(pid_t caller, uint64_t inode)
{
    char path[64];
    snprintf(path, sizeof path, "/proc/%d/fdinfo", caller);
    DIR *descriptors = opendir(path);
    if (!descriptors)
        return true;

    bool found = false;
    unsigned count = 0;
    for (const struct dirent *entry; !found && (entry = readdir(descriptors));)
        if (entry->d_name[0] != '.')
            found = ++count > MOST_DESCRIPTORS ||
                    may_be_synchronous(dirfd(descriptors), entry->d_name, inode);
    closedir(descriptors);
    return found;
}

bool caller_is_named(pid_t caller, const char *program)
{
    char path[64], name[32] = "";

    snprintf(path, sizeof path, "/proc/%d/comm", caller);
    read_text(AT_FDCWD, path, name, sizeof name);
    name[strcspn(name, "\n")] = '\0';
    return strcmp(name, program) == 0;
}
