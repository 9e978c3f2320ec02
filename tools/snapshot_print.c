#include "tools/snapshot_print.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "base/text.h"
#include "base/util.h"
#include "fs/control/json.h"
#include "tools/commands.h"
#include "tools/output.h"
#include "tools/report.h"

static bool printed_as_json(const json_t *result, const json_t *request)
{
    if (json_flag(request, "json"))
        print_json(result);
    return json_flag(request, "json");
}

static void print_names(const char *label, const json_t *names)
{
    for (size_t i = 0; i < json_array_size(names); i++) {
        fputs(label, stdout);
        print_text(json_string_value(json_array_get(names, i)) ?: "");
        putchar('\n');
    }
}

/* Only the name goes to standard output, for scripts. */
int show_created(const json_t *result, const json_t *request)
{
    if (!printed_as_json(result, request)) {
        print_member(result, "name");
        putchar('\n');
    }
    if (json_object_get(result, "hidden_by"))
        complain(0,
                 "warning: the pool has a '%s' of its own, so snapshots are not shown there. To "
                 "read them, mount it with -o snapdir=NAME",
                 json_word(result, "hidden_by"));
    return EXIT_DONE;
}

static void print_snapshot(const json_t *snapshot)
{
    time_t when = (time_t)json_count(snapshot, "time");
    char taken[32] = "?";
    struct tm local;

    if (localtime_r(&when, &local))
        strftime(taken, sizeof taken, "%Y-%m-%d %H:%M:%S", &local);
    printf("%-19s  %9s  %-9s  ", taken, size_text(json_count(snapshot, "frees_bytes")).text,
           json_flag(snapshot, "automatic") ? "automatic" : "named");
    print_member(snapshot, "name");
    putchar('\n');
}

int show_snapshots(const json_t *result, const json_t *request)
{
    const json_t *snapshots = json_object_get(result, "snapshots");

    if (printed_as_json(result, request))
        return EXIT_DONE;
    if (json_array_size(snapshots) == 0) {
        puts("There are no snapshots.");
        return EXIT_DONE;
    }
    printf("%s%-19s  %9s  %-9s  name%s\n", colour(DIM), "taken", "frees", "kind", colour(PLAIN));
    for (size_t i = 0; i < json_array_size(snapshots); i++)
        print_snapshot(json_array_get(snapshots, i));
    printf("\nSnapshots hold %s in all. What several hold is freed with the last of them.\n",
           size_text(json_count(result, "snapshot_bytes")).text);
    if (json_flag(result, "compressed"))
        puts("These are sizes before compression. What is stored compressed frees less.");
    return EXIT_DONE;
}

int show_deleted(const json_t *result, const json_t *request)
{
    printed_as_json(result, request);
    return EXIT_DONE;
}

int show_pruned(const json_t *result, const json_t *request)
{
    if (printed_as_json(result, request))
        return EXIT_DONE;
    print_names(json_flag(request, "dry_run") ? "Would delete " : "Deleted ",
                json_object_get(result, "deleted"));
    printf("Keeping %zu automatic and %ju named snapshots.\n",
           json_array_size(json_object_get(result, "kept")),
           (uintmax_t)json_count(result, "named"));
    return EXIT_DONE;
}

/* A path may have any length. With its tabs escaped, a tab can separate two. */
static void print_path(const json_t *change, const char *key)
{
    char *path = strdup(json_word(change, key));

    if (path)
        text_unescape(path);
    putchar('\t');
    print_text(path ? path : "?");
    free(path);
}

static void print_change(const json_t *change)
{
    static const char *const MARKS[][2] = {
        {"added", "+"}, {"removed", "-"}, {"changed", "M"}, {"renamed", "R"}};

    for (size_t i = 0; i < LENGTH(MARKS); i++)
        if (strcmp(json_word(change, "change"), MARKS[i][0]) == 0)
            fputs(MARKS[i][1], stdout);
    if (json_object_get(change, "old_path"))
        print_path(change, "old_path");
    print_path(change, "path");
    putchar('\n');
}

/* A diff is printed as it arrives, so its JSON is put together here. */
#define DIFF_START "{\n  \"changes\": ["

static bool diff_started;
static int output_failure;

static void print_change_as_json(const json_t *change)
{
    fputs(diff_started ? ",\n    " : DIFF_START "\n    ", stdout);
    json_dumpf(change, stdout, JSON_ENSURE_ASCII);
    diff_started = true;
}

bool show_changes(const json_t *part, const json_t *request)
{
    const json_t *changes = json_object_get(part, "changes");

    for (size_t i = 0; i < json_array_size(changes); i++)
        (json_flag(request, "json") ? print_change_as_json
                                    : print_change)(json_array_get(changes, i));
    if (fflush(stdout) != 0 || ferror(stdout))
        output_failure = errno;
    return !output_failure;
}

int show_diff_end(const json_t *result, const json_t *request)
{
    if (output_failure == EPIPE)
        return EXIT_DONE;
    if (output_failure)
        return complain(EXIT_FAILED, "cannot write the output: %s", strerror(output_failure));
    if (json_flag(request, "json"))
        printf("%s],\n  \"complete\": %s\n}\n", diff_started ? "\n  " : DIFF_START,
               json_flag(result, "complete") ? "true" : "false");
    return EXIT_DONE;
}

bool show_discards(const json_t *part, const json_t *request)
{
    const json_t *examples = json_object_get(part, "first_changes");
    uintmax_t added = json_count(part, "added"), removed = json_count(part, "removed"),
              changed = json_count(part, "changed"), renamed = json_count(part, "renamed");
    uintmax_t unlisted = excess(added + removed + changed + renamed, json_array_size(examples));

    if (json_flag(request, "json"))
        return true;
    printf("Rolling back discards what has happened since: %ju added, %ju removed, %ju changed, "
           "%ju renamed.\n",
           added, removed, changed, renamed);
    for (size_t i = 0; i < json_array_size(examples); i++)
        print_change(json_array_get(examples, i));
    if (unlisted)
        printf("and %ju more, which `mendfs snapshot diff` lists\n", unlisted);
    print_names("It discards the later snapshot ", json_object_get(part, "later_snapshots"));
    fflush(stdout);
    return true;
}

int show_rollback(const json_t *result, const json_t *request)
{
    if (printed_as_json(result, request))
        return EXIT_DONE;
    if (json_flag(result, "rolled_back")) {
        printf("Rolled back to ");
        print_member(result, "name");
        puts(".");
    } else if (json_flag(request, "dry_run")) {
        puts("Nothing was changed.");
    }
    return EXIT_DONE;
}
