#include "tools/report.h"

#include <limits.h>
#include <stdio.h>

#include "base/text.h"
#include "fs/control/json.h"
#include "tools/commands.h"
#include "tools/output.h"

#define MOST_RANGES 8
#define RANGES_PER_LINE 3

void print_member(const json_t *object, const char *key)
{
    char bytes[4 * PATH_MAX];

    json_to_bytes(json_object_get(object, key), bytes, sizeof bytes);
    print_text(bytes);
}

void print_methods(const json_t *totals)
{
    double read = json_amount(totals, "disk_read_bytes");
    double decode = json_amount(totals, "decode_read_bytes");
    const char *method, *separator = "";
    json_t *count;

    json_object_foreach (json_object_get(totals, "methods"), method, count) {
        if (json_integer_value(count)) {
            printf("%s%s (%lld stripe%s)", separator, method, json_integer_value(count),
                   json_integer_value(count) == 1 ? "" : "s");
            separator = ", ";
        }
    }
    if (!*separator)
        printf("copy");
    if (decode > 1.005 * read)
        printf("; reads %.0f%% less than decoding", 100 * (1 - read / decode));
    putchar('\n');
}

static void print_amount(const char *label, const json_t *totals, const char *key, const char *note)
{
    printf("  %-15s %10s  %.2f per byte rebuilt%s\n", label,
           size_text(json_count(totals, key)).text,
           json_amount(totals, key) / json_amount(totals, "rebuilt_bytes"), note);
}

static void print_wire(const json_t *totals)
{
    if (!json_count(totals, "wire_bytes"))
        return;
    print_amount("on the wire", totals, "wire_bytes", "");
    print_amount("mounting host", totals, "wire_bytes_here", "");
}

static void print_rebuild(const json_t *totals, bool estimate)
{
    uint64_t rebuilt = json_count(totals, "rebuilt_bytes");
    double seconds =
        json_amount(totals, json_count(totals, "filled_bytes") ? "rebuild_seconds" : "seconds");

    if (estimate) {
        printf("%s would rebuild %s.\n",
               json_count(totals, "unplaced_bytes") ? "With a place for it, a repair" : "A repair",
               size_text(rebuilt).text);
    } else if (json_count(totals, "copied_bytes") == rebuilt) {
        printf("Copied %s in %s.\n", size_text(rebuilt).text, duration_text(seconds).text);
        print_wire(totals);
        return;
    } else {
        printf("Rebuilt %s in %s.\n", size_text(rebuilt).text, duration_text(seconds).text);
    }
    print_amount("disk reads", totals, "disk_read_bytes", "");
    print_amount("a plain decode", totals, "decode_read_bytes", "");
    print_wire(totals);
    printf("  %-15s ", "method");
    print_methods(totals);
}

static void print_unplaced(const json_t *totals)
{
    const json_t *nodes = json_object_get(totals, "unplaced_nodes");
    if (!json_count(totals, "unplaced_bytes"))
        return;

    printf("%s has nowhere to go, so a repair would leave the pool degraded.\n"
           "No spare or other node can take it. Give it a place:\n  mendfs replace",
           size_text(json_count(totals, "unplaced_bytes")).text);
    for (size_t i = 0; i < json_array_size(nodes); i++)
        printf(" --node %lld --with NEW", json_integer_value(json_array_get(nodes, i)));
    puts(" POOL");
}

int show_repair(const json_t *totals, const json_t *request)
{
    bool estimate = json_flag(request, "dry_run");
    uint64_t filled = json_count(totals, "filled_bytes");
    double filling = json_amount(totals, "seconds") - json_amount(totals, "rebuild_seconds");

    if (json_flag(request, "json")) {
        print_json(totals);
        return EXIT_DONE;
    }
    uintmax_t failed = estimate ? json_count(totals, "failed_stripes") : 0;
    if (failed)
        printf("%ju stripes cannot be rebuilt from the nodes that are there.\n", failed);
    print_unplaced(totals);
    if (json_count(totals, "rebuilt_bytes"))
        print_rebuild(totals, estimate);
    else if (!filled && !failed)
        puts(estimate ? "There is nothing to rebuild." : "Nothing was rebuilt or moved.");
    if (filled)
        printf("Filled the new node with %s from the others in %s.\n", size_text(filled).text,
               duration_text(filling).text);
    return EXIT_DONE;
}

void print_faulty_nodes(const json_t *nodes)
{
    for (size_t i = 0; i < json_array_size(nodes); i++) {
        const json_t *node = json_array_get(nodes, i);
        uintmax_t errors = json_count(node, "errors");

        printf("  %ju error%s on node %ju, ", errors, errors == 1 ? "" : "s",
               (uintmax_t)json_count(node, "id"));
        print_member(node, "path");
        putchar('\n');
    }
}

static bool any_in_snapshot(const json_t *files)
{
    for (size_t i = 0; i < json_array_size(files); i++)
        if (*json_word(json_array_get(files, i), "snapshot"))
            return true;
    return false;
}

void print_damaged_files(const json_t *files, size_t most)
{
    for (size_t i = 0; i < json_array_size(files) && i < most; i++) {
        const json_t *file = json_array_get(files, i), *ranges = json_object_get(file, "ranges");

        printf("  ");
        print_member(file, "path");
        for (size_t k = 0; k < json_array_size(ranges) && k < MOST_RANGES; k++) {
            json_int_t start = json_integer_value(json_array_get(json_array_get(ranges, k), 0));
            json_int_t length = json_integer_value(json_array_get(json_array_get(ranges, k), 1));
            const char *separator = k % RANGES_PER_LINE ? ", " : ",\n          ";
            printf("%s%lld-%lld", k ? separator : "\n    bytes ", start, start + length - 1);
        }
        if (json_array_size(ranges) > MOST_RANGES)
            printf(", and %zu more (see --json)", json_array_size(ranges) - MOST_RANGES);
        putchar('\n');
    }
    if (json_array_size(files) > most)
        printf("  and %zu more files (see --json)\n", json_array_size(files) - most);
    if (any_in_snapshot(files))
        puts("  A file in a snapshot goes only with it: see `mendfs snapshot delete`.");
}
