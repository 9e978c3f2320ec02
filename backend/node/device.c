/* A block device or an image file as a store. */
#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <libgen.h>
#include <linux/fs.h>
#include <linux/loop.h>
#include <linux/major.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "backend/node/ballast.h"
#include "backend/node/file.h"
#include "backend/node/signature.h"
#include "base/buffer.h"
#include "base/wire.h"

struct device {
    struct store store;
    int fd;
    int claim; /* a block device opened with O_EXCL, which keeps mounts and mkfs out */
    bool writable;
    struct ballast ballast; /* of an image file */
};

static int locate(struct store *store, uint64_t *offset)
{
    (void)offset;
    return ((struct device *)store)->fd;
}

static int measure(const struct device *device, uint64_t *size)
{
    struct stat status;

    if (device->store.block)
        return ioctl(device->fd, BLKGETSIZE64, size) < 0 ? -errno : 0;
    if (fstat(device->fd, &status) < 0)
        return -errno;
    *size = status.st_size;
    return 0;
}

/* A device that has vanished may still report success for a flush. */
static int check(const struct device *device)
{
    uint64_t size = 0;
    int read_only = 0;

    if (measure(device, &size) < 0 || size < device->store.size)
        return -ENODEV;
    if (!device->store.block)
        return file_still_at(device->fd, device->store.path);
    if (device->writable && ioctl(device->fd, BLKROGET, &read_only) == 0 && read_only)
        return -EROFS;
    return 0;
}

static int trim(const struct device *device, uint64_t offset, uint64_t length)
{
    int result = check(device);
    if (result < 0)
        return result;
    if (!device->store.block)
        return file_punch(device->fd, offset, length);
    return ioctl(device->fd, BLKDISCARD, (uint64_t[]){offset, length}) < 0 ? -errno : 0;
}

static int perform(struct store *store, const struct store_request *request)
{
    struct device *device = (struct device *)store;
    struct ballast *ballast = &device->ballast;
    int result = 0;

    switch (request->kind) {
    case IO_READ:
    case IO_WRITE:
        return ballast_transfer(ballast, device->fd, request, request->offset);
    case IO_FLUSH:
    case IO_CHECK:
        if (request->kind == IO_FLUSH && fdatasync(device->fd) < 0)
            return -errno;
        if ((result = check(device)) == 0)
            ballast_refill(ballast);
        break;
    case IO_RESERVE:
        /* Checked first, since fallocate() would regrow an image that was cut short. */
        if ((result = check(device)) == 0 && !store->block)
            result = ballast_reserve(ballast, device->fd, request->offset, request->length);
        break;
    case IO_DISCARD:
        ballast_discard(ballast, device->fd, request->offset, request->length);
        break;
    case IO_TRIM:
        return trim(device, request->offset, request->length);
    case IO_HELD:
        return -ENOTSUP;
    }
    return result;
}

static int lock(struct store *store)
{
    struct device *device = (struct device *)store;
    if (!device->store.block)
        return file_lock(device->fd, device->writable);

    device->claim = open(store->path, O_RDONLY | O_EXCL | O_CLOEXEC);
    return device->claim < 0 ? -errno : 0;
}

/* A loop device does not lock its file, so look for one. */
static bool backs_loop_device(const struct device *device)
{
    glob_t found;
    bool backs = false;

    if (glob("/sys/block/loop*/loop/backing_file", 0, NULL, &found) != 0)
        return false;
    for (size_t i = 0; i < found.gl_pathc && !backs; i++) {
        char path[4096];
        FILE *file = fopen(found.gl_pathv[i], "re");
        if (!file)
            continue;
        if (fgets(path, sizeof path, file)) {
            path[strcspn(path, "\n")] = '\0';
            backs = file_still_at(device->fd, path) == 0;
        }
        fclose(file);
    }
    globfree(&found);
    return backs;
}

/* libblkid reads unaligned, so it gets a descriptor without O_DIRECT. */
static int open_buffered(const struct store *store, int flags)
{
    int fd = open(store->path, flags | O_CLOEXEC);
    if (fd >= 0)
        posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
    return fd;
}

/* A wiped disk is full of leftovers, but a file that starts with anything is somebody's file. */
static bool starts_blank(int fd)
{
    uint8_t block[BLOCK_BYTES];

    for (uint64_t offset = 0; offset < LABEL_BYTES; offset += sizeof block) {
        ssize_t length = pread(fd, block, sizeof block, offset);
        if (length < 0 || !all_zeros(block, length))
            return false;
    }
    return true;
}

static int inspect(struct store *store, struct error *error)
{
    const struct device *device = (struct device *)store;
    if (!device->store.block && backs_loop_device(device))
        return fail(error, -EBUSY, "it is in use by a loop device");

    char what[SIGNATURE_MAX_TEXT];
    int fd = open_buffered(store, O_RDONLY), result = 0;
    if (fd < 0 || signature_in_file(fd, what) < 0)
        result = fail(error, -EIO, "it cannot be searched for other data");
    else if (*what || (!device->store.block && !starts_blank(fd)))
        result = fail(error, -EEXIST, "%s", *what ? what : "data");
    if (fd >= 0)
        close(fd);
    return result;
}

/* Only an empty file can forgo copying, so one that is all a hole is emptied for a moment. */
static int prepare_image(const struct device *device)
{
    struct stat status;

    if (fstat(device->fd, &status) < 0)
        return -errno;
    fchmod(device->fd, status.st_mode & S_IRWXU);
    if (!device->ballast.host.copies || status.st_blocks || ftruncate(device->fd, 0) < 0)
        return 0;
    host_forgo_copying(device->fd);
    return ftruncate(device->fd, status.st_size) < 0 ? -errno : 0;
}

/* Erases other signatures, so that nothing mounts or assembles the store as what it was. */
static int prepare(struct store *store, struct error *error)
{
    const struct device *device = (struct device *)store;
    int fd = open_buffered(store, O_RDWR);
    if (fd < 0)
        return fail(error, -EIO, "it cannot be searched for other data");

    int result = signatures_erase(fd);
    if (result < 0)
        fail(error, result, "an old signature on it cannot be erased");
    close(fd);

    if (result == 0 && !store->block && (result = prepare_image(device)) < 0)
        fail(error, result, "%s", strerror(-result));
    return result;
}

static void close_device(struct store *store)
{
    struct device *device = (struct device *)store;

    ballast_destroy(&device->ballast);
    if (device->claim >= 0)
        close(device->claim);
    if (device->fd >= 0)
        close(device->fd);
    free(device);
}

static const struct store_ops DEVICE_OPS = {
    .perform = perform,
    .locate = locate,
    .lock = lock,
    .inspect = inspect,
    .prepare = prepare,
    .close = close_device,
};

static void init_ballast(struct device *device)
{
    char *path = realpath(device->store.path, NULL);
    const char *directory = path ? dirname(path) : NULL;
    struct host host;

    if (directory && host_describe(directory, &host) == 0)
        ballast_init(&device->ballast, &device->store, &host, directory, &device->fd);
    free(path);
}

static int describe(struct device *device, struct error *error)
{
    struct store *store = &device->store;
    struct stat status;
    struct loop_info64 loop;

    if (fstat(device->fd, &status) < 0)
        return fail(error, -errno, "%m");
    device->store.block = S_ISBLK(status.st_mode);
    store->rotating = block_is_rotating(device->store.block ? status.st_rdev : status.st_dev);
    store->sector_bytes = block_sector_bytes(device->store.block ? status.st_rdev : status.st_dev);
    store->identity[0] = device->store.block ? status.st_rdev : status.st_dev;
    store->identity[1] = device->store.block ? 0 : status.st_ino;

    /* A loop device is another name for its file. */
    if (device->store.block && major(status.st_rdev) == LOOP_MAJOR &&
        ioctl(device->fd, LOOP_GET_STATUS64, &loop) == 0) {
        store->identity[0] = loop.lo_device;
        store->identity[1] = loop.lo_inode;
        store->identity[2] = loop.lo_offset + block_attribute(status.st_rdev, "start", 0) * 512;
    }

    int result = measure(device, &store->size);
    store->size = round_down(store->size, BLOCK_BYTES);
    if (result == 0)
        result = check(device);
    if (result == 0 && device->writable && !store->block)
        init_ballast(device);
    return result < 0 ? fail(error, result, "%s", strerror(-result)) : 0;
}

int device_open(const char *path, enum store_mode mode, struct store **out, struct error *error)
{
    struct device *device = calloc(1, sizeof *device);
    if (!device)
        return fail(error, -ENOMEM, "out of memory");
    store_init(&device->store, &DEVICE_OPS, path);
    device->claim = -1;
    device->writable = mode != STORE_READ;
    device->fd = file_open(AT_FDCWD, path, device->writable ? O_RDWR : O_RDONLY);

    int result = device->fd < 0 ? fail(error, device->fd, "%s", strerror(-device->fd))
                                : describe(device, error);
    if (result < 0) {
        store_release(&device->store);
        return result;
    }
    *out = &device->store;
    return 0;
}
