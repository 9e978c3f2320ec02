#include <stdio.h>

#include "base/text.h"
#include "fs/control/json.h"
#include "tools/ask.h"
#include "tools/commands.h"
#include "tools/output.h"

static const char HELP[] =
    "Usage: mendfs trim [--json] POOL\n"
    "\n"
    "Tells each node which of its space is free, as fstrim does, so that thin disks,\n"
    "image files and flash get it back. A mounted pool stays in use. To trim space\n"
    "as soon as it is freed, mount with -o discard.\n"
    "\n" POOL_HELP "\n"
    "Example:\n"
    "  mendfs trim /mnt\n";

static int show(const json_t *result, const json_t *request)
{
    const json_t *nodes = json_object_get(result, "nodes");

    if (json_flag(request, "json")) {
        print_json(result);
        return EXIT_DONE;
    }
    printf("Trimmed %s of free space.\n", size_text(json_count(result, "trimmed_bytes")).text);
    for (size_t i = 0; i < json_array_size(nodes); i++) {
        const json_t *node = json_array_get(nodes, i);
        bool absent = strcmp(json_word(node, "outcome"), "absent") == 0;
        if (absent || strcmp(json_word(node, "outcome"), "unsupported") == 0)
            printf("Node %ju (%s) %s.\n", (uintmax_t)json_count(node, "id"),
                   json_word(node, "path"), absent ? "is not there" : "does not support trimming");
    }
    return EXIT_DONE;
}

static int run(struct invocation *invocation)
{
    return ask_pool(invocation, &(struct question){.activity = "trimming", .show = show});
}

int command_trim(int argc, char **argv)
{
    static const struct flag FLAGS[] = {{"json", FLAG_SWITCH, "json"}, {0}};
    return invoke(&(struct syntax){"trim", HELP, FLAGS, "POOL", false}, argc, argv, run);
}
