#include <stdio.h>

#include "base/text.h"
#include "fs/control/json.h"
#include "tools/ask.h"
#include "tools/commands.h"
#include "tools/output.h"

static const char HELP[] =
    "Usage: mendfs defrag [--json] PATH\n"
    "\n"
    "Puts a scattered file in order, or each such file below a directory, so that\n"
    "hard disks read it quickly. The pool must be mounted, and stays in use. Files\n"
    "that lie well are left alone, and no file's contents or times change.\n"
    "\n"
    "Example:\n"
    "  mendfs defrag /mnt/downloads\n";

static int show(const json_t *result, const json_t *request)
{
    if (json_flag(request, "json")) {
        print_json(result);
        return EXIT_DONE;
    }
    uintmax_t examined = json_count(result, "examined_files");
    printf("Looked at %ju file%s, and put %ju in order by moving %s.\n", examined,
           examined == 1 ? "" : "s", (uintmax_t)json_count(result, "rewritten_files"),
           size_text(json_count(result, "rewritten_bytes")).text);
    return EXIT_DONE;
}

static int run(struct invocation *invocation)
{
    return ask_about_path(invocation,
                          &(struct question){.activity = "defragmenting", .show = show});
}

int command_defrag(int argc, char **argv)
{
    static const struct flag FLAGS[] = {{"json", FLAG_SWITCH, "json"}, {0}};
    return invoke(&(struct syntax){"defrag", HELP, FLAGS, "PATH", true}, argc, argv, run);
}
