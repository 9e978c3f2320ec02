/* `mendfs status` for people: the state, the risk, and the next command. */
#include <stdio.h>
#include <string.h>
#include <time.h>

#include "base/text.h"
#include "fs/control/json.h"
#include "tools/output.h"
#include "tools/report.h"
#include "tools/status.h"

#define MOST_FILES 10

static bool is(const json_t *object, const char *state)
{
    return strcmp(json_word(object, "state"), state) == 0;
}

static bool is_absent(const json_t *node)
{
    return is(node, "missing") || is(node, "failed");
}

static const char *colour_of(const json_t *object)
{
    if (is(object, "healthy") || is(object, "online") || is(object, "spare"))
        return colour(GREEN);
    return colour(is_absent(object) || is(object, "damaged") || is(object, "suspended") ? RED
                                                                                        : YELLOW);
}

static void print_state(const json_t *status)
{
    uintmax_t tolerates = json_count(status, "tolerates");

    printf("state   %s%s%s%s: ", colour(BOLD), colour_of(status), json_word(status, "state"),
           colour(PLAIN));
    if (is(status, "suspended"))
        puts("writes fail until enough nodes are back; committed data is kept");
    else if (tolerates == 0)
        puts("no more nodes may fail");
    else
        printf("%ju%s node%s may fail\n", tolerates, is(status, "healthy") ? "" : " more",
               tolerates == 1 ? "" : "s");
}

static void print_space(const json_t *status)
{
    const json_t *codes = json_object_get(status, "codes");

    printf("code    %s", json_word(status, "code"));
    for (size_t i = 0; i < json_array_size(codes); i++) {
        const json_t *code = json_array_get(codes, i);
        if (strcmp(json_word(code, "code"), json_word(status, "code")) != 0)
            printf(", and %s in %s", size_text(json_count(code, "used_bytes")).text,
                   json_word(code, "code"));
    }
    printf("\nspace   %s used of %s, taking %s on the nodes\n",
           size_text(json_count(status, "used_bytes")).text,
           size_text(json_count(status, "size_bytes")).text,
           size_text(json_count(status, "raw_used_bytes")).text);
}

static void print_scrub(const json_t *status)
{
    time_t when = (time_t)json_count(status, "last_scrub");
    char text[32] = "never";
    struct tm local;

    if (when && localtime_r(&when, &local))
        strftime(text, sizeof text, "%Y-%m-%d %H:%M", &local);
    printf("scrub   %s%s\n", text,
           json_flag(status, "scrub_unfinished") ? "; one is unfinished" : "");
}

static void print_repair(const json_t *repair)
{
    const json_t *current = json_object_get(repair, "current");
    double seconds = json_amount(current, "seconds");

    if (json_flag(repair, "active"))
        printf("repair  %s\n", progress_text(json_count(repair, "done_columns"),
                                             json_count(repair, "total_columns"), seconds)
                                   .text);
    else if (json_count(current, "stripes"))
        printf("repair  the last one rebuilt %s in %s\n",
               size_text(json_count(current, "rebuilt_bytes")).text, duration_text(seconds).text);
    if (json_count(current, "stripes")) {
        printf("        ");
        print_methods(current);
    }
}

static void print_nodes(const json_t *nodes)
{
    printf("\n%s id  state             used        size  read write cksum  path%s\n", colour(DIM),
           colour(PLAIN));
    for (size_t i = 0; i < json_array_size(nodes); i++) {
        const json_t *node = json_array_get(nodes, i);
        printf("%3ju  %s%-10s%s  %10s  %10s %5ju %5ju %5ju  ", (uintmax_t)json_count(node, "id"),
               colour_of(node), json_word(node, "state"), colour(PLAIN),
               size_text(json_count(node, "used_bytes")).text,
               size_text(json_count(node, "size_bytes")).text,
               (uintmax_t)json_count(node, "read_errors"),
               (uintmax_t)json_count(node, "write_errors"),
               (uintmax_t)json_count(node, "checksum_errors"));
        print_member(node, "path", 0);
        if (*json_word(node, "domain"))
            putchar('@');
        print_member(node, "domain", 0);
        putchar('\n');
    }
}

static void print_pool_operand(const json_t *status)
{
    putchar(' ');
    if (*json_word(status, "mountpoint"))
        print_member(status, "mountpoint", 0);
    else
        printf("NODE...");
    putchar('\n');
}

/* Returns how many nodes are absent. */
static unsigned print_absences(const json_t *status)
{
    const json_t *nodes = json_object_get(status, "nodes");
    unsigned count = 0;

    for (size_t i = 0; i < json_array_size(nodes); i++) {
        const json_t *node = json_array_get(nodes, i);
        uintmax_t id = json_count(node, "id");
        if (!is_absent(node))
            continue;
        printf("%sNode %ju is out%s", count++ ? "" : "\n", id,
               *json_word(node, "cause") ? ": " : "");
        print_member(node, "cause", 0);
        puts(".");
        if (json_flag(node, "barred")) {
            printf("  To let it back in: mendfs online --node %ju", id);
            print_pool_operand(status);
        }
    }
    return count;
}

static void print_advice(const json_t *status)
{
    const json_t *nodes = json_object_get(status, "nodes");
    unsigned absent = print_absences(status);

    if (is(status, "suspended")) {
        puts("Reconnect the missing nodes. If they are gone for good, unmount, mount again\n"
             "with -o ro,salvage and copy what is left.");
    } else if (absent) {
        printf("Reconnect %s, or run:\n  mendfs replace", absent == 1 ? "it" : "them");
        for (size_t i = 0; i < json_array_size(nodes); i++)
            if (is_absent(json_array_get(nodes, i)))
                printf(" --node %ju --with NEW",
                       (uintmax_t)json_count(json_array_get(nodes, i), "id"));
        print_pool_operand(status);
    } else if (is(status, "degraded")) {
        printf("\nTo restore full redundancy, run:\n  mendfs repair");
        print_pool_operand(status);
    }
}

void status_print(const json_t *status)
{
    const json_t *damaged = json_object_get(status, "damaged_files");

    printf("pool    ");
    print_member(status, "name", 0);
    printf("%s%s\n", *json_word(status, "name") ? ", " : "", json_word(status, "uuid"));
    print_state(status);
    print_space(status);
    print_scrub(status);
    print_repair(json_object_get(status, "repair"));
    print_nodes(json_object_get(status, "nodes"));

    if (json_array_size(damaged)) {
        printf("\nThese files are damaged. Restore them from a backup, or delete them:\n");
        print_damaged_files(damaged, MOST_FILES);
        if (!json_flag(status, "damaged_files_complete"))
            puts("  There may be more, which `mendfs scrub` lists.");
    }
    print_advice(status);
}
