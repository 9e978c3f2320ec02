#include "tools/ask.h"
#include "tools/commands.h"
#include "tools/output.h"

static const char HELP[] =
    "Usage: mendfs sync MOUNTPOINT\n"
    "\n"
    "Returns once everything written so far is durable, mapped pages too. Unlike\n"
    "sync(1), it works on every kernel and for every user, and reports errors.\n"
    "\n"
    "Example:\n"
    "  mendfs sync /mnt\n";

static int run(struct invocation *invocation)
{
    struct mount mount;
    if (!mount_containing(invocation->operands[0], &mount))
        return complain(EXIT_FAILED, "no pool is mounted at %s", invocation->operands[0]);

    return ask_mount(&mount, invocation->request, &(struct question){0});
}

int command_sync(int argc, char **argv)
{
    static const struct flag FLAGS[] = {{0}};
    return invoke(&(struct syntax){"sync", HELP, FLAGS, "MOUNTPOINT", true}, argc, argv, run);
}
