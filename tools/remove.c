#include "tools/ask.h"
#include "tools/commands.h"
#include "tools/output.h"
#include "tools/report.h"

static const char HELP[] =
    "Usage: mendfs remove --node OLD [--wait] [--json] POOL\n"
    "\n"
    "Copies a node's columns to the other nodes, and then takes it out of the pool.\n"
    "OLD is its id or last path. It refuses if the others cannot hold the data.\n" POOL_HELP "\n"
    "  --wait   return when the node is out, not when the copying has begun\n"
    "  --json   print the costs as JSON\n"
    "\n"
    "Example:\n"
    "  mendfs remove --node /dev/sdc --wait /mnt\n";

static int run(struct invocation *invocation)
{
    const json_t *node = json_object_get(invocation->request, "node");
    if (!node)
        return complain_usage("remove", "--node is missing");

    int status = set_old_node(invocation->request, node);
    return status ? status
                  : ask_pool(invocation,
                             &(struct question){.activity = "draining", .show = show_repair});
}

int command_remove(int argc, char **argv)
{
    static const struct flag FLAGS[] = {{"node", FLAG_WORD, "node"},
                                        {"wait", FLAG_SWITCH, "wait"},
                                        {"json", FLAG_SWITCH, "json"},
                                        {0}};
    return invoke(&(struct syntax){"remove", HELP, FLAGS, "POOL", false}, argc, argv, run);
}
