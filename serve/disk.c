#include "serve/disk.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "backend/node/file.h"
#include "backend/node/label.h"
#include "base/text.h"

#define LABEL_PATIENCE (60 * SECOND)

static struct disk disks[MAX_DISKS];
static unsigned disk_count;

static struct {
    struct lock lock;
    pthread_cond_t written;
    LIST_HEAD(, claim) all;
} claims = {.lock = LOCK_INITIALIZER(LOCK_CLAIMS), .written = PTHREAD_COND_INITIALIZER};

static int perform(struct store *store, enum io_kind kind, uint8_t *data, uint64_t length,
                   uint64_t offset)
{
    struct store_request request = {.kind = kind, .offset = offset, .length = length};

    request.data = data;
    return store->ops->perform(store, &request);
}

/* A directory's size is in its labels. Without them it is left as `size`. */
static void size_directory(struct store *store, uint64_t size)
{
    struct labels labels;

    if (labels_peek(store, LABEL_PATIENCE, &labels) == 0)
        buffer_release(labels.newest.buffer);
    else if (store->size == store->most)
        store->size = size;
}

static int open_store(const char *path, struct store **out, bool *blank, struct error *error)
{
    struct error contents;

    int result = store_open(path, STORE_WRITE, out, error);
    *blank = result == -ENODATA;
    if (!*blank || (result = store_open(path, STORE_NEW, out, error)) < 0)
        return result;
    if ((result = (*out)->ops->inspect(*out, &contents)) == 0)
        return 0;
    store_release(*out);
    return fail(error, result, "the directory is no whole node, and holds %s", contents.text);
}

static int open_disk(struct disk *disk, struct error *error)
{
    struct store *store = NULL;
    struct error cause;
    bool blank = false;

    int result = open_store(disk->path, &store, &blank, &cause);
    if (result < 0)
        return fail(error, result, "%s: %s", disk->path, cause.text);
    if ((result = store->ops->lock(store)) < 0) {
        store_release(store);
        if (result != -EBUSY)
            return fail(error, result, "%s cannot be locked: %s", disk->path, strerror(-result));
        return fail(error, result, "%s is in use: it is mounted, served, or part of a running pool",
                    disk->path);
    }

    if (blank)
        store->size = disk->size;
    else if (store->elastic)
        size_directory(store, disk->size);
    disk->size = store->size;
    disk->blank = blank;
    disk->store = store;
    return 0;
}

static int check_new(const char *name, const char *path, struct error *error)
{
    struct stat status, other;

    if (disk_check_name(name, strlen(name), error) < 0)
        return -EINVAL;
    if (disk_named(name))
        return fail(error, -EINVAL, "two disks are named '%s'", name);
    if (is_uri(path))
        return fail(error, -EINVAL, "%s is no disk, image file or directory of this host", path);
    if (disk_count == MAX_DISKS)
        return fail(error, -EINVAL, "one server takes at most %d disks", MAX_DISKS);
    for (unsigned i = 0; i < disk_count && stat(path, &status) == 0; i++)
        if (stat(disks[i].path, &other) == 0 && status.st_dev == other.st_dev &&
            status.st_ino == other.st_ino)
            return fail(error, -EINVAL, "'%s' and '%s' are the same disk", disks[i].name, name);
    return 0;
}

int disks_add(const char *name, const char *path, struct error *error)
{
    int result = check_new(name, path, error);
    if (result < 0)
        return result;

    struct disk *disk = &disks[disk_count];
    text_copy(disk->name, sizeof disk->name, name);
    disk->number = disk_count;
    lock_init(&disk->lock, LOCK_DISK);
    if (store_absolute_path(path, disk->path, error) < 0)
        return -EINVAL;
    if ((result = open_disk(disk, error)) == 0)
        disk_count++;
    return result;
}

int disks_size_blank(uint64_t size, struct error *error)
{
    for (struct disk *disk = disks; disk < disks + disk_count; disk++) {
        struct store *store = disk->store;
        uint64_t sharing = 0;

        if (!store->elastic || store->size)
            continue;
        for (unsigned i = 0; i < disk_count; i++)
            sharing += disks[i].store->host == store->host;
        uint64_t wanted = size ? size : store->host_free / MAX(sharing, 1);
        disk->size = store->size = round_down(MIN(wanted, store->most), MIB);
        if (store->size <= 2 * LABEL_BYTES)
            return fail(error, -ENOSPC, "%s would have only %s, which is too little for a node",
                        disk->path, size_text(wanted).text);
    }
    return 0;
}

struct disk *disk_at(unsigned number)
{
    return number < disk_count ? &disks[number] : NULL;
}

struct disk *disk_named(const char *name)
{
    for (unsigned i = 0; i < disk_count; i++)
        if (strcmp(disks[i].name, name) == 0)
            return &disks[i];
    return NULL;
}

/* A blank directory may be a mount point whose disk has turned up since. */
static bool is_outdated(const struct disk *disk)
{
    if (disk->blank)
        return disk->store->references == 1;
    return perform(disk->store, IO_CHECK, NULL, 0, 0) < 0;
}

int disk_connect(struct disk *disk, struct store **out, struct error *error)
{
    lock_take(&disk->lock);
    if (disk->store && is_outdated(disk)) {
        store_release(disk->store);
        disk->store = NULL;
    }
    int result = disk->store ? 0 : open_disk(disk, error);
    *out = store_hold(disk->store);
    lock_release(&disk->lock);
    return result;
}

struct store *disk_store(struct disk *disk)
{
    /* Whoever has the lock for longer is waiting for a disk that hangs. */
    if (!lock_take_until(&disk->lock, clock_now() + SECOND / 4))
        return NULL;
    struct store *store = disk->blank ? NULL : store_hold(disk->store);
    lock_release(&disk->lock);
    return store;
}

/* A directory keeps each label in a file of its own. */
static uint64_t piece_length(const struct store *store, uint64_t offset, uint64_t length)
{
    uint64_t back = store->size - LABEL_BYTES;

    if (!store->elastic || offset >= back)
        return length;
    return MIN(length, (offset < LABEL_BYTES ? LABEL_BYTES : back) - offset);
}

bool disk_has_piece(const struct store *store, uint64_t offset, uint64_t length)
{
    return store_holds(store, offset, length) && piece_length(store, offset, length) == length;
}

/* A disk that has vanished or shrunk fails requests as a bad or a full one does. */
static int diagnose(struct store *store, int result)
{
    int found = result < 0 ? perform(store, IO_CHECK, NULL, 0, 0) : 0;
    return found < 0 ? found : result;
}

/* A directory's file ends with the last slot that was written. */
static int read_to_end(struct store *store, uint8_t *data, uint64_t length, uint64_t offset)
{
    int fd = store->ops->locate(store, &offset);

    memset(data, 0, length);
    return pread(fd, data, length, offset) < 0 ? -errno : perform(store, IO_CHECK, NULL, 0, 0);
}

static int transfer(struct store *store, enum io_kind kind, uint8_t *data, uint64_t length,
                    uint64_t offset)
{
    for (uint64_t done = 0, piece; done < length; done += piece) {
        piece = piece_length(store, offset + done, length - done);
        int result = perform(store, kind, data + done, piece, offset + done);
        if (result == -ENODATA && kind == IO_READ && store->elastic)
            result = read_to_end(store, data + done, piece, offset + done);
        if (result < 0)
            return diagnose(store, result);
    }
    return 0;
}

int serve_read(struct disk *disk, struct store *store, void *data, size_t length, uint64_t offset)
{
    uint64_t start = round_down(offset, BLOCK_BYTES), end = round_up(offset + length, BLOCK_BYTES);

    if (disk->blank) {
        memset(data, 0, length);
        return 0;
    }
    struct buffer *buffer = buffer_new(end - start);
    int result = buffer ? transfer(store, IO_READ, buffer->data, end - start, start) : -ENOMEM;
    if (result == 0)
        memcpy(data, buffer->data + (offset - start), length);
    buffer_release(buffer);
    return result;
}

static int prepare_blank(struct disk *disk, struct store *store)
{
    int result = 0;

    lock_take(&disk->lock);
    if (disk->blank && (store != disk->store || store->ops->inspect(store, NULL) < 0))
        result = -ENODEV;
    else if (disk->blank && (result = store->ops->prepare(store, NULL)) == 0)
        disk->blank = false;
    lock_release(&disk->lock);
    return result;
}

/* With the lock held. Returns whether one of them is being written. */
static bool void_claims(const struct store *store, uint64_t offset, uint64_t length)
{
    struct claim *claim;
    bool writing = false;

    LIST_FOREACH (claim, &claims.all, link) {
        if (claim->store == store && claim->offset < offset + length &&
            offset < claim->offset + claim->length) {
            claim->voided = true;
            writing |= claim->writing;
        }
    }
    return writing;
}

/* What comes now must land after any job's write to the range. */
static void make_way(const struct store *store, uint64_t offset, uint64_t length)
{
    lock_take(&claims.lock);
    while (void_claims(store, offset, length))
        lock_wait(&claims.written, &claims.lock);
    lock_release(&claims.lock);
}

int serve_write(struct disk *disk, struct store *store, const void *data, size_t length,
                uint64_t offset)
{
    if ((offset | length) % BLOCK_BYTES)
        return -EINVAL;
    int result = disk->blank ? prepare_blank(disk, store) : 0;
    if (result < 0)
        return result;

    /* nbdkit's buffers are not aligned for direct I/O. */
    struct buffer *buffer = buffer_new(length);
    if (!buffer)
        return -ENOMEM;
    memcpy(buffer->data, data, length);
    make_way(store, offset, length);
    result = transfer(store, IO_WRITE, buffer->data, length, offset);
    buffer_release(buffer);
    return result;
}

int serve_flush(struct disk *disk, struct store *store)
{
    return disk->blank ? 0 : diagnose(store, perform(store, IO_FLUSH, NULL, 0, 0));
}

static bool is_among_slots(const struct store *store, uint64_t offset, uint64_t length)
{
    return offset >= LABEL_BYTES && store_holds(store, offset, length) &&
           store_holds(store, offset + length, LABEL_BYTES);
}

int serve_trim(struct disk *disk, struct store *store, uint64_t length, uint64_t offset)
{
    uint64_t start = round_up(offset, BLOCK_BYTES), end = round_down(offset + length, BLOCK_BYTES);

    if (disk->blank || start >= end || !is_among_slots(store, offset, length))
        return 0;
    make_way(store, offset, length);
    return perform(store, IO_TRIM, NULL, end - start, start);
}

int serve_reserve(struct store *store, uint64_t length, uint64_t offset)
{
    if (!store->elastic || !is_among_slots(store, offset, length))
        return 0;
    int fd = store->ops->locate(store, &offset);
    return file_reserve(fd, offset, length);
}

void claim_begin(struct claim *claim)
{
    lock_take(&claims.lock);
    LIST_INSERT_HEAD(&claims.all, claim, link);
    lock_release(&claims.lock);
}

void claim_end(struct claim *claim)
{
    lock_take(&claims.lock);
    LIST_REMOVE(claim, link);
    lock_release(&claims.lock);
}

int claim_write(struct claim *claim, uint8_t *data, uint64_t until)
{
    lock_take(&claims.lock);
    bool allowed = !claim->voided && !void_claims(claim->store, claim->offset, claim->length) &&
                   clock_uptime() < until;
    claim->writing = allowed;
    lock_release(&claims.lock);
    if (!allowed)
        return -ESTALE;

    int result = transfer(claim->store, IO_WRITE, data, claim->length, claim->offset);
    lock_take(&claims.lock);
    claim->writing = false;
    pthread_cond_broadcast(&claims.written);
    lock_release(&claims.lock);
    return result == -ESTALE ? -EIO : result;
}
