#include <stdio.h>
#include <unistd.h>

#include "backend/pool/discover.h"
#include "base/path.h"
#include "base/text.h"
#include "tools/ask.h"
#include "tools/commands.h"
#include "tools/daemon.h"
#include "tools/key_source.h"
#include "tools/nodes.h"
#include "tools/output.h"
#include "tools/remount.h"

/* While the machine starts, disks appear one by one. */
#define BOOT_TIME (300 * SECOND)
#define BOOT_DEVICE_WAIT (15 * SECOND)

static const char HELP[] =
    "Usage: mendfs mount [-f] [-o OPTION,...] NODE... MOUNTPOINT\n"
    "       mendfs mount -o remount,OPTION,... MOUNTPOINT\n"
    "\n"
    "Mounts a pool. List its nodes in any order; one that is missing is a warning.\n"
    "UUID=... or LABEL=... stands for a pool's block devices, and colons join nodes.\n"
    "\n"
    "  -f                    stay in the foreground\n"
    "  -o ro                 write nothing at all\n"
    "  -o allow_other        let other users in, as far as permissions allow\n"
    "  -o noatime            never record when a file was read (default: relatime)\n"
    "  -o discard            trim space as soon as it is freed; see `mendfs trim`\n"
    "  -o remount            change the options of a mounted pool\n"
    "  -o keyfile=FILE       the key of an encrypted pool; also --key-file FILE\n"
    "  -o encrypted          ask for a passphrase, and refuse a pool that needs none\n"
    "  -o degraded           mount although half of the nodes or more are missing\n"
    "  -o ro,salvage         mount although more are missing than the code tolerates\n"
    "  -o repair_delay=TIME  wait this long for a node to return before its columns\n"
    "                        are rebuilt on the others (default: 10m)\n"
    "  -o repair_rate=SIZE   rebuild at most this much each second\n"
    "  -o link_rate=SIZE     plan repairs for links that carry this much each second\n"
    "  -o rack_rate=SIZE     the same, for what enters or leaves a failure domain\n"
    "  -o disk_rate=SIZE     the same, for each disk on the network\n"
    "  -o deadline=TIME      fail a node that hangs for this long (default: 20s)\n"
    "  -o device_wait=TIME   wait this long for devices to appear (at boot: 15s)\n"
    "  -o heartbeat          guard against other hosts, even with no NBD node\n"
    "  -o snapdir=NAME       where snapshots appear, or none (default: .snapshots)\n"
    "  -o on_event=PROGRAM   run this for each event and change of state\n"
    "\n"
    "Example:\n"
    "  mendfs mount -o allow_other,noatime /dev/sd[b-g] /mnt\n";

static int check_mountpoint(const char *given, struct daemon_plan *plan)
{
    struct mount mount;
    struct stat status;
    struct label label;

    if (mount_at(given, &mount))
        return complain(EXIT_FAILED, "a pool is already mounted at %s", given);
    if (!realpath(given, plan->mountpoint) || stat(plan->mountpoint, &status) < 0)
        return complain(EXIT_FAILED, "cannot use %s as a mount point: %m", given);

    for (size_t i = 0; i < plan->count; i++) {
        const char *node = plan->nodes[i];
        if (is_uri(node))
            continue;
        if (path_is_within(plan->mountpoint, node))
            return complain(EXIT_FAILED, "the mount point %s is inside the node %s", given, node);
        if (path_is_within(node, plan->mountpoint))
            return complain(EXIT_FAILED,
                            "the node %s is inside the mount point %s, which would hide it", node,
                            given);
    }
    if (discover_label(plan->mountpoint, DEFAULT_DEADLINE, &label, NULL) == 0)
        return complain(EXIT_FAILED,
                        "%s is a node of a pool, not a mount point. Name the mount point after "
                        "the nodes",
                        given);
    if (!S_ISDIR(status.st_mode))
        return complain(EXIT_FAILED, "the mount point %s is not a directory", given);
    return EXIT_DONE;
}

/* mount(8) calls its helpers with -f for "fake", and with -s, -n, -v and -t. */
struct switches {
    bool helper, fake, sloppy;
};

/* -1 if the pool is to be mounted. */
static int parse(int argc, char **argv, struct switches *switches, struct daemon_plan *plan)
{
    static const struct option OPTIONS[] = {{"help", no_argument, NULL, 'h'},
                                            {"foreground", no_argument, NULL, 'F'},
                                            {"key-file", required_argument, NULL, 'K'},
                                            {0}};
    const char *letters = switches->helper ? ":hfo:snvt:" : ":hfo:";
    struct error error;

    for (int option; (option = getopt_long(argc, argv, letters, OPTIONS, NULL)) != -1;) {
        if (option == 'h') {
            fputs(HELP, stdout);
            return EXIT_DONE;
        }
        if (option == '?' || option == ':')
            return complain_option("mount", option, argv, OPTIONS);
        switches->sloppy |= option == 's';
        switches->fake |= option == 'f' && switches->helper;
        plan->foreground |= option == 'F' || (option == 'f' && !switches->helper);
        if (option == 'K' && mount_options_set_key_file(&plan->options, optarg, &error) < 0)
            return complain_usage("mount", "%s", error.text);
        if (option == 'o' && mount_options_parse(&plan->options, optarg, &error) < 0)
            return complain_usage("mount", "%s", error.text);
    }
    if (mount_options_finish(&plan->options, switches->sloppy, &error) < 0)
        return complain_usage("mount", "%s", error.text);
    if (plan->options.remount && optind == argc)
        return complain_usage("mount", "name the mount point");
    if (plan->options.remount)
        return remount(argv[argc - 1], plan->options.given, switches->helper, switches->fake);
    if (argc - optind < 2)
        return complain_usage("mount", "list the pool's nodes, and then the mount point");
    return -1;
}

/* Whether it is this very pool that is mounted there. */
static bool is_mounted_at(const struct daemon_plan *plan, const char *mountpoint)
{
    struct mount there, ours;
    struct label label;

    for (size_t i = 0; mount_at(mountpoint, &there) && i < plan->count; i++)
        if (discover_label(plan->nodes[i], DEFAULT_DEADLINE, &label, NULL) == 0)
            return mount_of_pool(uuid_text(label.pool).text, &ours) && ours.device == there.device;
    return false;
}

static bool any_node_exists(const struct daemon_plan *plan)
{
    for (size_t i = 0; i < plan->count; i++)
        if (is_uri(plan->nodes[i]) || access(plan->nodes[i], F_OK) == 0)
            return true;
    return false;
}

static int mount_nodes(struct daemon_plan *plan, const struct switches *switches,
                       const char *mountpoint)
{
    /*
     * `mount -a` cannot tell that this line is done, since the mount's source is the pool's name.
     */
    if (switches->helper && is_mounted_at(plan, mountpoint))
        return EXIT_DONE;
    if (switches->helper && plan->options.nofail && !any_node_exists(plan))
        return complain(EXIT_DONE, "warning: the pool for %s is not there", mountpoint);

    int status = check_mountpoint(mountpoint, plan);
    return status || switches->fake ? status : daemon_run(plan);
}

/* Before the fork, which closes the descriptor that a path such as /dev/fd/5 stands for. */
static void prepare_key(const struct mount_options *options)
{
    key_source_set_asking(ASK_TERMINAL_OR_SYSTEMD);
    if (*options->key_file)
        key_source_use_file(options->key_file);
    if (options->encrypted)
        key_source_insist();
}

int command_mount(int argc, char **argv)
{
    struct switches switches = {.helper = is_mount_helper()};
    struct daemon_plan plan = {0};
    struct error error;
    node_list nodes;

    mount_options_init(&plan.options);
    if (switches.helper && clock_uptime() < BOOT_TIME)
        plan.options.device_wait = BOOT_DEVICE_WAIT;
    int status = parse(argc, argv, &switches, &plan);
    if (status < 0 && switches.helper)
        daemon_follow_mount();
    if (status < 0)
        prepare_key(&plan.options);
    if (status < 0 && !plan.foreground)
        status = daemon_fork();
    if (status >= 0)
        return status;

    struct node_search search = {switches.helper, plan.options.device_wait};
    int result = nodes_resolve(argv + optind, argc - optind - 1, search, &nodes, &error);
    plan.nodes = nodes_paths(&nodes);
    plan.count = nodes.count;

    /* The helper's own letters mean something else to `mendfs mount`. */
    char *helper_options[] = {"-o", plan.options.given + 1};
    plan.line = (struct command_line){"mount", argv + 1, optind - 1, argv[argc - 1]};
    if (switches.helper) {
        plan.line.options = helper_options;
        plan.line.option_count = *plan.options.given ? 2 : 0;
    }
    if (result == 0 ||
        (result == -ENOENT && switches.helper && plan.options.nofail && !nodes.count))
        status = mount_nodes(&plan, &switches, argv[argc - 1]);
    else
        status = complain(result == -EINVAL ? EXIT_USAGE : EXIT_FAILED, "%s", error.text);
    nodes_free(&nodes);
    return status;
}
