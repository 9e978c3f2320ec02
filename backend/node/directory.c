/*
 * A directory as a store: one file for each label, and one for the slots between them. The slots
 * file grows on demand, and freed slots are punched out of it.
 */
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "backend/node/ballast.h"
#include "backend/node/checksum.h"
#include "backend/node/file.h"
#include "base/buffer.h"
#include "base/text.h"

/* ext4's largest file is just under 16 TiB. */
#define LARGEST_SIZE (16 * TIB - GIB)

enum {
    FRONT,
    SLOTS,
    BACK,
    PARTS
};

static const char *const PART_NAMES[PARTS] = {"mendfs.label0", "mendfs.slots", "mendfs.label1"};

struct directory {
    struct store store;
    int fd; /* negative until a new directory is made */
    int parts[PARTS];
    bool writable;
    struct ballast ballast;
};

static int locate(struct store *store, uint64_t *offset)
{
    const struct directory *directory = (struct directory *)store;
    uint64_t back = store->size - LABEL_BYTES;

    if (*offset < LABEL_BYTES)
        return directory->parts[FRONT];
    bool in_slots = *offset < back;
    *offset -= in_slots ? LABEL_BYTES : back;
    return directory->parts[in_slots ? SLOTS : BACK];
}

static void measure_host(struct directory *directory)
{
    directory->store.host_free = host_room(directory->fd);
}

/* An open descriptor outlives rm, mv and umount -l, so ask where the names lead now. */
static int check(struct directory *directory)
{
    for (int part = 0; part < PARTS; part++) {
        char path[STORE_MAX_PATH + 32];
        struct stat status;
        snprintf(path, sizeof path, "%s/%s", directory->store.path, PART_NAMES[part]);
        if (file_still_at(directory->parts[part], path) < 0 ||
            fstat(directory->parts[part], &status) < 0 ||
            (part != SLOTS && (uint64_t)status.st_size < LABEL_BYTES))
            return -ENODEV;
    }
    return 0;
}

static int flush(struct directory *directory, uint64_t offset)
{
    /* A flush at a slot's offset has no label writes to cover. */
    bool labels = offset < LABEL_BYTES;
    for (int part = 0; part < PARTS; part++)
        if ((part == SLOTS || labels) && fdatasync(directory->parts[part]) < 0)
            return -errno;
    return check(directory);
}

static int perform(struct store *store, const struct store_request *request)
{
    struct directory *directory = (struct directory *)store;
    uint64_t offset = request->offset;
    int fd = locate(store, &offset);
    int result = 0;

    switch (request->kind) {
    case IO_READ:
    case IO_WRITE:
        return ballast_transfer(&directory->ballast, fd, request, offset);
    case IO_FLUSH:
        ballast_refill(&directory->ballast);
        return flush(directory, request->offset);
    case IO_RESERVE:
        result = ballast_reserve(&directory->ballast, fd, offset, request->length);
        break;
    case IO_DISCARD:
    case IO_TRIM:
        result = file_punch(fd, offset, request->length);
        break;
    case IO_CHECK:
        if ((result = check(directory)) == 0)
            ballast_refill(&directory->ballast);
        break;
    case IO_HELD:
        return -ENOTSUP;
    }
    measure_host(directory);
    return result;
}

static int lock(struct store *store)
{
    const struct directory *directory = (struct directory *)store;
    return directory->fd < 0 ? 0 : file_lock(directory->fd, directory->writable);
}

static int inspect(struct store *store, struct error *error)
{
    const struct directory *directory = (struct directory *)store;
    if (directory->fd < 0)
        return 0;

    DIR *listing = opendir(store->path);
    if (!listing)
        return fail(error, -errno, "%m");
    int result = 0;
    for (struct dirent *entry; result == 0 && (entry = readdir(listing));) {
        const char *name = entry->d_name;
        if (strcmp(name, ".") != 0 && strcmp(name, "..") != 0 && strcmp(name, "lost+found") != 0)
            result = fail(error, -EEXIST, "other files, such as '%s'", name);
    }
    closedir(listing);
    return result;
}

static int make_directory(struct directory *directory)
{
    if (mkdir(directory->store.path, 0700) < 0)
        return -errno;
    directory->fd = open(directory->store.path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (directory->fd < 0)
        return -errno;

    int parent = openat(directory->fd, "..", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (parent >= 0) {
        fsync(parent);
        close(parent);
    }
    return lock(&directory->store);
}

static int make_part(struct directory *directory, int part)
{
    if (directory->parts[part] >= 0)
        close(directory->parts[part]);
    unlinkat(directory->fd, PART_NAMES[part], 0);

    int fd = file_open(directory->fd, PART_NAMES[part], O_RDWR | O_CREAT | O_EXCL);
    directory->parts[part] = fd;
    if (fd < 0)
        return fd;
    host_forgo_copying(fd);
    if (part != SLOTS && ftruncate(fd, LABEL_BYTES) < 0)
        return -errno;
    return part == SLOTS ? 0 : file_reserve(fd, 0, LABEL_BYTES);
}

static int prepare(struct store *store, struct error *error)
{
    struct directory *directory = (struct directory *)store;
    int result = directory->fd < 0 ? make_directory(directory) : 0;

    for (int part = 0; result == 0 && part < PARTS; part++)
        result = make_part(directory, part);
    if (result == 0 && fsync(directory->fd) < 0)
        result = -errno;
    if (result < 0)
        return fail(error, result, "%s", strerror(-result));
    measure_host(directory);
    return 0;
}

static void vacate(struct store *store)
{
    for (int part = 0; part < PARTS; part++)
        unlinkat(((struct directory *)store)->fd, PART_NAMES[part], 0);
}

static void close_directory(struct store *store)
{
    struct directory *directory = (struct directory *)store;

    ballast_destroy(&directory->ballast);
    for (int part = 0; part < PARTS; part++)
        if (directory->parts[part] >= 0)
            close(directory->parts[part]);
    if (directory->fd >= 0)
        close(directory->fd);
    free(directory);
}

static const struct store_ops DIRECTORY_OPS = {
    .perform = perform,
    .locate = locate,
    .lock = lock,
    .inspect = inspect,
    .prepare = prepare,
    .vacate = vacate,
    .close = close_directory,
};

/* A directory that is yet to be made is described by its parent and its name. */
static int describe(struct directory *directory, struct error *error)
{
    struct store *store = &directory->store;
    char copy[STORE_MAX_PATH];
    text_copy(copy, sizeof copy, store->path);
    const char *existing = directory->fd < 0 ? dirname(copy) : store->path;

    struct stat status;
    struct statvfs totals;
    struct host host;
    if (stat(existing, &status) < 0 || statvfs(existing, &totals) < 0 ||
        host_describe(existing, &host) < 0)
        return fail(error, -errno, "its parent directory cannot be used: %m");

    store->identity[0] = status.st_dev;
    store->identity[1] = status.st_ino;
    if (directory->fd < 0) {
        const char *name = strrchr(store->path, '/');
        store->identity[2] = name ? checksum(name, strlen(name), 0) : 0;
    }
    store->elastic = true;
    store->rotating = block_is_rotating(status.st_dev);
    store->sector_bytes = block_sector_bytes(status.st_dev);
    store->host = host.id;
    store->host_free = (uint64_t)totals.f_bavail * totals.f_frsize;
    store->host_size = host.size;
    store->size = store->most = LARGEST_SIZE;
    if (directory->writable)
        ballast_init(&directory->ballast, store, &host, store->path, &directory->parts[BACK]);
    return 0;
}

static int open_parts(struct directory *directory, enum store_mode mode, struct error *error)
{
    int flags = (directory->writable ? O_RDWR : O_RDONLY) | O_NOFOLLOW | O_NONBLOCK;
    int missing = 0, last = 0;

    for (int part = 0; part < PARTS; part++) {
        int fd = directory->parts[part] = file_open(directory->fd, PART_NAMES[part], flags);
        if (fd < 0 && fd != -ENOENT)
            return fail(error, fd, "%s: %s", PART_NAMES[part], strerror(-fd));
        if (fd < 0) {
            missing++;
            last = part;
        }
    }
    if (mode == STORE_NEW || missing == 0)
        return 0;
    if (missing == PARTS)
        return fail(error, -ENODATA, "the directory holds no node");
    return fail(error, -ENODATA, "the directory lacks %s", PART_NAMES[last]);
}

int directory_open(const char *path, enum store_mode mode, struct store **out, struct error *error)
{
    struct directory *directory = calloc(1, sizeof *directory);
    if (!directory)
        return fail(error, -ENOMEM, "out of memory");
    store_init(&directory->store, &DIRECTORY_OPS, path);
    directory->writable = mode != STORE_READ;
    for (int part = 0; part < PARTS; part++)
        directory->parts[part] = -1;

    int result = 0;
    directory->fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (directory->fd >= 0)
        result = open_parts(directory, mode, error);
    else if (errno != ENOENT || mode != STORE_NEW)
        result = fail(error, -errno, "%m");
    if (result == 0)
        result = describe(directory, error);
    if (result < 0) {
        store_release(&directory->store);
        return result;
    }
    *out = &directory->store;
    return 0;
}
