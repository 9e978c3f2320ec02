#include <stdio.h>

#include "fs/control/json.h"
#include "tools/ask.h"
#include "tools/commands.h"
#include "tools/output.h"
#include "tools/report.h"

static const char HELP[] =
    "Usage: mendfs online --node NODE... [--force] [--wait] POOL\n"
    "\n"
    "Lets a node of the pool back in: one that kept failing, or a directory or image\n"
    "that has moved. NODE is its id, or its path now. It is sent what it missed.\n" POOL_HELP "\n"
    "  --force   erase a filesystem, partition table or the like that was put on the\n"
    "            node, and then scrub the pool to heal what that overwrote\n"
    "  --wait    return when it has caught up\n"
    "\n"
    "Example:\n"
    "  mendfs online --node 3 /mnt\n";

static int show(const json_t *result, const json_t *request)
{
    (void)request;
    const json_t *nodes = json_object_get(result, "nodes");

    /* The daemon of an earlier release answers with the one node alone. */
    for (size_t i = 0; i < MAX(json_array_size(nodes), 1); i++) {
        const json_t *node = nodes ? json_array_get(nodes, i) : result;
        printf("Node %ju is online at ", (uintmax_t)json_count(node, "id"));
        print_member(node, "path");
        puts(".");
    }
    if (json_object_get(result, "healed_blocks"))
        printf("A scrub has healed %ju blocks.\n", (uintmax_t)json_count(result, "healed_blocks"));
    return EXIT_DONE;
}

static int ask(const struct invocation *invocation, const json_t *nodes)
{
    static char names[MAX_NODES][STORE_MAX_PATH];
    const char *reclaim[MAX_NODES];
    size_t count = json_flag(invocation->request, "force") ? json_array_size(nodes) : 0;

    for (size_t i = 0; i < count; i++) {
        json_to_bytes(json_array_get(nodes, i), names[i], sizeof names[i]);
        reclaim[i] = names[i];
    }
    return ask_pool(invocation, &(struct question){.activity = count ? "scrubbing" : "catching up",
                                                   .pardons = true,
                                                   .reclaim = reclaim,
                                                   .reclaim_count = count,
                                                   .show = show});
}

static int run(struct invocation *invocation)
{
    json_t *request = invocation->request, *nodes = json_object_get(request, "nodes");
    if (json_array_size(nodes) == 0)
        return complain_usage("online", "--node is missing");
    if (json_array_size(nodes) > MAX_NODES)
        return complain(EXIT_USAGE, "a pool has at most %d nodes", MAX_NODES);

    for (size_t i = 0; i < json_array_size(nodes); i++) {
        int status = set_old_node(request, json_array_get(nodes, i));
        if (status != EXIT_DONE)
            return status;
        json_array_set(nodes, i, json_object_get(request, "node"));
    }
    return ask(invocation, nodes);
}

int command_online(int argc, char **argv)
{
    static const struct flag FLAGS[] = {{"node", FLAG_LIST, "nodes"},
                                        {"force", FLAG_SWITCH, "force"},
                                        {"wait", FLAG_SWITCH, "wait"},
                                        {0}};
    return invoke(&(struct syntax){"online", HELP, FLAGS, "POOL", false}, argc, argv, run);
}
