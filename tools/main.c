/* The one program: picks the subcommand from the first argument, or from its own name. */
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/buffer.h"
#include "base/secret.h"
#include "base/util.h"
#include "codes/kernel.h"
#include "tools/commands.h"
#include "tools/guess.h"
#include "tools/key_source.h"
#include "tools/mount_options.h"
#include "tools/output.h"

static const struct command {
    const char *name;
    int (*run)(int argc, char **argv);
    const char *summary;
} COMMANDS[] = {
    {"create", command_create, "make a pool on disks, directories or NBD exports"},
    {"mount", command_mount, "mount a pool"},
    {"unmount", command_unmount, "commit and unmount; also spelt umount"},
    {"sync", command_sync, "make everything written so far durable"},
    {"status", command_status, "show the state of a pool and its nodes"},
    {"list", command_list, "show the pools on this machine's disks"},
    {"snapshot", command_snapshot, "take, list, compare, roll back to and delete snapshots"},
    {"key", command_key, "add, remove and list the keys of an encrypted pool"},
    {"replace", command_replace, "rebuild a node onto a new one"},
    {"repair", command_repair, "rebuild whatever lacks redundancy, now"},
    {"scrub", command_scrub, "verify every block, and heal the bad ones"},
    {"trim", command_trim, "give free space back to thin disks, images and flash"},
    {"fsck", command_fsck, "check and correct an unmounted pool"},
    {"add", command_add, "add a node or a spare"},
    {"remove", command_remove, "drain a node and take it out"},
    {"online", command_online, "let a node back in"},
    {"policy", command_policy, "show or set the code and compression of a directory"},
    {"defrag", command_defrag, "put scattered files in order"},
    {"clone", command_clone, "copy a file or a tree without taking space"},
    {"serve", command_serve, "serve disks to another host, and help to repair them"},
    {"codes", command_codes, "compare the codes that fit a number of nodes"},
    {"explain", command_explain, "show how a code repairs lost columns"},
};

static void print_help(FILE *to)
{
    fputs("Usage: mendfs COMMAND [ARGUMENT]...\n"
          "\n"
          "A filesystem that stripes files over disks with an erasure code.\n"
          "\n",
          to);
    for (size_t i = 0; i < LENGTH(COMMANDS); i++)
        fprintf(to, "  %-9s %s\n", COMMANDS[i].name, COMMANDS[i].summary);
    fputs("\n"
          "'mendfs COMMAND --help' gives its options, and 'mendfs --version' the release.\n"
          "\n"
          "Example:\n"
          "  mendfs create /dev/sd[b-g]\n"
          "  mendfs mount /dev/sd[b-g] /mnt\n",
          to);
}

static int complain_command(const char *name)
{
    /* What zpool and mdadm call them. */
    static const char *const FOREIGN[][2] = {
        {"import", "mount"},    {"assemble", "mount"}, {"export", "unmount"}, {"stop", "unmount"},
        {"resilver", "repair"}, {"detail", "status"},  {"check", "scrub"},    {"mkfs", "create"},
    };
    struct guess guess = {.typed = name};

    for (size_t i = 0; i < LENGTH(COMMANDS); i++)
        guess_consider(&guess, COMMANDS[i].name);
    for (size_t i = 0; i < LENGTH(FOREIGN); i++)
        if (strcmp(FOREIGN[i][0], name + strspn(name, "-")) == 0)
            guess.best = FOREIGN[i][1];
    return complain_usage("", "unknown command '%s'%s", name, guess_text(&guess, "").text);
}

static int run(const char *name, int argc, char **argv)
{
    if (strcmp(name, "umount") == 0)
        name = "unmount";
    for (size_t i = 0; i < LENGTH(COMMANDS); i++)
        if (strcmp(COMMANDS[i].name, name) == 0)
            return COMMANDS[i].run(argc, argv);
    return complain_command(name);
}

static int dispatch(int argc, char **argv)
{
    if (argc == 2 && (strcmp(argv[1], "--version") == 0 || strcmp(argv[1], "-V") == 0 ||
                      strcmp(argv[1], "version") == 0)) {
        puts("mendfs " MENDFS_VERSION);
        return EXIT_DONE;
    }
    if (strcmp(program_invocation_short_name, "mkfs.mendfs") == 0)
        return run("create", argc, argv);
    if (strcmp(program_invocation_short_name, "fsck.mendfs") == 0)
        return run("fsck", argc, argv);
    if (is_mount_helper())
        return run("mount", argc, argv);
    if (strcmp(program_invocation_short_name, "umount.fuse.mendfs") == 0)
        return command_umount_helper(argc, argv);

    if (argc < 2) {
        print_help(stderr);
        return EXIT_USAGE;
    }
    if (strcmp(argv[1], "help") != 0 && strcmp(argv[1], "--help") != 0 &&
        strcmp(argv[1], "-h") != 0)
        return run(argv[1], argc - 1, argv + 1);
    if (argc > 2)
        return run(argv[2], 2, (char *[]){argv[2], "--help", NULL});
    print_help(stdout);
    return EXIT_DONE;
}

int main(int argc, char **argv)
{
    /* A closed pipe or a limit on file size must not stop a command between two writes. */
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);

    buffer_tune_allocator();
    json_set_alloc_funcs(malloc, free_wiped); /* `key add` has a secret in its request */

    struct error warning;
    if (kernel_fell_back(&warning))
        complain(0, "warning: %s", warning.text);

    int status = dispatch(argc, argv);
    key_source_forget();
    if (fflush(stdout) != 0 && errno != EPIPE && status == EXIT_DONE)
        return complain(EXIT_FAILED, "cannot write the output: %s", strerror(errno));
    return status;
}
