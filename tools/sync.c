#include <fcntl.h>
#include <unistd.h>

#include "tools/ask.h"
#include "tools/commands.h"
#include "tools/output.h"

static const char HELP[] =
    "Usage: mendfs sync MOUNTPOINT\n"
    "\n"
    "Returns once everything written so far is durable. Use it in place of sync(1),\n"
    "which the kernel does not pass on to a FUSE filesystem.\n"
    "\n"
    "Example:\n"
    "  mendfs sync /mnt\n";

static int run(struct invocation *invocation)
{
    struct mount mount;
    if (!mount_containing(invocation->operands[0], &mount))
        return complain(EXIT_FAILED, "no pool is mounted at %s", invocation->operands[0]);

    /* This hands the daemon the pages that programs have changed through mmap(). */
    int root = open(mount.point, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    int failure = root >= 0 && syncfs(root) < 0 ? errno : 0;
    if (root >= 0)
        close(root);

    int status = ask_mount(&mount, invocation->request, &(struct question){0});
    return failure ? complain(EXIT_FAILED, "some mapped pages could not be written: %s",
                              strerror(failure))
                   : status;
}

int command_sync(int argc, char **argv)
{
    static const struct flag FLAGS[] = {{0}};
    return invoke(&(struct syntax){"sync", HELP, FLAGS, "MOUNTPOINT", true}, argc, argv, run);
}
