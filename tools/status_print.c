/* `mendfs status` for people: the state of the pool and its nodes. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "base/text.h"
#include "base/util.h"
#include "fs/control/json.h"
#include "tools/output.h"
#include "tools/report.h"
#include "tools/status.h"
#include "tools/status_advice.h"
#include "tools/status_facts.h"

#define NODE_HEADINGS " id  state           used      size  read write cksum  "
#define ELLIPSIS "..."

/* Lines to keep free on a screen: above the nodes, and for the cursor. */
#define SUMMARY_LINES 12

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

    if (is_unknown(status)) {
        puts("state   unknown: too few of the pool's nodes are listed");
        return;
    }
    printf("state   %s%s%s%s: ", colour(BOLD), colour_of(status), json_word(status, "state"),
           colour(PLAIN));
    if (json_flag(status, "stalled"))
        puts("programs wait, because too many nodes do not answer");
    else if (is(status, "suspended") && json_flag(status, "read_only"))
        puts("more nodes are missing than the pool tolerates");
    else if (is(status, "suspended"))
        puts("writes fail until nodes are back; committed data is kept");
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

static void print_compression(const json_t *compression)
{
    uint64_t plain = json_count(compression, "plain_bytes");
    uint64_t stored = MAX(json_count(compression, "stored_bytes"), 1);

    if (saves_space(compression))
        printf("        holding %s of data, compressed %.1f to 1\n", size_text(plain).text,
               (double)plain / (double)stored);
}

static void print_spare_space(const json_t *spare)
{
    uintmax_t rebuilds = json_count(spare, "rebuilds"), left = json_count(spare, "rebuilds_left");

    if (rebuilds == 0)
        return;
    printf("spare   %s held back for %ju rebuild%s", size_text(json_count(spare, "bytes")).text,
           rebuilds, rebuilds == 1 ? "" : "s");
    if (left < rebuilds)
        printf(": %sroom is left for %ju%s", colour(YELLOW), left, colour(PLAIN));
    putchar('\n');
}

static void print_snapshots(const json_t *status)
{
    uintmax_t count = json_count(status, "snapshots");

    if (count)
        printf("        of which %s only in %ju snapshot%s\n",
               size_text(json_count(status, "snapshot_bytes")).text, count, count == 1 ? "" : "s");
}

static void print_catalog(const json_t *status)
{
    const json_t *catalog = json_object_get(status, "catalog");
    uint64_t used = json_count(catalog, "used_bytes"), limit = json_count(catalog, "limit_bytes");

    /* The daemon may be of a release that does not say. */
    if (!catalog)
        return;
    printf("files   %ju, in a catalog of %s that can grow to %s",
           (uintmax_t)json_count(status, "files"), size_text(used).text, size_text(limit).text);
    if (10 * used >= 9 * limit)
        printf(": %snearly full%s", colour(YELLOW), colour(PLAIN));
    putchar('\n');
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

static bool is_filling(const json_t *repair)
{
    return strcmp(json_word(repair, "phase"), "filling") == 0;
}

static void print_repair(const json_t *repair)
{
    const json_t *current = json_object_get(repair, "current");
    double seconds = json_amount(current, "seconds");

    if (is_filling(repair)) {
        printf("repair  rebuilt; filling the new node, which lacks %s of its share\n",
               size_text(json_count(repair, "fill_backlog_bytes")).text);
        return;
    }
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

/* A path that is too long loses its start, which it is likely to share with the others. */
static void print_place(const json_t *node, size_t room)
{
    char path[PATH_MAX], domain[PATH_MAX], both[2 * PATH_MAX];

    json_to_bytes(json_object_get(node, "path"), path, sizeof path);
    json_to_bytes(json_object_get(node, "domain"), domain, sizeof domain);
    snprintf(both, sizeof both, "%s%s%s", path, *domain ? "@" : "", domain);

    char *text = text_escape(both, ESCAPE_CONTROLS);
    const char *rest = text ? text : "?";
    if (strlen(rest) > room) {
        rest += strlen(rest) - excess(room, strlen(ELLIPSIS));
        while ((*rest & 0xc0) == 0x80)
            rest++;
        printf(ELLIPSIS);
    }
    puts(rest);
    free(text);
}

static void print_node(const json_t *node, size_t width)
{
    printf("%3ju  %s%-10s%s  %8s  %8s %5ju %5ju %5ju  ", (uintmax_t)json_count(node, "id"),
           colour_of(node), json_flag(node, "unlisted") ? "not listed" : json_word(node, "state"),
           colour(PLAIN), size_text(json_count(node, "used_bytes")).text,
           size_text(json_count(node, "size_bytes")).text,
           (uintmax_t)json_count(node, "read_errors"), (uintmax_t)json_count(node, "write_errors"),
           (uintmax_t)json_count(node, "checksum_errors"));
    print_place(node, excess(width, strlen(NODE_HEADINGS)));
}

static bool is_untroubled(const json_t *node)
{
    return is(node, "online") && !json_count(node, "read_errors") &&
           !json_count(node, "write_errors") && !json_count(node, "checksum_errors");
}

static void print_nodes(const json_t *nodes, size_t width, size_t height)
{
    size_t count = json_array_size(nodes), untroubled = 0, left_out = 0;

    for (size_t i = 0; i < count; i++)
        untroubled += is_untroubled(json_array_get(nodes, i));
    size_t room = count <= height ? count : excess(height, count - untroubled + 1);

    printf("\n%s" NODE_HEADINGS "path%s\n", colour(DIM), colour(PLAIN));
    for (size_t i = 0, seen = 0; i < count; i++) {
        const json_t *node = json_array_get(nodes, i);
        if (is_untroubled(node) && ++seen > room)
            left_out++;
        else
            print_node(node, width);
    }
    if (left_out)
        printf("     and %zu more, online and without errors\n", left_out);
}

void status_print(const json_t *status, const struct winsize *screen)
{
    size_t other_lines = SUMMARY_LINES + status_advice_lines(status) +
                         (json_count(json_object_get(status, "spare_space"), "rebuilds") > 0) +
                         saves_space(json_object_get(status, "compression")) +
                         (json_count(status, "snapshots") > 0);

    printf("pool    ");
    print_member(status, "name");
    printf("%s%s%s%s\n", *json_word(status, "name") ? ", " : "", json_word(status, "uuid"),
           json_flag(status, "encrypted") ? ", encrypted" : "",
           is_mounted_read_only(status) ? ", mounted read-only" : "");
    print_state(status);
    print_space(status);
    print_compression(json_object_get(status, "compression"));
    print_snapshots(status);
    print_spare_space(json_object_get(status, "spare_space"));
    print_catalog(status);
    print_scrub(status);
    print_repair(json_object_get(status, "repair"));
    print_nodes(json_object_get(status, "nodes"), screen ? screen->ws_col : SIZE_MAX,
                screen ? excess(screen->ws_row, other_lines) : SIZE_MAX);
    status_advise(status);
}
