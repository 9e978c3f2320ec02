/* umount.fuse.mendfs. Without it, umount(8) returns while the daemon is still committing. */
#include <fcntl.h>
#include <sched.h>
#include <stdio.h>
#include <sys/mount.h>
#include <unistd.h>

#include "tools/arguments.h"
#include "tools/commands.h"
#include "tools/output.h"
#include "tools/unmount.h"

#define EXIT_UMOUNT_FAILED 32 /* as umount(8) has it */

static const char HELP[] =
    "Usage: umount.fuse.mendfs [-flnrv] [-N NAMESPACE] MOUNTPOINT\n"
    "\n"
    "Run by umount(8). Unmounts a pool, and returns after its last commit.\n";

static int enter_namespace(const char *path)
{
    int namespace = open(path, O_RDONLY | O_CLOEXEC);
    int status = namespace >= 0 && setns(namespace, CLONE_NEWNS) == 0
                     ? EXIT_DONE
                     : complain(EXIT_UMOUNT_FAILED, "cannot enter the namespace %s: %m", path);
    if (namespace >= 0)
        close(namespace);
    return status;
}

int command_umount_helper(int argc, char **argv)
{
    static const struct option OPTIONS[] = {{"help", no_argument, NULL, 'h'}, {0}};
    struct unmounting how = {.quiet = true};
    const char *namespace = NULL;
    struct mount mount;

    for (int option; (option = getopt_long(argc, argv, ":hflnrvt:N:", OPTIONS, NULL)) != -1;) {
        if (option == 'h') {
            fputs(HELP, stdout);
            return EXIT_DONE;
        }
        if (option == '?' || option == ':')
            return complain_option("unmount", option, argv, OPTIONS);
        how.flags |= (option == 'f' ? MNT_FORCE : 0) | (option == 'l' ? MNT_DETACH : 0);
        how.else_read_only |= option == 'r';
        namespace = option == 'N' ? optarg : namespace;
    }
    if (argc - optind != 1)
        return complain_usage("unmount", "name one mount point");
    if (namespace && enter_namespace(namespace) != EXIT_DONE)
        return EXIT_UMOUNT_FAILED;
    if (!mount_at(argv[optind], &mount))
        return complain(EXIT_UMOUNT_FAILED, "no pool is mounted at %s", argv[optind]);
    return unmount_pool(&mount, how) == EXIT_DONE ? EXIT_DONE : EXIT_UMOUNT_FAILED;
}
