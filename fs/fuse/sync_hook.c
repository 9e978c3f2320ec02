#include "fs/fuse/sync_hook.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <linux/loop.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/uio.h>
#include <unistd.h>

#include "base/background.h"
#include "base/clock.h"
#include "base/util.h"
#include "fs/fuse/detached.h"

/* Far from the numbers that people use, and may expect to find free again. */
#define FIRST_LOOP 1000
#define MOST_LOOPS 1000

/* From the protocol of Linux 6.18, which the headers at hand may predate. */
#define PROTOCOL_MINOR 45
#define OPCODE_SYNCFS 50
#define INIT_HAS_FLAGS2 (1U << 30)
#define INIT2_REQUEST_TIMEOUT (1U << 10)

struct init_reply {
    uint32_t major, minor, max_readahead, flags, unused[4], flags2, max_stack_depth;
    uint16_t timeout_seconds, padding[11];
};

union request {
    struct {
        struct fuse_in_header header;
        uint32_t major, minor; /* of INIT */
    };
    char bytes[FUSE_MIN_READ_BUFFER];
};

struct sync_hook {
    void (*commit)(void *);
    void *context;
    uint64_t patience;
    int device, mount; /* negative while it is not set up */
    int stop_signal;
    struct service service;
};

static int try_loop(int control, int number, int backing, char path[32])
{
    struct loop_config config = {
        .fd = backing, .info = {.lo_flags = LO_FLAGS_AUTOCLEAR, .lo_file_name = "mendfs-sync"}};

    snprintf(path, 32, "/dev/loop%d", number);
    if (ioctl(control, LOOP_CTL_ADD, number) < 0 && errno != EEXIST)
        return -errno;
    int loop = open(path, O_RDWR | O_CLOEXEC);
    if (loop < 0)
        return errno == ENXIO ? -EBUSY : -errno; /* it is just being detached */
    if (ioctl(loop, LOOP_CONFIGURE, &config) == 0)
        return loop;

    int result = -errno;
    close(loop);
    return result;
}

/* Returns an empty loop device, which detaches itself at its last close. */
static int open_loop(char path[32])
{
    int control = open("/dev/loop-control", O_RDWR | O_CLOEXEC);
    if (control < 0)
        return -errno;

    int backing = memfd_create("mendfs-sync", MFD_CLOEXEC);
    int result = backing < 0 ? -errno : -EBUSY;
    for (int i = 0; result == -EBUSY && i < MOST_LOOPS; i++)
        result = try_loop(control, FIRST_LOOP + i, backing, path);
    if (backing >= 0)
        close(backing);
    close(control);
    return result;
}

static bool answer(int device, const union request *request, int error, void *body, size_t length)
{
    struct fuse_out_header header = {sizeof header + length, error, request->header.unique};
    return writev(device, (struct iovec[]){{&header, sizeof header}, {body, length}}, 2) > 0;
}

static bool negotiate(const struct sync_hook *hook)
{
    union request request;
    struct init_reply reply = {.major = FUSE_KERNEL_VERSION,
                               .minor = PROTOCOL_MINOR,
                               .flags = INIT_HAS_FLAGS2,
                               .flags2 = INIT2_REQUEST_TIMEOUT,
                               .timeout_seconds = clamp(hook->patience / SECOND, 1, UINT16_MAX)};

    return read(hook->device, &request, sizeof request) > 0 && request.header.opcode == FUSE_INIT &&
           request.minor >= PROTOCOL_MINOR &&
           answer(hook->device, &request, 0, &reply, sizeof reply);
}

/*
 * The device goes first, or unmounting would wait for an answer from this very process. When the
 * process is killed the kernel keeps that order, since it unmounts after closing all descriptors.
 */
static void take_down(struct sync_hook *hook)
{
    if (hook->device >= 0)
        close(hook->device);
    if (hook->mount >= 0)
        close(hook->mount);
    hook->device = hook->mount = -1;
}

static bool set_up(struct sync_hook *hook)
{
    char path[32];
    int loop = open_loop(path);
    if (loop < 0)
        return false;

    hook->device = open("/dev/fuse", O_RDWR | O_NONBLOCK | O_CLOEXEC);
    hook->mount = hook->device < 0 ? -1 : detached_mount("fuseblk", path, hook->device);
    close(loop);
    if (hook->mount >= 0 && negotiate(hook))
        return true;
    take_down(hook);
    return false;
}

static uint64_t serve(void *argument)
{
    struct sync_hook *hook = argument;
    union request request;

    if (hook->device < 0 && !set_up(hook))
        return SECOND;

    struct pollfd watched[] = {{.fd = hook->device, .events = POLLIN},
                               {.fd = hook->stop_signal, .events = POLLIN}};
    if (poll(watched, LENGTH(watched), -1) < 0)
        return MILLISECOND;
    if (watched[1].revents)
        return NEVER;
    if (read(hook->device, &request, sizeof request) < 0) {
        if (errno != EAGAIN && errno != EINTR)
            take_down(hook);
        return 0;
    }

    /* sync(2) cannot fail. ENOSYS tells the kernel to send no more interrupts. */
    bool syncs = request.header.opcode == OPCODE_SYNCFS;
    if (syncs)
        hook->commit(hook->context);
    answer(hook->device, &request, syncs ? 0 : -ENOSYS, NULL, 0);
    return 0;
}

struct sync_hook *sync_hook_start(void (*commit)(void *), void *context, uint64_t patience)
{
    struct sync_hook *hook = malloc(sizeof *hook);
    if (!hook)
        return NULL;

    *hook = (struct sync_hook){.commit = commit,
                               .context = context,
                               .patience = patience,
                               .device = -1,
                               .mount = -1,
                               .stop_signal = eventfd(0, EFD_CLOEXEC)};
    if (hook->stop_signal >= 0 && set_up(hook) &&
        service_start(&hook->service, "mendfs-sync", serve, hook) == 0)
        return hook;
    sync_hook_free(hook);
    return NULL;
}

void sync_hook_stop(struct sync_hook *hook)
{
    if (!hook)
        return;
    eventfd_write(hook->stop_signal, 1);
    service_stop(&hook->service);
}

void sync_hook_free(struct sync_hook *hook)
{
    if (!hook)
        return;
    sync_hook_stop(hook);
    take_down(hook);
    if (hook->stop_signal >= 0)
        close(hook->stop_signal);
    free(hook);
}
