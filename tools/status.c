#include "tools/status.h"

#include <poll.h>
#include <stdio.h>
#include <unistd.h>

#include "base/text.h"
#include "fs/control/json.h"
#include "tools/ask.h"
#include "tools/commands.h"
#include "tools/output.h"

static const char HELP[] =
    "Usage: mendfs status [--json | --prometheus] [--watch] POOL\n"
    "\n"
    "Shows the state of a pool and its nodes. The exit status is 0 only if the pool\n"
    "is healthy.\n" POOL_HELP "\n"
    "  --json         print it as JSON\n"
    "  --prometheus   print it as Prometheus metrics\n"
    "  --watch        show it again every second, until interrupted\n"
    "\n"
    "Example:\n"
    "  mendfs status /mnt\n";

static bool answered;

static int show(const json_t *status, const json_t *request)
{
    struct winsize screen = {0};

    answered = true;
    if (json_flag(request, "watch") && ioctl(STDOUT_FILENO, TIOCGWINSZ, &screen) == 0)
        fputs("\033[H\033[J", stdout);
    if (json_flag(request, "json"))
        print_json(status);
    else if (json_flag(request, "prometheus"))
        status_print_prometheus(status);
    else
        status_print(status, screen.ws_row ? &screen : NULL);
    return strcmp(json_word(status, "state"), "healthy") == 0 ? EXIT_DONE : EXIT_FAILED;
}

static int show_locked(const struct label *label, const json_t *request)
{
    struct short_text uuid = uuid_text(label->pool);
    json_t *status = json_pack("{ss so ss sb}", "state", "locked", "name", json_bytes(label->name),
                               "uuid", uuid.text, "encrypted", true);

    if (json_flag(request, "json"))
        print_json(status);
    json_decref(status);
    return complain(EXIT_FAILED,
                    "the pool %s is encrypted, and its state cannot be read without a key. Use "
                    "--key-file FILE, or type its passphrase on a terminal",
                    *label->name ? label->name : uuid.text);
}

static int watch(const struct invocation *invocation, const struct question *question)
{
    struct mount mount;

    if (invocation->count > 1 || !mount_containing(invocation->operands[0], &mount))
        return complain_usage("status", "--watch needs a mount point");
    setvbuf(stdout, NULL, _IOFBF, 1 << 16);
    for (;;) {
        answered = false;
        int status = ask_mount(&mount, invocation->request, question);
        if (!answered || fflush(stdout) != 0)
            return status;
        poll(NULL, 0, 1000);
        if (!mount_containing(invocation->operands[0], &mount))
            return complain(EXIT_FAILED, "the pool has been unmounted");
    }
}

static int run(struct invocation *invocation)
{
    struct question question = {.read_only = true, .show = show, .show_locked = show_locked};
    bool json = json_flag(invocation->request, "json");
    bool prometheus = json_flag(invocation->request, "prometheus");

    question.advises = !json && !prometheus;
    if (json && prometheus)
        return complain_usage("status", "--json and --prometheus exclude each other");
    return json_flag(invocation->request, "watch") ? watch(invocation, &question)
                                                   : ask_pool(invocation, &question);
}

int command_status(int argc, char **argv)
{
    static const struct flag FLAGS[] = {{"json", FLAG_SWITCH, "json"},
                                        {"prometheus", FLAG_SWITCH, "prometheus"},
                                        {"watch", FLAG_SWITCH, "watch"},
                                        {0}};
    return invoke(&(struct syntax){"status", HELP, FLAGS, "POOL", false}, argc, argv, run);
}
