#include <stdio.h>

#include "base/text.h"
#include "fs/control/json.h"
#include "tools/ask.h"
#include "tools/commands.h"
#include "tools/output.h"

static const char HELP[] =
    "Usage: mendfs policy [--code CODE] [--rewrite] [--json] PATH\n"
    "\n"
    "Shows or sets the code of a directory or file in a mounted pool. A new file\n"
    "takes the code of the nearest directory above it that has one.\n"
    "\n"
    "  --code CODE   auto, K+M, or a name from `mendfs codes`\n"
    "  --rewrite     also convert the files that are there already\n"
    "\n"
    "Example:\n"
    "  mendfs policy --code 6+3 --rewrite /mnt\n";

static int show(const json_t *result, const json_t *request)
{
    if (json_flag(request, "json")) {
        print_json(result);
        return EXIT_DONE;
    }
    puts(json_word(result, "code"));
    if (json_flag(request, "rewrite"))
        printf("Converted %s in %ju file%s.\n",
               size_text(json_count(result, "rewritten_bytes")).text,
               (uintmax_t)json_count(result, "rewritten_files"),
               json_count(result, "rewritten_files") == 1 ? "" : "s");
    return EXIT_DONE;
}

static int run(struct invocation *invocation)
{
    return ask_about_path(invocation, &(struct question){.activity = "converting", .show = show});
}

int command_policy(int argc, char **argv)
{
    static const struct flag FLAGS[] = {{"code", FLAG_WORD, "code"},
                                        {"rewrite", FLAG_SWITCH, "rewrite"},
                                        {"json", FLAG_SWITCH, "json"},
                                        {0}};
    return invoke(&(struct syntax){"policy", HELP, FLAGS, "PATH", true}, argc, argv, run);
}
