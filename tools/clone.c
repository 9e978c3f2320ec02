#include <errno.h>
#include <fts.h>
#include <libgen.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/xattr.h>

#include "base/path.h"
#include "base/text.h"
#include "fs/control/json.h"
#include "fs/policy.h"
#include "tools/arguments.h"
#include "tools/clone_tree.h"
#include "tools/commands.h"
#include "tools/mounts.h"
#include "tools/output.h"

static const char HELP[] =
    "Usage: mendfs clone [--json] SOURCE TARGET\n"
    "\n"
    "Copies a file or a tree within a mounted pool, as `cp -a` would, but the copy\n"
    "shares the data and takes no space until either is changed. SOURCE may be in a\n"
    "snapshot. TARGET must not exist, and its directory must have the files' code.\n"
    "\n"
    "Example:\n"
    "  mendfs clone /mnt/vm/base.img /mnt/vm/test.img\n";

struct code_name {
    char text[256];
};

/* Empty if it cannot be had. */
static struct code_name code_of(const char *path)
{
    struct code_name name = {""};

    getxattr(path, POLICY_XATTR, name.text, sizeof name.text - 1);
    return name;
}

/* What cannot be read is left for the copying to report. */
static int check_entry(const FTSENT *entry, dev_t device, const char *directory, const char *code)
{
    if (entry->fts_info == FTS_NS || entry->fts_info == FTS_ERR)
        return EXIT_DONE;
    if (entry->fts_statp->st_dev != device)
        return complain(EXIT_FAILED,
                        "%s is on another filesystem than %s, so they cannot share data",
                        entry->fts_path, directory);
    if (entry->fts_info != FTS_F || entry->fts_statp->st_size == 0)
        return EXIT_DONE;

    struct code_name own = code_of(entry->fts_path);
    if (!*own.text || strcmp(own.text, code) == 0)
        return EXIT_DONE;
    return complain(EXIT_FAILED,
                    "%s has the code %s, but the policy of %s is %s, so they cannot share data. "
                    "Use cp -a, or give them one code with mendfs policy",
                    entry->fts_path, own.text, directory, code);
}

/* Looks at the whole tree first, so that a refusal leaves nothing behind. */
static int check_sharing(char *source, dev_t device, const char *directory)
{
    struct code_name code = code_of(directory);
    if (!*code.text)
        return complain(EXIT_FAILED,
                        "%s cannot take a clone: it is no directory of live files, or "
                        "an earlier mendfs has mounted the pool",
                        directory);

    FTS *walk = fts_open((char *[]){source, NULL}, FTS_PHYSICAL | FTS_NOCHDIR, NULL);
    if (!walk)
        return complain(EXIT_FAILED, "%s: %m", source);

    int status = EXIT_DONE;
    for (const FTSENT *entry; status == EXIT_DONE && (entry = fts_read(walk));)
        status = check_entry(entry, device, directory, code.text);
    fts_close(walk);
    return status;
}

static int check(char *source, const char *target)
{
    char copy[PATH_MAX];
    struct stat of_source, status;
    struct mount mount;

    if (lstat(source, &of_source) < 0)
        return complain(EXIT_FAILED, "%s: %m", source);
    if (lstat(target, &status) == 0)
        return complain(EXIT_FAILED, "%s exists already", target);
    if (errno != ENOENT || !*target)
        return complain(EXIT_FAILED, "%s: %m", target);

    text_copy(copy, sizeof copy, target);
    const char *directory = dirname(copy);
    if (stat(directory, &status) < 0)
        return complain(EXIT_FAILED, "%s: %m", directory);
    if (!mount_containing(directory, &mount) || mount.device != status.st_dev)
        return complain(EXIT_FAILED, "%s is not in a mounted pool", directory);

    if (S_ISDIR(of_source.st_mode) && path_is_within(directory, source))
        return complain(EXIT_FAILED, "cannot clone %s into itself", source);
    return check_sharing(source, status.st_dev, directory);
}

static void show(const struct clone_report *report, bool json)
{
    if (!json) {
        printf("Cloned %ju file%s, sharing %s.\n", (uintmax_t)report->files,
               report->files == 1 ? "" : "s", size_text(report->bytes).text);
        return;
    }
    json_t *result = json_object();
    json_set_count(result, "files", report->files);
    json_set_count(result, "directories", report->directories);
    json_set_count(result, "shared_bytes", report->bytes);
    json_set_count(result, "failures", report->failures);
    print_json(result);
    json_decref(result);
}

static int run(struct invocation *invocation)
{
    if (invocation->count != 2)
        return complain_usage("clone", "give one SOURCE and one TARGET");

    char *source = invocation->operands[0], *target = invocation->operands[1];
    int status = check(source, target);
    if (status != EXIT_DONE)
        return status;

    struct clone_report report = clone_tree(source, target);
    bool json = json_flag(invocation->request, "json");
    if (json || !report.failures || report.files)
        show(&report, json);
    return report.failures ? EXIT_FAILED : EXIT_DONE;
}

int command_clone(int argc, char **argv)
{
    static const struct flag FLAGS[] = {{"json", FLAG_SWITCH, "json"}, {0}};
    return invoke(&(struct syntax){"clone", HELP, FLAGS, "SOURCE", false}, argc, argv, run);
}
