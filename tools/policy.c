#include <libgen.h>
#include <stdio.h>
#include <sys/stat.h>

#include "base/text.h"
#include "fs/control/json.h"
#include "tools/ask.h"
#include "tools/commands.h"
#include "tools/output.h"

static const char HELP[] =
    "Usage: mendfs policy [--code CODE] [--compress HOW] [--rewrite] [--json] PATH\n"
    "\n"
    "Shows or sets the code and the compression of a directory or file in a mounted\n"
    "pool. A new file takes each from the nearest directory above it that has one.\n"
    "\n"
    "  --code CODE     auto, K+M, a name from `mendfs codes`, or inherit\n"
    "  --compress HOW  none, zstd, zstd:LEVEL with a level from 1 to 19, or inherit\n"
    "  --rewrite       also convert the files that are there already\n"
    "\n"
    "Example:\n"
    "  mendfs policy --code 6+3 --rewrite /mnt\n"
    "  mendfs policy --compress zstd --rewrite /mnt/src\n";

static int show(const json_t *result, const json_t *request)
{
    if (*json_word(request, "compress") && !*json_word(result, "compress"))
        return complain(
            EXIT_FAILED,
            "an earlier mendfs has mounted this pool, and cannot compress. Mount it again");
    uintmax_t tolerates = json_count(result, "tolerates"),
              usual = json_count(result, "pool_tolerates");
    if (*json_word(request, "code") && tolerates < usual)
        complain(0,
                 "warning: %s survives the loss of %ju, not %ju nodes. While any file is in it, "
                 "that goes for the whole pool: one more loss suspends it",
                 json_word(result, "code"), tolerates, usual);
    if (json_flag(request, "json")) {
        print_json(result);
        return EXIT_DONE;
    }
    puts(json_word(result, "code"));

    /* Scripts take the whole output for the code, where nobody has asked for compression. */
    const char *compress = json_word(result, "compress");
    if (*compress && (strcmp(compress, "none") != 0 || *json_word(request, "compress")))
        printf("Compression: %s\n", compress);
    if (json_flag(request, "rewrite"))
        printf("Converted %s in %ju file%s.\n",
               size_text(json_count(result, "rewritten_bytes")).text,
               (uintmax_t)json_count(result, "rewritten_files"),
               json_count(result, "rewritten_files") == 1 ? "" : "s");
    return EXIT_DONE;
}

/* A file may have names in several directories. It inherits from the one that it was named by. */
static void name_directory(json_t *request, const char *path)
{
    char *real = realpath(path, NULL);
    struct stat file, directory;

    if (real && stat(real, &file) == 0 && stat(dirname(real), &directory) == 0 &&
        directory.st_dev == file.st_dev)
        json_set_count(request, "directory", directory.st_ino);
    free(real);
}

static int run(struct invocation *invocation)
{
    name_directory(invocation->request, invocation->operands[0]);
    return ask_about_path(invocation, &(struct question){.activity = "converting", .show = show});
}

int command_policy(int argc, char **argv)
{
    static const struct flag FLAGS[] = {{"code", FLAG_WORD, "code"},
                                        {"compress", FLAG_WORD, "compress"},
                                        {"rewrite", FLAG_SWITCH, "rewrite"},
                                        {"json", FLAG_SWITCH, "json"},
                                        {0}};
    return invoke(&(struct syntax){"policy", HELP, FLAGS, "PATH", true}, argc, argv, run);
}
