#include "tools/unmount.h"

#include <poll.h>
#include <spawn.h>
#include <sys/mount.h>
#include <sys/wait.h>
#include <unistd.h>

#include "fs/control/channel.h"
#include "tools/ask.h"
#include "tools/commands.h"
#include "tools/output.h"

static const char HELP[] = "Usage: mendfs unmount MOUNTPOINT\n"
                           "\n"
                           "Unmounts a pool, and returns once everything is durable.\n"
                           "\n"
                           "Example:\n"
                           "  mendfs unmount /mnt\n";

/* The kernel closes a file a moment after its program has ended. */
#define BUSY_ATTEMPTS 10

/* For an answer that a sound daemon gives at once. */
#define PATIENCE_MILLISECONDS 3000

static int detach_as_user(const struct mount *mount, struct unmounting how)
{
    char *arguments[] = {"fusermount3", how.flags & MNT_DETACH ? "-uz" : "-u", "--",
                         (char *)mount->point, NULL};
    int status = 0;
    pid_t child;

    if ((errno = posix_spawnp(&child, arguments[0], NULL, NULL, arguments, environ)) != 0)
        return complain(EXIT_FAILED, "cannot run fusermount3: %m");
    waitpid(child, &status, 0);
    return status ? complain(EXIT_FAILED, "cannot unmount %s", mount->point) : EXIT_DONE;
}

static bool make_read_only(const char *point)
{
    return mount(NULL, point, NULL, MS_REMOUNT | MS_RDONLY, NULL) == 0;
}

static int detach(const struct mount *mount, struct unmounting how)
{
    int result;

    for (int i = 1; (result = umount2(mount->point, how.flags | UMOUNT_NOFOLLOW)) < 0 &&
                    errno == EBUSY && i < BUSY_ATTEMPTS;
         i++)
        clock_sleep(20 * MILLISECOND);
    if (result == 0)
        return EXIT_DONE;
    if (errno == EPERM)
        return detach_as_user(mount, how);
    if (errno == EBUSY && how.else_read_only && make_read_only(mount->point))
        return complain(EXIT_DONE, "%s is busy, and is now read-only", mount->point);
    return complain(EXIT_FAILED, "cannot unmount %s: %s", mount->point,
                    errno == EBUSY ? "it is busy; `fuser -vm` lists the programs that use it"
                                   : strerror(errno));
}

static bool answers_soon(int socket)
{
    return poll(&(struct pollfd){.fd = socket, .events = POLLIN}, 1, PATIENCE_MILLISECONDS) > 0;
}

static int receive_status(int socket)
{
    json_t *reply;

    if (channel_receive(socket, SIZE_MAX, &reply) < 0)
        return complain(EXIT_FAILED, "the daemon died. Everything up to its last commit is safe");
    int status = reply_status(reply);
    json_decref(reply);
    return status;
}

static int send_command(int socket, const char *command)
{
    json_t *request = json_pack("{ss}", "command", command);
    int result = channel_send(socket, request);
    json_decref(request);
    return result;
}

/* Over a second connection to the same daemon. NULL if it takes no more requests. */
static json_t *ask_again(int socket, const struct mount *mount, const char *command)
{
    json_t *reply = NULL;
    int again = channel_connect_again(socket, mount->owner);
    if (again < 0)
        return NULL;

    if (send_command(again, command) == 0)
        channel_receive(again, SIZE_MAX, &reply);
    close(again);
    return reply;
}

/* A daemon of the first release cannot say, and counts as ending if it ends soon. */
static bool serves_on(int socket, const struct mount *mount)
{
    json_t *reply = ask_again(socket, mount, "mounted");
    const json_t *mounted = json_object_get(reply, "result");
    bool serves =
        reply && (json_is_boolean(mounted) ? json_is_true(mounted) : !answers_soon(socket));

    json_decref(reply);
    return serves;
}

/* An open file, a bind mount or another namespace keeps the daemon serving. It then syncs. */
static int await_daemon(int socket, const struct mount *mount, struct unmounting how)
{
    if (!serves_on(socket, mount) || (!how.quiet && answers_soon(socket)))
        return receive_status(socket);

    json_t *reply = ask_again(socket, mount, "sync");
    if (!reply || !serves_on(socket, mount)) {
        json_decref(reply);
        return receive_status(socket);
    }
    if (!how.quiet)
        complain(0, "warning: the pool is still mounted somewhere else");
    int status = reply_status(reply);
    json_decref(reply);
    return status;
}

/* "await" has the daemon report here once it has closed the pool. -1 if it does not answer. */
static int connect_for_the_end(const struct mount *mount, struct unmounting how)
{
    int socket = channel_connect(mount->device, mount->owner);
    if (socket < 0)
        return -1;

    send_command(socket, "await");
    if (!how.flags || answers_soon(socket))
        return socket;
    close(socket);
    return -1;
}

int unmount_pool(const struct mount *mount, struct unmounting how)
{
    int socket = connect_for_the_end(mount, how);
    if (socket < 0 && channel_find_elsewhere(mount->device)) {
        complain(0,
                 "warning: the daemon of %s runs in another network namespace, so its last commit "
                 "is not waited for",
                 mount->point);
        return detach(mount, how);
    }
    if (socket < 0) {
        complain(0, "warning: no daemon answers for %s; what it committed is safe", mount->point);
        return detach(mount, how);
    }

    int status = receive_status(socket);
    if (status == EXIT_DONE && (status = detach(mount, how)) == EXIT_DONE)
        status = await_daemon(socket, mount, how);
    close(socket);
    return status;
}

static int run(struct invocation *invocation)
{
    struct mount mount;

    if (!mount_at(invocation->operands[0], &mount))
        return complain(EXIT_FAILED, "no pool is mounted at %s", invocation->operands[0]);
    return unmount_pool(&mount, (struct unmounting){0});
}

int command_unmount(int argc, char **argv)
{
    static const struct flag FLAGS[] = {{0}};
    return invoke(&(struct syntax){"unmount", HELP, FLAGS, "MOUNTPOINT", true}, argc, argv, run);
}
