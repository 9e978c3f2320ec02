#include <stdio.h>

#include "fs/control/json.h"
#include "tools/ask.h"
#include "tools/commands.h"
#include "tools/output.h"
#include "tools/report.h"

static const char HELP[] =
    "Usage: mendfs online --node NODE [--wait] POOL\n"
    "\n"
    "Lets a node of the pool back in: one that kept failing, or a directory or image\n"
    "that has moved. NODE is its id, or its path now. It is sent what it missed.\n" POOL_HELP "\n"
    "  --wait   return when it has caught up\n"
    "\n"
    "Example:\n"
    "  mendfs online --node 3 /mnt\n";

static int show(const json_t *result, const json_t *request)
{
    (void)request;
    printf("Node %ju is online at ", (uintmax_t)json_count(result, "id"));
    print_member(result, "path");
    puts(".");
    return EXIT_DONE;
}

static int run(struct invocation *invocation)
{
    const json_t *node = json_object_get(invocation->request, "node");
    if (!node)
        return complain_usage("online", "--node is missing");

    int status = set_old_node(invocation->request, node);
    struct question question = {.activity = "catching up", .pardons = true, .show = show};
    return status ? status : ask_pool(invocation, &question);
}

int command_online(int argc, char **argv)
{
    static const struct flag FLAGS[] = {
        {"node", FLAG_WORD, "node"}, {"wait", FLAG_SWITCH, "wait"}, {0}};
    return invoke(&(struct syntax){"online", HELP, FLAGS, "POOL", false}, argc, argv, run);
}
