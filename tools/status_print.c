/* `mendfs status` for people: the state, the risk, and the next command. */
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "backend/node/uri.h"
#include "base/text.h"
#include "base/util.h"
#include "fs/control/json.h"
#include "tools/output.h"
#include "tools/report.h"
#include "tools/status.h"

#define MOST_FILES 10
#define MOST_NAMED 4
#define NODE_HEADINGS " id  state           used      size  read write cksum  "
#define ELLIPSIS "..."

/* Lines to keep free on a screen: above the nodes and for the cursor, and for advice below them. */
#define SUMMARY_LINES 12
#define ADVICE_LINES 5

static bool is(const json_t *object, const char *state)
{
    return strcmp(json_word(object, "state"), state) == 0;
}

static bool is_absent(const json_t *node)
{
    return is(node, "missing") || is(node, "failed");
}

static bool is_mounted_read_only(const json_t *status)
{
    return json_flag(status, "read_only") && *json_word(status, "mountpoint");
}

static unsigned count_unlisted(const json_t *status)
{
    const json_t *nodes = json_object_get(status, "nodes");
    unsigned count = 0;

    for (size_t i = 0; i < json_array_size(nodes); i++)
        count += json_flag(json_array_get(nodes, i), "unlisted");
    return count;
}

/* Whatever seems lost may well be on the nodes that were not listed. */
static bool is_unknown(const json_t *status)
{
    return count_unlisted(status) && !*json_word(status, "mountpoint") &&
           (is(status, "suspended") || is(status, "damaged"));
}

/* Nobody has looked whether an export that was not listed is still there. */
static bool may_be_dead(const json_t *node)
{
    return is_absent(node) && (!json_flag(node, "unlisted") || is_uri(json_word(node, "path")));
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

static bool saves_space(const json_t *compression)
{
    return json_count(compression, "plain_bytes") > json_count(compression, "stored_bytes");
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

static void print_pool_operand(const json_t *status)
{
    char mountpoint[PATH_MAX];

    putchar(' ');
    if (json_to_bytes(json_object_get(status, "mountpoint"), mountpoint, sizeof mountpoint))
        print_shell_word(mountpoint);
    else
        printf("NODE...");
    putchar('\n');
}

static unsigned count_nodes(const json_t *status, const char *state, const char *other_state)
{
    const json_t *nodes = json_object_get(status, "nodes");
    unsigned count = 0;

    for (size_t i = 0; i < json_array_size(nodes); i++)
        count += is(json_array_get(nodes, i), state) || is(json_array_get(nodes, i), other_state);
    return count;
}

static void print_damage(const json_t *status, unsigned absent)
{
    const json_t *damaged = json_object_get(status, "damaged_files");

    if (json_flag(status, "lost_commits"))
        puts("\nThe latest changes are on none of these nodes. This is the pool as it was\n"
             "before them.");
    if (json_array_size(damaged) == 0)
        return;
    puts(absent ? "\nThese files are damaged, unless the nodes that are out come back:"
                : "\nThese files are damaged. Restore them from a backup, or delete them:");
    print_damaged_files(damaged, MOST_FILES);
    if (!json_flag(status, "damaged_files_complete"))
        puts("  There may be more, which `mendfs scrub` lists.");
}

static void explain_node(const json_t *status, const json_t *node)
{
    uintmax_t id = json_count(node, "id");

    if (is(node, "slow") && !json_flag(status, "stalled"))
        printf("Node %ju is slow. Reads go around it, and it is failed if it hangs.\n", id);
    if (json_flag(node, "unlisted") || (!is_absent(node) && !*json_word(node, "unfit")))
        return;

    printf("Node %ju is %s%s", id, is_absent(node) ? "out" : "only read",
           *json_word(node, "cause") ? ": " : "");
    print_member(node, "cause");
    puts(".");
    if (strcmp(json_word(node, "unfit"), "foreign") == 0) {
        printf("To erase that, and take the node back:\n  mendfs online --force --node %ju", id);
        if (is_mounted_read_only(status))
            puts(" NODE...");
        else
            print_pool_operand(status);
    } else if (*json_word(node, "unfit")) {
        puts("It cannot come back as it is, so move it to another enclosure or replace it.");
    } else if (json_flag(node, "barred")) {
        printf("To let it back in:\n  mendfs online --node %ju", id);
        print_pool_operand(status);
    }
    if (is(status, "healthy") && json_count(node, "used_bytes") == 0) {
        printf("Nothing depends on it now. To do without it:\n  mendfs remove --node %ju", id);
        print_pool_operand(status);
    }
}

/* For an unmounted pool, it is the command that knows what should have been typed. */
static void advise_listing(const json_t *status)
{
    const json_t *nodes = json_object_get(status, "nodes");
    unsigned count = count_unlisted(status);

    if (!count || !*json_word(status, "mountpoint"))
        return;
    printf("%u node%s not listed when the pool was mounted. ", count,
           count == 1 ? " was" : "s were");
    if (is_mounted_read_only(status)) {
        printf("Mount it again, with %s.\n", count == 1 ? "that" : "those");
        return;
    }
    printf("To let %s in:\n  mendfs online", count == 1 ? "it" : "them");
    for (size_t i = 0; i < json_array_size(nodes); i++)
        if (json_flag(json_array_get(nodes, i), "unlisted"))
            printf(" --node %ju", (uintmax_t)json_count(json_array_get(nodes, i), "id"));
    print_pool_operand(status);
}

static void advise_replacing(const json_t *status)
{
    const json_t *nodes = json_object_get(status, "nodes");
    unsigned dead = 0;

    for (size_t i = 0; i < json_array_size(nodes); i++)
        dead += may_be_dead(json_array_get(nodes, i));
    if (!dead)
        return;
    if (count_unlisted(status))
        printf("For what is gone for good, run:\n  mendfs replace");
    else
        printf("Reconnect %s, or run:\n  mendfs replace", dead == 1 ? "it" : "them");
    for (size_t i = 0; i < json_array_size(nodes); i++)
        if (may_be_dead(json_array_get(nodes, i)))
            printf(" --node %ju --with NEW", (uintmax_t)json_count(json_array_get(nodes, i), "id"));
    print_pool_operand(status);
}

static void advise_on_delay(const json_t *status)
{
    const json_t *repair = json_object_get(status, "repair");
    double delay = json_amount(repair, "delay_left_seconds");

    if (delay > 0 && !is(status, "healthy")) {
        printf("Otherwise %s over in %s. To have that now:\n  mendfs repair",
               json_flag(repair, "spare_waits") ? "a spare takes" : "the other nodes take",
               duration_text(delay).text);
        print_pool_operand(status);
    }
}

static void print_advice(const json_t *status, unsigned absent)
{
    const json_t *nodes = json_object_get(status, "nodes");
    bool idle = !is(status, "repairing") && !is(status, "damaged");
    bool unfinished =
        is(status, "degraded") || (idle && count_nodes(status, "rebuilding", "draining"));

    if (absent || unfinished || is(status, "suspended") || count_nodes(status, "slow", ""))
        putchar('\n');
    for (size_t i = 0; i < json_array_size(nodes); i++)
        explain_node(status, json_array_get(nodes, i));
    advise_listing(status);
    if (is_unknown(status))
        return;

    if (json_flag(status, "stalled")) {
        puts("Check what the slow nodes share; the pool goes on when they answer. If they\n"
             "never will, `mendfs unmount` gives up on them and on the latest changes.");
    } else if (is(status, "suspended") && !absent) {
        puts("The pool cannot commit. Unmount it, and run `mendfs fsck` on its nodes.");
    } else if (is(status, "suspended") && is_mounted_read_only(status)) {
        puts("Reconnect the missing nodes. If they are gone for good, copy what is left.");
    } else if (is(status, "suspended")) {
        puts("Reconnect the missing nodes. If they are gone for good, mount the pool again\n"
             "with -o ro,salvage and copy what is left.");
    } else if (is_mounted_read_only(status) && (absent || unfinished)) {
        puts("Nothing is repaired until the pool is mounted for writing.");
    } else if (absent) {
        advise_replacing(status);
        advise_on_delay(status);
    } else if (unfinished) {
        printf("To finish the repair, run:\n  mendfs repair");
        print_pool_operand(status);
    }
}

static bool falls_back_alike(const json_t *nodes, size_t a, size_t b)
{
    return strcmp(json_word(json_array_get(nodes, a), "fallback"),
                  json_word(json_array_get(nodes, b), "fallback")) == 0;
}

/* Each reason once, with the first few of its nodes. */
static void print_fallbacks(const json_t *nodes)
{
    for (size_t i = 0; i < json_array_size(nodes); i++) {
        const json_t *node = json_array_get(nodes, i);
        size_t first = 0, count = 0;
        while (!falls_back_alike(nodes, first, i))
            first++;
        if (first < i || !*json_word(node, "fallback"))
            continue;

        printf("\nRepairs may fall back to the mounting host for node");
        for (size_t k = i; k < json_array_size(nodes); k++)
            if (falls_back_alike(nodes, i, k) && ++count <= MOST_NAMED)
                printf("%s %ju", k > i ? "," : "",
                       (uintmax_t)json_count(json_array_get(nodes, k), "id"));
        if (count > MOST_NAMED)
            printf(" and %zu more", count - MOST_NAMED);
        printf(":\n  ");
        print_member(node, "fallback");
        puts(".");
    }
}

/* The code that holds the pool below what its own code tolerates, or NULL. */
static const json_t *find_weak_code(const json_t *status, uintmax_t *usual)
{
    const json_t *codes = json_object_get(status, "codes"), *weakest = NULL;

    *usual = 0;
    for (size_t i = 0; i < json_array_size(codes); i++) {
        const json_t *code = json_array_get(codes, i);
        if (strcmp(json_word(code, "code"), json_word(status, "code")) == 0)
            *usual = json_count(code, "tolerates");
        if (!weakest || json_count(code, "tolerates") < json_count(weakest, "tolerates"))
            weakest = code;
    }
    return json_count(weakest, "tolerates") < *usual ? weakest : NULL;
}

static void explain_tolerance(const json_t *status)
{
    uintmax_t usual;
    const json_t *code = find_weak_code(status, &usual);

    if (code)
        printf("\nThe pool is only as safe as its weakest files. %s of them are in\n"
               "%s, which survives the loss of %ju, not %ju nodes. To convert them:\n"
               "  mendfs policy --code %s --rewrite DIRECTORY\n",
               size_text(json_count(code, "used_bytes")).text, json_word(code, "code"),
               (uintmax_t)json_count(code, "tolerates"), usual, json_word(status, "code"));
}

static bool is_nearly_full(const json_t *status)
{
    return json_count(status, "used_bytes") >= json_count(status, "size_bytes") / 10 * 9;
}

static void advise_on_snapshots(const json_t *status)
{
    if (!json_count(status, "snapshots") || !is_nearly_full(status))
        return;
    printf("\nThe pool is full, or nearly, and snapshots hold %s%s, besides metadata.\n"
           "Deleting a file frees nothing that a snapshot has. To see what each would free:\n"
           "  mendfs snapshot list",
           size_text(json_count(status, "snapshot_bytes")).text,
           saves_space(json_object_get(status, "compression")) ? " uncompressed" : "");
    print_pool_operand(status);
}

void status_print(const json_t *status, const struct winsize *screen)
{
    unsigned absent = count_nodes(status, "missing", "failed");
    size_t other_lines = SUMMARY_LINES + (absent ? absent + ADVICE_LINES : 0) +
                         (json_count(json_object_get(status, "spare_space"), "rebuilds") > 0);
    other_lines += saves_space(json_object_get(status, "compression"));
    other_lines += find_weak_code(status, &(uintmax_t){0}) ? ADVICE_LINES : 0;
    if (json_count(status, "snapshots"))
        other_lines += 1 + (is_nearly_full(status) ? ADVICE_LINES : 0);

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
    explain_tolerance(status);
    print_fallbacks(json_object_get(status, "nodes"));
    if (!is_unknown(status))
        print_damage(status, absent);
    print_advice(status, absent);
    advise_on_snapshots(status);
}
