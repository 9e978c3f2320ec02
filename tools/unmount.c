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

static int detach(const struct mount *mount)
{
    char *arguments[] = {"fusermount3", "-u", "--", (char *)mount->point, NULL};
    int result, status = 0;
    pid_t child;

    for (int i = 1; (result = umount2(mount->point, UMOUNT_NOFOLLOW)) < 0 && errno == EBUSY &&
                    i < BUSY_ATTEMPTS;
         i++)
        clock_sleep(20 * MILLISECOND);
    if (result == 0)
        return EXIT_DONE;
    if (errno != EPERM)
        return complain(EXIT_FAILED, "cannot unmount %s: %s", mount->point,
                        errno == EBUSY ? "it is busy; `fuser -vm` lists the programs that use it"
                                       : strerror(errno));

    if ((errno = posix_spawnp(&child, arguments[0], NULL, NULL, arguments, environ)) != 0)
        return complain(EXIT_FAILED, "cannot run fusermount3: %m");
    waitpid(child, &status, 0);
    return status ? complain(EXIT_FAILED, "cannot unmount %s", mount->point) : EXIT_DONE;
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

/* A bind mount, or another mount namespace, keeps the daemon serving. It is then asked to sync. */
static int await_daemon(int socket, const struct mount *mount)
{
    if (poll(&(struct pollfd){.fd = socket, .events = POLLIN}, 1, 3000) > 0)
        return receive_status(socket);

    int again = channel_connect_again(socket, mount->owner);
    if (again < 0)
        return receive_status(socket);

    json_t *request = json_pack("{ss}", "command", "sync");
    complain(0, "warning: the pool is still mounted somewhere else");
    channel_send(again, request);
    json_decref(request);
    int status = receive_status(again);
    close(again);
    return status;
}

static int run(struct invocation *invocation)
{
    struct mount mount;
    if (!mount_at(invocation->operands[0], &mount))
        return complain(EXIT_FAILED, "no pool is mounted at %s", invocation->operands[0]);

    int socket = channel_connect(mount.device, mount.owner);
    if (socket < 0) {
        complain(0, "warning: no daemon answers for %s; what it committed is safe", mount.point);
        return detach(&mount);
    }

    json_object_set_new(invocation->request, "command", json_string("await"));
    channel_send(socket, invocation->request);
    int status = receive_status(socket);
    if (status == EXIT_DONE && (status = detach(&mount)) == EXIT_DONE)
        status = await_daemon(socket, &mount);
    close(socket);
    return status;
}

int command_unmount(int argc, char **argv)
{
    static const struct flag FLAGS[] = {{0}};
    return invoke(&(struct syntax){"unmount", HELP, FLAGS, "MOUNTPOINT", true}, argc, argv, run);
}
