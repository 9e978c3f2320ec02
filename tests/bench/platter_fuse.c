/*
 * platter-fuse COUNT GIB MOUNTPOINT serves the files 0 to COUNT - 1, each a hard disk of 2 TiB as
 * platter.h models it, to be put under direct-I/O loop devices.
 *
 * What is written stays in memory, so that no real disk adds its own delays. A virtual machine's
 * first touch of a page can take longer than the modelled write, so GIB are touched beforehand.
 *
 * The file `counters` has a line of JSON for each disk, and writing to it zeroes them. Writing to
 * the file `erase` makes all disks blank, and keeps their memory for what comes next.
 */
#include <errno.h>
#include <inttypes.h>
#include <math.h>
#include <poll.h>
#include <sched.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>

#include "base/util.h"
#include "fs/fuse/libfuse.h"
#include "tests/bench/platter.h"

#define DISK_BYTES (2 * TIB)
#define MOST_DISKS 1024
#define FOREVER 86400.0

/* A disk is a table of regions, and a region a table of chunks, which are packed in the arena. */
#define REGION_BYTES GIB
#define CHUNK_BYTES (64 * KIB)
#define ARENA_BYTES TIB
#define MOST_REQUEST_BYTES MIB

enum {
    COUNTERS_INODE = FUSE_ROOT_ID + 1,
    ERASE_INODE,
    FIRST_DISK_INODE
};

static struct disk {
    struct platter *platter;
    char **regions[DISK_BYTES / REGION_BYTES];
} * disks;

static size_t disk_count, arena_used;
static char *arena;

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

static char **chunk_at(struct disk *disk, uint64_t offset)
{
    char ***region = &disk->regions[offset / REGION_BYTES];
    if (!*region)
        *region = (char **)calloc(REGION_BYTES / CHUNK_BYTES, sizeof **region);
    if (!*region)
        abort();
    return *region + offset % REGION_BYTES / CHUNK_BYTES;
}

static void store(struct disk *disk, uint64_t offset, const char *bytes, size_t length)
{
    for (size_t done = 0, part; done < length; done += part) {
        char **chunk = chunk_at(disk, offset + done);
        size_t within = (offset + done) % CHUNK_BYTES;

        part = MIN(length - done, CHUNK_BYTES - within);
        if (!*chunk) {
            *chunk = memset(arena + arena_used, 0, part < CHUNK_BYTES ? CHUNK_BYTES : 0);
            arena_used += CHUNK_BYTES;
        }
        memcpy(*chunk + within, bytes + done, part);
    }
}

static void reply_contents(fuse_req_t request, struct disk *disk, uint64_t offset, size_t length)
{
    static char blank[CHUNK_BYTES];
    struct iovec parts[MOST_REQUEST_BYTES / CHUNK_BYTES + 1];
    int count = 0;

    for (size_t done = 0, part; done < length; done += part) {
        char *chunk = *chunk_at(disk, offset + done);
        size_t within = (offset + done) % CHUNK_BYTES;

        part = MIN(length - done, CHUNK_BYTES - within);
        parts[count++] = (struct iovec){chunk ? chunk + within : blank, part};
    }
    fuse_reply_iov(request, parts, count);
}

static void erase(void)
{
    for (struct disk *disk = disks; disk < disks + disk_count; disk++)
        for (size_t i = 0; i < LENGTH(disk->regions); i++) {
            free((void *)disk->regions[i]);
            disk->regions[i] = NULL;
        }
    arena_used = 0;
}

static void answer(const struct platter_request *request, void *disk)
{
    if (request->verb == PLATTER_READ)
        reply_contents(request->tag, disk, request->offset, request->length);
    else if (request->verb == PLATTER_WRITE)
        fuse_reply_write(request->tag, request->length);
    else
        fuse_reply_err(request->tag, 0);
}

static void submit(fuse_ino_t inode, struct platter_request request)
{
    if (inode < FIRST_DISK_INODE || request.length > MOST_REQUEST_BYTES)
        fuse_reply_err(request.tag, EINVAL);
    else if (platter_submit(disks[inode - FIRST_DISK_INODE].platter, request, now()) < 0)
        fuse_reply_err(request.tag, ENOMEM);
}

static void reply_counters(fuse_req_t request, size_t size, size_t offset)
{
    static char text[MOST_DISKS * 512];
    static size_t length;

    if (offset == 0)
        length = 0;
    for (size_t i = 0; offset == 0 && i < disk_count; i++) {
        const struct platter_counters *c = platter_counters(disks[i].platter);
        length += (size_t)snprintf(text + length, sizeof text - length,
                                   "{\"reads\": %" PRIu64 ", \"writes\": %" PRIu64
                                   ", \"flushes\": %" PRIu64 ", \"jumps\": %" PRIu64
                                   ", \"bytes_read\": %" PRIu64 ", \"bytes_written\": %" PRIu64
                                   ", \"deepest_queue\": %" PRIu64 ", \"busy_seconds\": %.6f}\n",
                                   c->reads, c->writes, c->flushes, c->jumps, c->bytes_read,
                                   c->bytes_written, c->deepest_queue, c->busy_seconds);
    }
    fuse_reply_buf(request, text + MIN(offset, length), MIN(size, excess(length, offset)));
}

static struct stat status_of(fuse_ino_t inode)
{
    return (struct stat){.st_ino = inode,
                         .st_mode = inode == FUSE_ROOT_ID ? S_IFDIR | 0700 : S_IFREG | 0600,
                         .st_nlink = 1,
                         .st_size = inode >= FIRST_DISK_INODE ? DISK_BYTES : 0};
}

static void on_init(void *context, struct fuse_conn_info *connection)
{
    (void)context;
    /* Direct I/O comes as background requests, and the kernel would hold back all but twelve. */
    connection->max_background = connection->congestion_threshold = UINT16_MAX;
}

/* 0 if there is none. */
static fuse_ino_t inode_named(const char *name)
{
    if (strcmp(name, "counters") == 0)
        return COUNTERS_INODE;
    if (strcmp(name, "erase") == 0)
        return ERASE_INODE;

    char *end;
    unsigned long number = strtoul(name, &end, 10);
    return *end == '\0' && number < disk_count ? FIRST_DISK_INODE + number : 0;
}

static void on_lookup(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    fuse_ino_t inode = inode_named(name);
    struct fuse_entry_param entry = {inode, 0, status_of(inode), FOREVER, FOREVER};

    (void)parent;
    fuse_reply_entry(request, &entry);
}

static void on_getattr(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file)
{
    struct stat status = status_of(inode);
    (void)file;
    fuse_reply_attr(request, &status, FOREVER);
}

static void on_open(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file)
{
    (void)inode;
    file->direct_io = true;
    fuse_reply_open(request, file);
}

static void on_read(fuse_req_t request, fuse_ino_t inode, size_t size, off_t offset,
                    struct fuse_file_info *file)
{
    (void)file;
    if (inode == COUNTERS_INODE)
        reply_counters(request, size, (size_t)offset);
    else if ((uint64_t)offset >= DISK_BYTES)
        fuse_reply_buf(request, NULL, 0);
    else
        submit(inode, (struct platter_request){PLATTER_READ, (uint64_t)offset,
                                               MIN(size, DISK_BYTES - (uint64_t)offset), request});
}

static void on_write(fuse_req_t request, fuse_ino_t inode, const char *bytes, size_t size,
                     off_t offset, struct fuse_file_info *file)
{
    (void)file;
    if (inode == COUNTERS_INODE) {
        for (size_t i = 0; i < disk_count; i++)
            *platter_counters(disks[i].platter) = (struct platter_counters){0};
        fuse_reply_write(request, size);
    } else if (inode == ERASE_INODE) {
        erase();
        fuse_reply_write(request, size);
    } else if ((uint64_t)offset + size > DISK_BYTES) {
        fuse_reply_err(request, ENOSPC);
    } else {
        store(&disks[inode - FIRST_DISK_INODE], (uint64_t)offset, bytes, size);
        submit(inode, (struct platter_request){PLATTER_WRITE, (uint64_t)offset, size, request});
    }
}

static void on_fsync(fuse_req_t request, fuse_ino_t inode, int data_only,
                     struct fuse_file_info *file)
{
    (void)data_only, (void)file;
    submit(inode, (struct platter_request){PLATTER_FLUSH, 0, 0, request});
}

/* Advances every disk, and waits for a request until one of them is due again. */
static bool await_request(struct fuse_session *session)
{
    struct pollfd device = {.fd = fuse_session_fd(session), .events = POLLIN};
    double due = now() + FOREVER;

    for (size_t i = 0; i < disk_count; i++)
        due = fmin(due, platter_advance(disks[i].platter, now()));
    double seconds = fmax(due - now(), 0);
    struct timespec patience = {(time_t)seconds, (long)(fmod(seconds, 1) * 1e9)};
    return ppoll(&device, 1, &patience, NULL) > 0;
}

static void serve(struct fuse_session *session)
{
    struct fuse_buf buffer = {0};

    /* A disk does not slow down when the processors are busy. This also makes timers exact. */
    if (sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){.sched_priority = 1}) != 0)
        perror("the disks will answer late under load: sched_setscheduler");
    while (!fuse_session_exited(session))
        if (await_request(session) && fuse_session_receive_buf(session, &buffer) > 0)
            fuse_session_process_buf(session, &buffer);
    free(buffer.mem);
}

static bool make_arena(size_t touched_bytes)
{
    arena = mmap(NULL, ARENA_BYTES, PROT_READ | PROT_WRITE,
                 MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (arena == MAP_FAILED)
        return false;
    madvise(arena, ARENA_BYTES, MADV_HUGEPAGE);
    memset(arena, 0, MIN(touched_bytes, ARENA_BYTES));
    return true;
}

static bool make_disks(size_t count)
{
    disks = calloc(count, sizeof *disks);
    for (; disks && disk_count < count; disk_count++) {
        disks[disk_count].platter = platter_new(DISK_BYTES, answer, &disks[disk_count]);
        if (!disks[disk_count].platter)
            break;
    }
    return disk_count == count;
}

int main(int argc, char **argv)
{
    static const struct fuse_lowlevel_ops OPERATIONS = {.init = on_init,
                                                        .lookup = on_lookup,
                                                        .getattr = on_getattr,
                                                        .open = on_open,
                                                        .read = on_read,
                                                        .write = on_write,
                                                        .fsync = on_fsync};
    unsigned long count = argc == 4 ? strtoul(argv[1], NULL, 10) : 0;
    if (count < 1 || count > MOST_DISKS) {
        fprintf(stderr, "usage: %s COUNT GIB MOUNTPOINT, with 1 to %d disks\n", argv[0],
                MOST_DISKS);
        return 2;
    }

    if (!make_arena(strtoul(argv[2], NULL, 10) * GIB) || !make_disks(count)) {
        fprintf(stderr, "%s: out of memory\n", argv[0]);
        return 1;
    }

    struct fuse_args arguments = FUSE_ARGS_INIT(1, argv);
    struct fuse_session *session =
        fuse_session_new(&arguments, &OPERATIONS, sizeof OPERATIONS, NULL);
    if (!session || fuse_session_mount(session, argv[3]) != 0)
        return 1;
    serve(session);
    fuse_session_destroy(session);
    return 0;
}
