#include "fs/fuse/inside.h"

#include <fcntl.h>
#include <pthread.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "fs/fuse/detached.h"

/*
 * A mount of the daemon's own is there even after a lazy unmount, and keeps no other busy. Without
 * the right to one, the mount point has to do, if it still leads here.
 */
int inside_open(const struct inside *inside)
{
    struct statx status;
    int root = detached_mount("fuse", "mendfs", fuse_session_fd(inside->session));

    if (root >= 0 || (root = open(inside->mountpoint, O_PATH | O_CLOEXEC)) < 0)
        return root;
    if (statx(root, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, 0, &status) == 0 &&
        makedev(status.stx_dev_major, status.stx_dev_minor) == inside->device)
        return root;
    close(root);
    return -1;
}

struct visitor {
    int root;
    void (*visit)(int root, void *context);
    void *context;
};

/*
 * Nothing can kill a thread that waits for this filesystem, until /dev/fuse is closed. So this one
 * first lets go of that descriptor, and cannot keep a killed daemon from ending.
 */
static void *visit_apart(void *argument)
{
    const struct visitor *visitor = argument;
    bool apart = close_range(visitor->root + 1, ~0U, CLOSE_RANGE_UNSHARE) == 0;

    if (apart)
        close_range(STDERR_FILENO + 1, visitor->root - 1, 0);
    visitor->visit(visitor->root, visitor->context);
    if (apart)
        close_range(visitor->root, visitor->root, 0);
    return NULL;
}

bool inside_visit(int root, void (*visit)(int root, void *context), void *context)
{
    struct visitor visitor = {root, visit, context};
    pthread_t thread;

    if (pthread_create(&thread, NULL, visit_apart, &visitor) != 0)
        return false;
    pthread_join(thread, NULL);
    return true;
}
