#include "backend/node/file.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "base/buffer.h"

static bool has_large_sectors(int fd)
{
    struct stat status;
    return fstat(fd, &status) == 0 &&
           block_sector_bytes(S_ISBLK(status.st_mode) ? status.st_rdev : status.st_dev) >
               BLOCK_BYTES;
}

int file_open(int directory, const char *name, int flags)
{
    int fd = openat(directory, name, flags | O_CLOEXEC, 0600);
    if (fd < 0)
        return -errno;

    /* Without direct I/O, at least forget what a failed write may have left in the cache. */
    if (has_large_sectors(fd) || fcntl(fd, F_SETFL, O_DIRECT) < 0) {
        fcntl(fd, F_SETFL, 0);
        posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
    }
    return fd;
}

int file_transfer(int fd, const struct store_request *request, uint64_t offset)
{
    for (uint64_t done = 0; done < request->length;) {
        uint8_t *data = request->data + done;
        size_t left = request->length - done;
        ssize_t moved = request->kind == IO_READ ? pread(fd, data, left, offset + done)
                                                 : pwrite(fd, data, left, offset + done);
        if (moved == 0)
            return -ENODATA;
        if (moved < 0 && errno != EINTR)
            return -errno;
        done += MAX(moved, 0);
    }
    return 0;
}

int file_reserve(int fd, uint64_t offset, uint64_t length)
{
    while (fallocate(fd, 0, offset, length) < 0) {
        if (errno == EOPNOTSUPP)
            break;
        if (errno != EINTR)
            return errno == EDQUOT || errno == EFBIG ? -ENOSPC : -errno;
    }
    return 0;
}

int file_punch(int fd, uint64_t offset, uint64_t length)
{
    return fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, length) < 0 ? -errno
                                                                                         : 0;
}

int file_lock(int fd, bool exclusive)
{
    if (flock(fd, (exclusive ? LOCK_EX : LOCK_SH) | LOCK_NB) == 0)
        return 0;
    return errno == EWOULDBLOCK ? -EBUSY : -errno;
}

int file_still_at(int fd, const char *path)
{
    struct stat held, named;
    bool same = fstat(fd, &held) == 0 && stat(path, &named) == 0 && held.st_dev == named.st_dev &&
                held.st_ino == named.st_ino;
    return same ? 0 : -ENODEV;
}

long block_attribute(dev_t device, const char *name, long otherwise)
{
    char path[128], text[32];
    snprintf(path, sizeof path, "/sys/dev/block/%u:%u/%s", major(device), minor(device), name);

    FILE *file = fopen(path, "re");
    if (!file)
        return otherwise;
    long value = fgets(text, sizeof text, file) ? strtol(text, NULL, 10) : otherwise;
    fclose(file);
    return value;
}

uint32_t block_sector_bytes(dev_t device)
{
    long of_whole_disk = block_attribute(device, "../queue/logical_block_size", 0);
    return block_attribute(device, "queue/logical_block_size", of_whole_disk);
}

bool block_is_rotating(dev_t device)
{
    /* Loop and virtio devices claim to rotate whatever lies beneath them. */
    char path[128], target[512];
    snprintf(path, sizeof path, "/sys/dev/block/%u:%u", major(device), minor(device));
    ssize_t length = readlink(path, target, sizeof target - 1);
    target[MAX(length, 0)] = '\0';
    if (strstr(target, "/block/loop") || strstr(target, "/block/vd"))
        return false;

    long of_whole_disk = block_attribute(device, "../queue/rotational", 0);
    return block_attribute(device, "queue/rotational", of_whole_disk) == 1;
}
