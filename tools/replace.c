#include "fs/control/json.h"
#include "tools/ask.h"
#include "tools/commands.h"
#include "tools/output.h"
#include "tools/report.h"

static const char HELP[] =
    "Usage: mendfs replace --node OLD --with NODE [OPTION]... POOL\n"
    "\n"
    "Puts NODE in the place of OLD, which is a node's id or last path, and rebuilds\n"
    "its columns there. If OLD still works they are copied. Give several pairs to\n"
    "rebuild several nodes in one pass. Where that is quicker, the columns are first\n"
    "rebuilt onto the free space of all nodes, and NODE is filled afterwards.\n" POOL_HELP "\n"
    "  --wait            return when all that is done, not when it has begun\n" PLAN_HELP
    "  --size SIZE       the most that a new directory may take\n"
    "  --force           erase a NODE that holds something\n"
    "  --json            print the costs as JSON\n"
    "\n"
    "Example:\n"
    "  mendfs replace --node 2 --with /dev/sdh --wait /mnt\n";

static int show(const json_t *report, const json_t *request)
{
    int status = show_repair(report, request);

    if (json_flag(report, "degraded"))
        complain(0,
                 "warning: the pool is still degraded, and tolerates %ju of its usual %ju losses. "
                 "`mendfs status` says what else it needs",
                 (uintmax_t)json_count(report, "tolerates"),
                 (uintmax_t)json_count(report, "tolerates_when_healthy"));
    return status;
}

static int run(struct invocation *invocation)
{
    json_t *request = invocation->request;
    const json_t *old = json_object_get(request, "old"), *with = json_object_get(request, "with");
    int status = EXIT_DONE;

    if (json_array_size(old) == 0 || json_array_size(old) != json_array_size(with))
        return complain_usage("replace", "give a --node and a --with for each node to replace");
    json_t *pairs = json_array();
    json_object_set_new(request, "pairs", pairs);
    for (size_t i = 0; status == EXIT_DONE && i < json_array_size(old); i++) {
        json_t *pair = json_object();
        status = set_old_node(pair, json_array_get(old, i));
        if (status == EXIT_DONE)
            status = set_new_node(pair, json_array_get(with, i), invocation);
        json_array_append_new(pairs, pair);
    }

    /* To replace nodes is to say that they are not in use elsewhere. */
    struct question question = {.activity = "rebuilding", .degraded = true, .show = show};
    return status ? status : ask_pool(invocation, &question);
}

int command_replace(int argc, char **argv)
{
    static const struct flag FLAGS[] = {
        {"node", FLAG_LIST, "old"},    {"with", FLAG_LIST, "with"},
        {"wait", FLAG_SWITCH, "wait"}, PLAN_FLAGS,
        {"size", FLAG_SIZE, "size"},   {"force", FLAG_SWITCH, "force"},
        {"json", FLAG_SWITCH, "json"}, {0}};
    return invoke(&(struct syntax){"replace", HELP, FLAGS, "POOL", false}, argc, argv, run);
}
