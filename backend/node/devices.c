#include "backend/node/devices.h"

#include <dirent.h>
#include <glob.h>
#include <stdio.h>
#include <string.h>

#include "backend/node/checksum.h"
#include "backend/node/file.h"

static bool has_holder(const char *name)
{
    char pattern[320];
    glob_t found;

    snprintf(pattern, sizeof pattern, "/sys/class/block/%s/holders/*", name);
    bool held = glob(pattern, 0, NULL, &found) == 0;
    globfree(&found);
    return held;
}

void devices_visit(void (*visit)(void *context, const struct block_device *device), void *context)
{
    DIR *listing = opendir("/sys/class/block");
    if (!listing)
        return;

    for (struct dirent *entry; (entry = readdir(listing));) {
        struct block_device device;
        struct stat status;

        snprintf(device.path, sizeof device.path, "/dev/%s", entry->d_name);
        for (char *at = device.path; (at = strchr(at, '!'));) /* sysfs's spelling of a slash */
            *at = '/';
        if (stat(device.path, &status) < 0 || !S_ISBLK(status.st_mode))
            continue;

        device.number = status.st_rdev;
        device.size = (uint64_t)block_attribute(status.st_rdev, "size", 0) * 512;
        long of_whole_disk = block_attribute(status.st_rdev, "../diskseq", 0);
        device.incarnation = checksum_seed(
            0, block_attribute(status.st_rdev, "diskseq", of_whole_disk), device.size);
        if (device.size && device.number && !has_holder(entry->d_name))
            visit(context, &device);
    }
    closedir(listing);
}
