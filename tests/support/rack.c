#include "tests/support/rack.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/buffer.h"
#include "base/clock.h"
#include "base/lock.h"
#include "tests/support/medium.h"

#define MOST_RACKS 4096
#define SLOWNESS (150 * MILLISECOND) /* more than a read waits before it goes around a node */

struct disk {
    pthread_mutex_t lock;
    pthread_cond_t changed;
    struct medium medium;
    ARRAY(uint64_t) bad_sectors;
    enum condition condition;
    unsigned arrivals;
    const struct handle *locked_by;
    char path[32];
};

struct rack {
    unsigned number;
    atomic_uint references;
    rack_observer *observer;
    void *context;
    struct disk disks[RACK_BAYS];
};

/* A disk that has been opened. */
struct handle {
    struct store store;
    struct rack *rack;
    struct disk *disk;
    unsigned arrival;
    bool writable;
};

/* An opener is given only a path, so racks have to be found by number. */
static pthread_mutex_t registry_lock = PTHREAD_MUTEX_INITIALIZER;
static struct rack *registry[MOST_RACKS];

struct rack *rack_new(void)
{
    struct rack *rack = zeroed(1, sizeof *rack);

    rack->references = 1;
    pthread_mutex_lock(&registry_lock);
    while (registry[rack->number])
        expect(++rack->number < MOST_RACKS, "too many racks");
    for (unsigned bay = 0; bay < RACK_BAYS; bay++) {
        struct disk *disk = &rack->disks[bay];
        pthread_mutex_init(&disk->lock, NULL);
        pthread_cond_init(&disk->changed, NULL);
        snprintf(disk->path, sizeof disk->path, "/rack%u/%u", rack->number, bay);
    }
    registry[rack->number] = rack;
    pthread_mutex_unlock(&registry_lock);
    return rack;
}

static void release(struct rack *rack)
{
    if (--rack->references > 0)
        return;
    for (struct disk *disk = rack->disks; disk < rack->disks + RACK_BAYS; disk++) {
        medium_clear(&disk->medium);
        free(disk->bad_sectors.items);
        pthread_mutex_destroy(&disk->lock);
    }
    free(rack);
}

void rack_free(struct rack *rack)
{
    pthread_mutex_lock(&registry_lock);
    registry[rack->number] = NULL;
    pthread_mutex_unlock(&registry_lock);
    release(rack);
}

const char *rack_path(const struct rack *rack, unsigned bay)
{
    return rack->disks[bay].path;
}

static struct disk *lock_disk(struct rack *rack, unsigned bay)
{
    pthread_mutex_lock(&rack->disks[bay].lock);
    return &rack->disks[bay];
}

struct rack *rack_copy(struct rack *rack)
{
    struct rack *copy = rack_new();

    for (unsigned bay = 0; bay < RACK_BAYS; bay++)
        lock_disk(rack, bay);
    for (unsigned bay = 0; bay < RACK_BAYS; bay++) {
        struct disk *disk = &rack->disks[bay];
        medium_copy(&copy->disks[bay].medium, &disk->medium);
        copy->disks[bay].condition = disk->condition;
        for (size_t i = 0; i < disk->bad_sectors.count; i++)
            list_push(&copy->disks[bay].bad_sectors, disk->bad_sectors.items[i]);
        pthread_mutex_unlock(&disk->lock);
    }
    return copy;
}

void rack_lose_power(struct rack *rack, struct dice *dice)
{
    for (unsigned bay = 0; bay < RACK_BAYS; bay++) {
        struct disk *disk = lock_disk(rack, bay);
        medium_lose_power(&disk->medium, dice);
        pthread_mutex_unlock(&disk->lock);
    }
}

void rack_observe(struct rack *rack, rack_observer *observer, void *context)
{
    rack->observer = observer;
    rack->context = context;
}

static void set_condition(struct disk *disk, enum condition condition)
{
    disk->condition = condition;
    if (condition == DISK_ABSENT) {
        disk->arrivals++;
        disk->locked_by = NULL;
    }
    pthread_cond_broadcast(&disk->changed);
}

/* Takes over the medium. */
static void insert(struct rack *rack, unsigned bay, const struct medium *medium)
{
    struct disk *disk = lock_disk(rack, bay);

    medium_clear(&disk->medium);
    disk->medium = *medium;
    disk->bad_sectors.count = 0;
    set_condition(disk, DISK_ABSENT);
    set_condition(disk, DISK_WORKING);
    pthread_mutex_unlock(&disk->lock);
}

void disk_insert(struct rack *rack, unsigned bay, uint64_t size)
{
    struct medium medium;

    medium_init(&medium, size);
    insert(rack, bay, &medium);
}

void disk_insert_copy(struct rack *rack, unsigned bay, struct rack *from, unsigned from_bay)
{
    struct disk *disk = lock_disk(from, from_bay);
    struct medium medium;

    medium_copy(&medium, &disk->medium);
    pthread_mutex_unlock(&disk->lock);
    insert(rack, bay, &medium);
}

void disk_set(struct rack *rack, unsigned bay, enum condition condition)
{
    struct disk *disk = lock_disk(rack, bay);

    set_condition(disk, condition);
    pthread_mutex_unlock(&disk->lock);
}

enum condition disk_condition(struct rack *rack, unsigned bay)
{
    struct disk *disk = lock_disk(rack, bay);
    enum condition condition = disk->condition;

    pthread_mutex_unlock(&disk->lock);
    return condition;
}

void disk_pull(struct rack *rack, unsigned bay, struct dice *dice)
{
    struct disk *disk = lock_disk(rack, bay);

    set_condition(disk, DISK_ABSENT);
    medium_lose_power(&disk->medium, dice);
    pthread_mutex_unlock(&disk->lock);
}

void disk_read(struct rack *rack, unsigned bay, uint64_t offset, uint64_t length, void *out)
{
    struct disk *disk = lock_disk(rack, bay);

    medium_read(&disk->medium, offset, length, out);
    pthread_mutex_unlock(&disk->lock);
}

void disk_write(struct rack *rack, unsigned bay, uint64_t offset, uint64_t length,
                const void *bytes)
{
    struct disk *disk = lock_disk(rack, bay);

    medium_write(&disk->medium, offset, length, bytes);
    medium_flush(&disk->medium, offset, offset + length);
    pthread_mutex_unlock(&disk->lock);
}

void disk_rot(struct rack *rack, unsigned bay, uint64_t offset, struct dice *dice)
{
    struct disk *disk = lock_disk(rack, bay);
    uint8_t block[BLOCK_BYTES];

    if (one_in(dice, 4)) {
        list_push(&disk->bad_sectors, offset);
    } else {
        medium_read(&disk->medium, offset, BLOCK_BYTES, block);
        block[roll_below(dice, BLOCK_BYTES)] ^= 1 << roll_below(dice, 8);
        medium_write(&disk->medium, offset, BLOCK_BYTES, block);
        medium_flush(&disk->medium, offset, offset + BLOCK_BYTES);
    }
    pthread_mutex_unlock(&disk->lock);
}

void disk_remap(struct rack *rack, unsigned bay)
{
    struct disk *disk = lock_disk(rack, bay);

    disk->bad_sectors.count = 0;
    pthread_mutex_unlock(&disk->lock);
}

/* Whether the request touches a bad sector. A write cures those that it does. */
static bool meets_bad_sector(struct disk *disk, const struct store_request *request)
{
    bool met = false;

    for (size_t i = disk->bad_sectors.count; i-- > 0;) {
        if (disk->bad_sectors.items[i] - request->offset >= request->length)
            continue;
        met = true;
        if (request->kind != IO_READ)
            disk->bad_sectors.items[i] = disk->bad_sectors.items[--disk->bad_sectors.count];
    }
    return met;
}

static int carry_out(const struct handle *handle, const struct store_request *request)
{
    struct disk *disk = handle->disk;
    bool writes = io_destroys(request->kind);

    if (handle->arrival != disk->arrivals)
        return -ENODEV;
    if (request->kind == IO_CHECK || request->kind == IO_RESERVE)
        return 0;
    if (disk->condition == DISK_FAILING)
        return -EIO;
    if (writes && disk->condition == DISK_READ_ONLY)
        return -EROFS;
    if (request->kind == IO_FLUSH) {
        medium_flush(&disk->medium, request->offset, handle->store.size - request->offset);
        return 0;
    }

    if (request->offset > handle->store.size ||
        request->length > handle->store.size - request->offset)
        return writes ? -ENOSPC : -ENODATA;
    if (meets_bad_sector(disk, request) && !writes)
        return -EIO;
    if (writes)
        medium_write(&disk->medium, request->offset, request->length,
                     request->kind == IO_WRITE ? request->data : NULL);
    else
        medium_read(&disk->medium, request->offset, request->length, request->data);
    return 0;
}

static bool is_delayed(const struct handle *handle)
{
    enum condition condition = handle->disk->condition;
    return handle->arrival == handle->disk->arrivals &&
           (condition == DISK_SLOW || condition == DISK_HUNG);
}

struct delayed {
    struct job job;
    struct handle *handle;
    struct store_request *request;
};

static void finish_later(void *argument)
{
    struct delayed delayed = *(struct delayed *)argument;
    struct disk *disk = delayed.handle->disk;
    uint64_t due = clock_now() + SLOWNESS;

    free(argument);
    pthread_mutex_lock(&disk->lock);
    while (
        is_delayed(delayed.handle) &&
        mutex_wait_until(&disk->changed, &disk->lock, disk->condition == DISK_SLOW ? due : NEVER))
        ;
    int result = carry_out(delayed.handle, delayed.request);
    pthread_mutex_unlock(&disk->lock);
    delayed.request->done(delayed.request, result);
}

/* A healthy disk answers in the caller, which makes runs quick and nearly repeatable. */
static void submit(struct store *store, struct store_request *request)
{
    struct handle *handle = (struct handle *)store;
    struct rack *rack = handle->rack;
    unsigned bay = handle->disk - rack->disks;

    expect((request->offset | request->length | (uintptr_t)request->data) % BLOCK_BYTES == 0,
           "a request to %s is not aligned", store->path);
    expect(handle->writable || request->kind == IO_READ || request->kind == IO_CHECK,
           "%s was opened only for reading", store->path);

    /* A probe that was given up on may outlive its pool, and so the observer. It only reads. */
    bool observed = handle->writable && rack->observer;
    int result = observed ? rack->observer(rack->context, bay, request) : 0;

    lock_disk(rack, bay);
    bool later = result == 0 && is_delayed(handle);
    if (result == 0 && !later)
        result = carry_out(handle, request);
    pthread_mutex_unlock(&handle->disk->lock);

    if (later) {
        struct delayed *delayed = zeroed(1, sizeof *delayed);
        *delayed = (struct delayed){{.run = finish_later, .argument = delayed}, handle, request};
        background_run(&delayed->job);
    } else {
        request->done(request, result == REQUEST_IGNORED ? 0 : result);
    }
}

static int lock(struct store *store)
{
    struct handle *handle = (struct handle *)store;
    struct disk *disk = handle->disk;

    pthread_mutex_lock(&disk->lock);
    int result = handle->arrival != disk->arrivals ? -ENODEV : disk->locked_by ? -EBUSY : 0;
    if (result == 0)
        disk->locked_by = handle;
    pthread_mutex_unlock(&disk->lock);
    return result;
}

static void close_handle(struct store *store)
{
    struct handle *handle = (struct handle *)store;

    pthread_mutex_lock(&handle->disk->lock);
    if (handle->disk->locked_by == handle)
        handle->disk->locked_by = NULL;
    pthread_mutex_unlock(&handle->disk->lock);
    release(handle->rack);
    free(handle);
}

static const struct store_ops OPS = {.submit = submit, .lock = lock, .close = close_handle};

/* With a reference, or NULL. */
static struct rack *find_rack(const char *path, unsigned *bay)
{
    size_t number = strncmp(path, "/rack", 5) == 0 ? strtoul(path + 5, NULL, 10) : MOST_RACKS;

    pthread_mutex_lock(&registry_lock);
    struct rack *rack = number < MOST_RACKS ? registry[number] : NULL;
    for (*bay = 0; rack && strcmp(rack_path(rack, *bay), path) != 0;)
        if (++*bay == RACK_BAYS)
            rack = NULL;
    if (rack)
        rack->references++;
    pthread_mutex_unlock(&registry_lock);
    return rack;
}

int rack_open(const char *path, enum store_mode mode, struct store **out, struct error *error)
{
    unsigned bay;
    struct rack *rack = find_rack(path, &bay);
    if (!rack)
        return fail(error, -ENOENT, "there is no such bay");

    struct disk *disk = lock_disk(rack, bay);
    struct handle *handle = disk->condition == DISK_ABSENT ? NULL : zeroed(1, sizeof *handle);
    if (handle) {
        store_init(&handle->store, &OPS, path);
        handle->store.size = (uint64_t)disk->medium.blocks * BLOCK_BYTES;
        handle->store.identity[0] = (uintptr_t)disk;
        handle->store.identity[1] = handle->arrival = disk->arrivals;
        handle->rack = rack;
        handle->disk = disk;
        handle->writable = mode != STORE_READ;
        *out = &handle->store;
    }
    pthread_mutex_unlock(&disk->lock);
    if (handle)
        return 0;
    release(rack);
    return fail(error, -ENOENT, "the bay is empty");
}
