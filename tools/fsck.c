#include <stdio.h>

#include "base/text.h"
#include "fs/check/check.h"
#include "fs/control/json.h"
#include "tools/ask.h"
#include "tools/commands.h"
#include "tools/key_source.h"
#include "tools/nodes.h"
#include "tools/output.h"
#include "tools/report.h"
#include "tools/unlisted.h"

static const char HELP[] =
    "Usage: mendfs fsck [-n | -y | -a | -p] [--data] [--json] [--key-file FILE]\n"
    "                   NODE...\n"
    "\n"
    "Checks an unmounted pool. A pool needs no check after a crash.\n"
    "An encrypted one needs its key. Without --key-file, -a and -p pass it over.\n"
    "\n"
    "  -n       write nothing at all (the default)\n"
    "  -y       correct what can be corrected; no file's data is ever discarded\n"
    "  -a, -p   for boot: check only the labels and the journal, and mend labels\n"
    "  -f       with -a or -p, check all that -y does\n"
    "  --data   also read every block, and check parity\n"
    "  --json   print the findings as JSON\n"
    "\n"
    "Exit status: 0 clean, 1 corrected, 4 errors left, 8 could not run, 16 usage.\n"
    "\n"
    "Example:\n"
    "  mendfs fsck -y --data /dev/sd[b-g]\n";

/* As fsck(8) defines them. */
enum {
    FSCK_CLEAN = 0,
    FSCK_CORRECTED = 1,
    FSCK_ERRORS_LEFT = 4,
    FSCK_FAILED = 8,
    FSCK_USAGE = 16,
    FSCK_CANCELLED = 32,
};

struct switches {
    int mode; /* 'n', 'y' or 'p' */
    bool full, data, json;
};

/* -1 if the check is to run. */
static int parse(int argc, char **argv, struct switches *switches)
{
    static const struct option OPTIONS[] = {{"help", no_argument, NULL, 'h'},
                                            {"data", no_argument, NULL, 'D'},
                                            {"json", no_argument, NULL, 'J'},
                                            {"key-file", required_argument, NULL, 'K'},
                                            {0}};

    for (int option; (option = getopt_long(argc, argv, ":hnyapf", OPTIONS, NULL)) != -1;) {
        int mode = option == 'a' ? 'p' : strchr("nyp", option) ? option : 0;
        if (option == 'h') {
            fputs(HELP, stdout);
            return FSCK_CLEAN;
        }
        if (option == '?' || option == ':') {
            complain_option("fsck", option, argv, OPTIONS);
            return FSCK_USAGE;
        }
        if (mode && switches->mode && mode != switches->mode) {
            complain_usage("fsck", "-n, -y and -p exclude each other");
            return FSCK_USAGE;
        }
        if (option == 'K')
            key_source_use_file(optarg);
        switches->mode = mode ? mode : switches->mode;
        switches->full |= option == 'f';
        switches->data |= option == 'D';
        switches->json |= option == 'J';
    }
    if (optind < argc)
        return -1;
    complain_usage("fsck", "NODE is missing");
    return FSCK_USAGE;
}

/* At boot, a pool that mounts degraded is better than a machine that does not start. */
static int status_of(const struct check_report *report, bool at_boot)
{
    struct findings found = report->found, left = report->left;

    if (at_boot)
        found.of[MISSING_NODE].count = left.of[MISSING_NODE].count = 0;
    return findings_any(&left)    ? FSCK_ERRORS_LEFT
           : findings_any(&found) ? FSCK_CORRECTED
                                  : FSCK_CLEAN;
}

static void print_as_json(const struct check_report *report, int status)
{
    json_t *findings = json_array();

    for (int kind = 0; kind < FINDING_KINDS; kind++) {
        uint64_t left = report->left.of[kind].count,
                 count = MAX(report->found.of[kind].count, left);
        if (count)
            json_array_append_new(findings,
                                  json_pack("{ss sI sb ss}", "name", FINDING_TEXTS[kind].name,
                                            "count", (json_int_t)count, "corrected", left == 0,
                                            "meaning", FINDING_TEXTS[kind].meaning));
    }
    json_t *out =
        json_pack("{si so sO sO}", "exit_status", status, "findings", findings, "missing_nodes",
                  report->missing_nodes, "damaged_files", report->damaged_files);
    json_object_set_new(out, "faulty_nodes", json_incref(report->faulty_nodes) ?: json_array());
    json_set_count(out, "files", report->inodes);
    json_set_count(out, "read_bytes", report->read_bytes);
    print_json(out);
    json_decref(out);
}

static void print_findings(const struct check_report *report)
{
    for (int kind = 0; kind < FINDING_KINDS; kind++) {
        const struct finding *left = &report->left.of[kind];
        const struct finding *finding =
            report->found.of[kind].count ? &report->found.of[kind] : left;
        const struct finding_text *text = &FINDING_TEXTS[kind];
        if (!finding->count)
            continue;

        printf("%s%s%s: %s (%ju", colour(left->count ? RED : GREEN), text->name, colour(PLAIN),
               text->meaning, (uintmax_t)finding->count);
        if (text->subject)
            printf(", first: %s %jd", text->subject, (intmax_t)finding->example);
        puts(left->count ? ")" : "): corrected");
    }
    print_damaged_files(report->damaged_files, SIZE_MAX);
    if (json_array_size(report->faulty_nodes))
        puts("The bad blocks were on these nodes:");
    print_faulty_nodes(report->faulty_nodes);
}

static void print_replacements(const json_t *missing, const char *const *paths, size_t count)
{
    for (size_t i = 0; i < json_array_size(missing); i++) {
        printf("Node %ju was last at ", (uintmax_t)json_count(json_array_get(missing, i), "id"));
        print_member(json_array_get(missing, i), "path");
        puts(".");
    }
    printf("Reconnect what is missing, or run:\n  mendfs replace");
    for (size_t i = 0; i < json_array_size(missing); i++)
        printf(" --node %ju --with NEW", (uintmax_t)json_count(json_array_get(missing, i), "id"));
    for (size_t i = 0; i < count; i++) {
        putchar(' ');
        print_shell_word(paths[i]);
    }
    putchar('\n');
}

static void print_summary(const struct check_report *report, int status, bool corrects)
{
    printf("%ju files, %s read: ", (uintmax_t)report->inodes, size_text(report->read_bytes).text);
    if (status == FSCK_ERRORS_LEFT)
        puts(corrects || !findings_invite_correction(&report->left)
                 ? "errors are left."
                 : "errors found. -y corrects what can be corrected.");
    else if (status == FSCK_CORRECTED)
        puts("all errors corrected.");
    else
        puts(json_array_size(report->missing_nodes) ? "degraded." : "clean.");
}

/* Whatever seems lost may well be on the nodes that were not listed. */
static bool is_inconclusive(const struct check_report *report, const struct lineup *lineup)
{
    const struct finding *left = report->left.of;

    return lineup->unlisted &&
           (left[LOST_PAGE].count || left[LOST_COMMITS].count || left[DAMAGED_FILE].count);
}

static int check(const char *const *paths, size_t count, const struct switches *switches,
                 const struct command_line *line)
{
    struct lineup lineup = {0};
    struct progress_bar bar;
    struct check_options options = {.pool = command_pool_options(),
                                    .correct = switches->mode == 'y' || switches->mode == 'p',
                                    .quick =
                                        switches->mode == 'p' && !switches->full && !switches->data,
                                    .data = switches->data,
                                    .progress = &bar.progress};
    struct check_report report;
    struct error error;

    /* At boot the passphrase is asked for once, by the mount, which also mends the labels. */
    if (switches->mode == 'p')
        key_source_set_asking(ASK_NOBODY);
    options.pool.lineup = &lineup;
    progress_bar_start(&bar, "checking");
    int result = check_pool(paths, count, &options, &report, &error);
    int status = status_of(&report, switches->mode == 'p');
    progress_end();

    if (result == -EINTR) {
        status = complain(FSCK_CANCELLED, "the check was interrupted, which does no harm");
    } else if (result == -ENOKEY && switches->mode == 'p') {
        status = complain(FSCK_CLEAN, "the pool is encrypted, and is not checked without a key");
    } else if (result < 0) {
        status = complain(FSCK_FAILED, "%s", error.text);
    } else if (switches->json) {
        print_as_json(&report, status);
    } else if (is_inconclusive(&report, &lineup)) {
        puts("The pool cannot be checked with so few of its nodes.");
    } else {
        print_findings(&report);
        if (json_array_size(report.missing_nodes) && !lineup.unlisted)
            print_replacements(report.missing_nodes, paths, count);
        print_summary(&report, status, options.correct);
    }
    if (*report.obstacle.text)
        complain(0, "%s", report.obstacle.text);
    unlisted_advise(switches->json ? stderr : stdout, &lineup, line);
    free(lineup.nodes.items);
    check_report_clear(&report);
    return status;
}

int command_fsck(int argc, char **argv)
{
    struct switches switches = {0};
    struct mount mount;
    struct error error;
    node_list nodes;

    int status = parse(argc, argv, &switches);
    if (status >= 0)
        return status;
    if (mount_at(argv[optind], &mount))
        return complain(
            FSCK_FAILED,
            "the pool is mounted at %s. Run `mendfs scrub`, or unmount it and list its nodes",
            mount.point);

    struct command_line line = {"fsck", argv + 1, optind - 1, NULL};
    struct node_search search = {.whole_pool =
                                     strcmp(program_invocation_short_name, "fsck.mendfs") == 0};
    int result = nodes_resolve(argv + optind, argc - optind, search, &nodes, &error);
    status = result < 0 ? complain(result == -EINVAL ? FSCK_USAGE : FSCK_FAILED, "%s", error.text)
                        : check(nodes_paths(&nodes), nodes.count, &switches, &line);
    nodes_free(&nodes);
    return status;
}
