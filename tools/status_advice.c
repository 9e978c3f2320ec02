#include "tools/status_advice.h"

#include <limits.h>
#include <stdio.h>

#include "backend/node/uri.h"
#include "base/text.h"
#include "base/util.h"
#include "tools/output.h"
#include "tools/report.h"
#include "tools/status_facts.h"

#define MOST_FILES 10
#define MOST_NAMED 4
#define ADVICE_LINES 5 /* of one piece of advice */

/* Nobody has looked whether an export that was not listed is still there. */
static bool may_be_dead(const json_t *node)
{
    return is_absent(node) && (!json_flag(node, "unlisted") || is_uri(json_word(node, "path")));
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

        bool several = false;
        for (size_t k = i + 1; k < json_array_size(nodes); k++)
            several |= falls_back_alike(nodes, i, k);

        printf("\nRepairs may fall back to the mounting host for node%s", several ? "s" : "");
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

size_t status_advice_lines(const json_t *status)
{
    unsigned absent = count_nodes(status, "missing", "failed");
    unsigned pieces = (absent > 0) + (find_weak_code(status, &(uintmax_t){0}) != NULL) +
                      (json_count(status, "snapshots") && is_nearly_full(status));

    return absent + (size_t)pieces * ADVICE_LINES;
}

void status_advise(const json_t *status)
{
    unsigned absent = count_nodes(status, "missing", "failed");

    explain_tolerance(status);
    print_fallbacks(json_object_get(status, "nodes"));
    if (!is_unknown(status))
        print_damage(status, absent);
    print_advice(status, absent);
    advise_on_snapshots(status);
}
