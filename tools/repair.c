#include "fs/control/json.h"
#include "tools/ask.h"
#include "tools/commands.h"
#include "tools/report.h"

static const char HELP[] =
    "Usage: mendfs repair [OPTION]... POOL\n"
    "\n"
    "Rebuilds whatever lacks redundancy, onto replacements, spares or the free space\n"
    "of other nodes, without waiting for missing nodes to return. It fails if the\n"
    "pool is still degraded afterwards.\n" POOL_HELP "\n"
    "  --dry-run         only say what it would read and send\n" PLAN_HELP
    "  --json            print the costs as JSON\n"
    "\n"
    "Example:\n"
    "  mendfs repair --dry-run /mnt\n";

static int run(struct invocation *invocation)
{
    struct question question = {.activity = "repairing",
                                .read_only = json_flag(invocation->request, "dry_run"),
                                .show = show_repair};
    return ask_pool(invocation, &question);
}

int command_repair(int argc, char **argv)
{
    static const struct flag FLAGS[] = {
        {"dry-run", FLAG_SWITCH, "dry_run"}, PLAN_FLAGS, {"json", FLAG_SWITCH, "json"}, {0}};
    return invoke(&(struct syntax){"repair", HELP, FLAGS, "POOL", false}, argc, argv, run);
}
