#include <stdio.h>

#include "fs/control/json.h"
#include "tools/ask.h"
#include "tools/commands.h"
#include "tools/output.h"
#include "tools/report.h"

static const char HELP[] =
    "Usage: mendfs add --node NODE[@DOMAIN] [OPTION]... POOL\n"
    "\n"
    "Adds a node of any size. Columns move onto it in the background, as far as that\n"
    "makes more space usable.\n" POOL_HELP "\n"
    "  --spare       keep it empty, to take the place of the next node that fails\n"
    "  --wait        return when the columns have moved\n"
    "  --size SIZE   the most that a directory may take\n"
    "  --force       erase a NODE that holds something\n"
    "\n"
    "Example:\n"
    "  mendfs add --node /dev/sdh --spare /mnt\n";

static int show(const json_t *result, const json_t *request)
{
    print_member(result, "path");
    printf(" is node %ju", (uintmax_t)json_count(result, "id"));
    if (json_flag(request, "spare"))
        printf(json_flag(result, "active") ? ", which was out" : ", a spare");
    puts(".");
    return EXIT_DONE;
}

static int run(struct invocation *invocation)
{
    const json_t *node = json_object_get(invocation->request, "node");
    if (!node)
        return complain_usage("add", "--node is missing");

    int status = set_new_node(invocation->request, node, invocation);
    return status ? status
                  : ask_pool(invocation, &(struct question){.activity = "moving", .show = show});
}

int command_add(int argc, char **argv)
{
    static const struct flag FLAGS[] = {
        {"node", FLAG_WORD, "node"}, {"spare", FLAG_SWITCH, "spare"}, {"wait", FLAG_SWITCH, "wait"},
        {"size", FLAG_SIZE, "size"}, {"force", FLAG_SWITCH, "force"}, {0}};
    return invoke(&(struct syntax){"add", HELP, FLAGS, "POOL", false}, argc, argv, run);
}
