#include "tools/mounts.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>

#include "base/path.h"
#include "base/text.h"
#include "fs/control/channel.h"
#include "fs/fuse/session.h"

/* The kernel writes spaces and the like as \ooo. */
static void unescape(const char *from, char out[PATH_MAX])
{
    size_t length = 0;

    while (*from && length < PATH_MAX - 1) {
        bool octal = from[0] == '\\' && strspn(from + 1, "01234567") >= 3;
        out[length++] =
            octal ? (char)strtol((char[]){from[1], from[2], from[3], 0}, NULL, 8) : *from;
        from += octal ? 4 : 1;
    }
    out[length] = '\0';
}

struct mount_table {
    FILE *file;
    char *line;
    size_t size;
};

/* Gives every mount in turn, and whether it is ours. Cleans up after the last. */
static bool next_mount(struct mount_table *table, struct mount *out, bool *ours)
{
    if (!table->file && !(table->file = fopen("/proc/self/mountinfo", "re")))
        return false;

    while (getline(&table->line, &table->size, table->file) > 0) {
        const char *tail = strstr(table->line, " - ");
        const char *owner = tail ? strstr(strrchr(tail, ' '), "user_id=") : NULL;
        *ours = tail && strncmp(tail + 3, MOUNT_TYPE " ", sizeof MOUNT_TYPE) == 0;

        char *fields[5], *rest = table->line, *colon;
        for (int i = 0; i < 5; i++)
            fields[i] = strsep(&rest, " ");
        if (!fields[4])
            continue;
        unsigned major = strtoul(fields[2], &colon, 10);
        out->device = makedev(major, strtoul(colon + 1, NULL, 10));
        out->owner = owner ? strtoul(owner + strlen("user_id="), NULL, 10) : 0;
        unescape(fields[4], out->point);
        return true;
    }
    fclose(table->file);
    free(table->line);
    return false;
}

bool mount_containing(const char *path, struct mount *out)
{
    struct mount_table table = {0};
    struct mount mount;
    char real[PATH_MAX];
    bool ours, found = false;
    size_t longest = 0;

    if (!path_resolve(path, real))
        return false;
    while (next_mount(&table, &mount, &ours)) {
        if (path_has_prefix(real, mount.point) && strlen(mount.point) >= longest) {
            longest = strlen(mount.point);
            found = ours;
            *out = mount;
        }
    }
    return found;
}

bool mount_at(const char *path, struct mount *out)
{
    char real[PATH_MAX];
    return mount_containing(path, out) && path_resolve(path, real) && strcmp(real, out->point) == 0;
}

bool mount_of_pool(const char *pool, struct mount *out)
{
    struct mount_table table = {0};
    struct mount mount;
    bool ours, found = false;

    while (next_mount(&table, &mount, &ours)) {
        if (ours && !found && channel_exists(pool, mount.device)) {
            found = true;
            *out = mount;
        }
    }
    return found;
}

int mounts_check_busy(const uint8_t uuid[16], struct error *error)
{
    struct mount mount;

    if (!mount_of_pool(uuid_text(uuid).text, &mount))
        return 0;
    return fail(error, -EBUSY,
                "the pool is in use: it is already mounted at %s. Name that mount point instead of "
                "the nodes, or run `mendfs unmount` first",
                mount.point);
}
