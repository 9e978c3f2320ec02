#include "backend/node/host.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/btrfs.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <mntent.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "backend/node/checksum.h"
#include "base/util.h"

#define BCACHEFS_TYPE 0xca451a4e
#define LONGEST_MOUNT_ENTRY (16 * KIB)
#define EXTENTS_AT_ONCE 32

/* Ids that are no device numbers. */
#define DERIVED_ID (UINT64_C(1) << 63)

struct mounted {
    dev_t device;
    struct statfs totals;
};

static int look_at(const char *directory, struct mounted *out)
{
    struct stat status;

    if (stat(directory, &status) < 0 || statfs(directory, &out->totals) < 0)
        return -errno;
    out->device = status.st_dev;
    return 0;
}

/* Each subvolume has a device number of its own. */
static uint64_t btrfs_id(const char *directory, uint64_t otherwise)
{
    struct btrfs_ioctl_fs_info_args info = {0};
    int fd = open(directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return otherwise;

    bool known = ioctl(fd, BTRFS_IOC_FS_INFO, &info) == 0;
    close(fd);
    return known ? checksum(info.fsid, sizeof info.fsid, 0) | DERIVED_ID : otherwise;
}

static void describe_plain(const char *directory, const struct mounted *mounted, struct host *out)
{
    uint32_t type = mounted->totals.f_type;

    out->id = type == BTRFS_SUPER_MAGIC ? btrfs_id(directory, mounted->device) : mounted->device;
    out->copies = type == BTRFS_SUPER_MAGIC || type == BCACHEFS_TYPE;
    out->may_copy = out->copies || type == XFS_SUPER_MAGIC;
}

/* The directory that takes an overlay's writes, as its mounter named it. The caller frees it. */
static char *upper_directory(dev_t overlay)
{
    FILE *mounts = setmntent("/proc/self/mounts", "re");
    char line[LONGEST_MOUNT_ENTRY], *upper = NULL;
    struct mntent entry;
    struct stat status;

    if (!mounts)
        return NULL;
    while (!upper && getmntent_r(mounts, &entry, line, sizeof line)) {
        const char *option = hasmntopt(&entry, "upperdir");
        if (!option || stat(entry.mnt_dir, &status) < 0 || status.st_dev != overlay)
            continue;
        option += strlen("upperdir=");
        upper = strndup(option, strcspn(option, ","));
    }
    endmntent(mounts);
    return upper;
}

static void describe_overlay(const struct mounted *overlay, struct host *out)
{
    char *path = upper_directory(overlay->device);
    struct mounted upper = {0};

    if (path && look_at(path, &upper) == 0 && upper.totals.f_blocks == overlay->totals.f_blocks) {
        describe_plain(path, &upper, out);
    } else {
        /* In a container it is out of sight. Overlays of one size are then taken to share it. */
        out->id = checksum_seed(0, overlay->totals.f_blocks, overlay->totals.f_bsize) | DERIVED_ID;
        out->may_copy = true;
    }
    free(path);
}

int host_describe(const char *directory, struct host *out)
{
    struct mounted mounted = {0};
    int result = look_at(directory, &mounted);
    if (result < 0)
        return result;

    *out = (struct host){.size = (uint64_t)mounted.totals.f_blocks * mounted.totals.f_frsize};
    if (mounted.totals.f_type == OVERLAYFS_SUPER_MAGIC)
        describe_overlay(&mounted, out);
    else
        describe_plain(directory, &mounted, out);
    return 0;
}

uint64_t host_room(int fd)
{
    struct statfs totals;
    return fstatfs(fd, &totals) == 0 ? (uint64_t)totals.f_bavail * totals.f_frsize : 0;
}

void host_forgo_copying(int fd)
{
    int flags = 0;

    if (ioctl(fd, FS_IOC_GETFLAGS, &flags) < 0)
        return;
    flags = (flags | FS_NOCOW_FL) & ~(FS_COMPR_FL | FS_NOCOMP_FL);
    ioctl(fd, FS_IOC_SETFLAGS, &flags);
}

static bool is_always_copied(const struct host *host, int fd)
{
    int flags = 0;
    return host->copies && (ioctl(fd, FS_IOC_GETFLAGS, &flags) < 0 || !(flags & FS_NOCOW_FL));
}

struct range_needs host_range_needs(const struct host *host, int fd, uint64_t offset,
                                    uint64_t length)
{
    union {
        struct fiemap map;
        uint8_t room[sizeof(struct fiemap) + EXTENTS_AT_ONCE * sizeof(struct fiemap_extent)];
    } query = {0};
    struct range_needs needs = {0};
    bool copies = is_always_copied(host, fd);

    for (uint64_t end = offset + length; offset < end;) {
        query.map = (struct fiemap){
            .fm_start = offset, .fm_length = end - offset, .fm_extent_count = EXTENTS_AT_ONCE};
        if (ioctl(fd, FS_IOC_FIEMAP, &query.map) < 0 || query.map.fm_mapped_extents == 0) {
            needs.holes = true;
            break;
        }
        for (unsigned i = 0; i < query.map.fm_mapped_extents; i++) {
            const struct fiemap_extent *extent = &query.map.fm_extents[i];
            needs.holes |= extent->fe_logical > offset;
            needs.shared |= (extent->fe_flags & FIEMAP_EXTENT_SHARED) != 0;
            needs.copied |= copies && !(extent->fe_flags & FIEMAP_EXTENT_UNWRITTEN);
            offset = extent->fe_logical + extent->fe_length;
        }
    }
    return needs;
}
