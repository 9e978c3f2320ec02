#include <stdio.h>

#include "fs/control/json.h"
#include "fs/snapshot/name.h"
#include "fs/snapshot/retention.h"
#include "tools/ask.h"
#include "tools/commands.h"
#include "tools/output.h"
#include "tools/snapshot_print.h"

static const char HELP[] =
    "Usage: mendfs snapshot create   [--name NAME] POOL\n"
    "       mendfs snapshot list     POOL\n"
    "       mendfs snapshot diff     --from NAME [--to NAME] POOL\n"
    "       mendfs snapshot rollback --name NAME [--force] [--dry-run] POOL\n"
    "       mendfs snapshot delete   --name NAME [--wait] POOL\n"
    "       mendfs snapshot prune    --keep RULE,... [--dry-run] [--wait] POOL\n"
    "\n"
    "A snapshot is the whole pool as it was at one moment. It can be read at\n"
    ".snapshots/NAME in the pool's top directory.\n" POOL_HELP "\n"
    "  --name NAME   create's default is the time, as Samba expects it\n"
    "  --from NAME   show what was added (+), removed (-), changed (M) or renamed (R)\n"
    "  --to NAME     up to this snapshot, rather than up to now\n"
    "  --force       also delete the snapshots that are later than NAME\n"
    "  --dry-run     only say what would be discarded\n"
    "  --wait        return once the space is free\n"
    "  --keep RULE   hourly=N keeps the newest of each of the last N hours that have\n"
    "                one; likewise daily, weekly, monthly and yearly. last=N keeps\n"
    "                the newest N. Snapshots that you named are never pruned.\n"
    "  --json        print the result as JSON\n"
    "\n"
    "Example:\n"
    "  mendfs snapshot create --name before-upgrade /mnt\n"
    "  cp -a /mnt/.snapshots/before-upgrade/etc/fstab /mnt/etc/\n";

#define MOST_ACTION_FLAGS 4
#define WORD(name)            \
    {                         \
        name, FLAG_WORD, name \
    }
#define SWITCH(name)            \
    {                           \
        name, FLAG_SWITCH, name \
    }
#define DRY_RUN                           \
    {                                     \
        "dry-run", FLAG_SWITCH, "dry_run" \
    }

static const struct action {
    const char *command;
    const char *required; /* an option */
    struct flag flags[MOST_ACTION_FLAGS + 1];
    struct question question;
} ACTIONS[] = {
    {"snapshot create", NULL, {WORD("name"), SWITCH("json")}, {.show = show_created}},
    {"snapshot list", NULL, {SWITCH("json")}, {.read_only = true, .show = show_snapshots}},
    {"snapshot diff",
     "from",
     {WORD("from"), WORD("to"), SWITCH("json")},
     {.read_only = true, .show = show_diff_end, .show_part = show_changes}},
    {"snapshot rollback",
     "name",
     {WORD("name"), SWITCH("force"), DRY_RUN, SWITCH("json")},
     {.activity = "rolling back", .show = show_rollback, .show_part = show_discards}},
    {"snapshot delete",
     "name",
     {WORD("name"), SWITCH("wait"), SWITCH("json")},
     {.activity = "freeing", .show = show_deleted}},
    {"snapshot prune",
     "keep",
     {WORD("keep"), DRY_RUN, SWITCH("wait"), SWITCH("json")},
     {.activity = "freeing", .show = show_pruned}},
};

static const struct action *find_action(const char *word)
{
    for (size_t i = 0; i < LENGTH(ACTIONS); i++)
        if (strcmp(strchr(ACTIONS[i].command, ' ') + 1, word) == 0)
            return &ACTIONS[i];
    return NULL;
}

/* The pool checks these too. Doing it here spares opening one for a slip of the finger. */
static int check_values(const json_t *request, struct error *error)
{
    static const char *const NAME_KEYS[] = {"name", "from", "to"};
    char name[SNAPSHOT_MAX_NAME + 1];

    for (size_t i = 0; i < LENGTH(NAME_KEYS); i++) {
        const json_t *value = json_object_get(request, NAME_KEYS[i]);
        json_to_bytes(value, name, sizeof name);
        if (value && snapshot_name_check(name, error) < 0)
            return -EINVAL;
    }
    const char *rules = json_word(request, "keep");
    return *rules ? retention_parse(rules, &(struct retention){0}, error) : 0;
}

static int run(struct invocation *invocation)
{
    const json_t *request = invocation->request;
    const struct action *action = find_action(strchr(json_word(request, "command"), ' ') + 1);
    struct question question = action->question;
    struct error error;

    if (action->required && !json_object_get(request, action->required))
        return complain_usage(action->command, "--%s is missing", action->required);
    if (check_values(request, &error) < 0)
        return complain_usage(action->command, "%s", error.text);
    question.read_only |= json_flag(request, "dry_run");
    return ask_pool(invocation, &question);
}

int command_snapshot(int argc, char **argv)
{
    if (argc > 1 && (strcmp(argv[1], "--help") == 0 || strcmp(argv[1], "-h") == 0)) {
        fputs(HELP, stdout);
        return EXIT_DONE;
    }
    const struct action *action = argc > 1 ? find_action(argv[1]) : NULL;
    if (!action)
        return complain_usage("snapshot", "'snapshot' must be followed by create, list, diff, "
                                          "rollback, delete or prune");
    return invoke(&(struct syntax){action->command, HELP, action->flags, "POOL", false}, argc - 1,
                  argv + 1, run);
}
