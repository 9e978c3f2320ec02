/* `mendfs status` in the text format of Prometheus. */
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/text.h"
#include "base/util.h"
#include "fs/control/json.h"
#include "tools/status.h"

/* A metric whose name ends in _total is a counter, and any other is a gauge. */
struct metric {
    const char *name, *key, *help;
};

static const struct metric POOL_METRICS[] = {
    {"tolerates_nodes", "tolerates", "How many more nodes the weakest stripe or mirror can lose."},
    {"size_bytes", "size_bytes", "Usable size."},
    {"used_bytes", "used_bytes", "Bytes that files hold, after compression."},
    {"raw_used_bytes", "raw_used_bytes", "Bytes taken on all nodes together."},
    {"files", "files", "Inodes in use."},
    {"snapshots", "snapshots", "Snapshots of the pool."},
    {"snapshot_bytes", "snapshot_bytes", "Bytes that only snapshots hold, before compression."},
    {"last_scrub_timestamp_seconds", "last_scrub", "When the last scrub ended, or 0."},
    {"cleaned_bytes_total", "cleaned_bytes", "Live bytes that the cleaner has moved."},
};

static const struct metric CATALOG_METRICS[] = {
    {"catalog_used_bytes", "used_bytes", "Bytes of metadata, without their copies."},
    {"catalog_limit_bytes", "limit_bytes", "What they can grow to, if nothing else is written."},
};

static const struct metric COMPRESSION_METRICS[] = {
    {"compression_plain_bytes", "plain_bytes", "The used bytes before compression."},
    {"compression_stored_bytes", "stored_bytes", "The used bytes after compression."},
};

static const struct metric SPARE_METRICS[] = {
    {"spare_space_rebuilds", "rebuilds", "Rebuilds that the pool holds back room for."},
    {"spare_space_rebuilds_left", "rebuilds_left", "How many of those there is room for now."},
};

static const struct metric REPAIR_METRICS[] = {
    {"repair_rebuilt_bytes_total", "rebuilt_bytes", "Bytes that repairs have written."},
    {"repair_read_bytes_total", "disk_read_bytes", "Bytes that repairs have read."},
    {"repair_wire_bytes_total", "wire_bytes", "Bytes that repairs have sent over the network."},
    {"repair_failed_stripes_total", "failed_stripes", "Stripes that a repair could not recover."},
};

static const struct metric NODE_METRICS[] = {
    {"node_size_bytes", "size_bytes", "Size of the node."},
    {"node_used_bytes", "used_bytes", "Bytes taken on the node."},
    {"node_read_errors_total", "read_errors", "Reads that failed."},
    {"node_write_errors_total", "write_errors", "Writes and flushes that failed."},
    {"node_checksum_errors_total", "checksum_errors", "Blocks that failed their checksum."},
    {"node_read_bytes_total", "read_bytes", "Bytes read."},
    {"node_written_bytes_total", "written_bytes", "Bytes written."},
    {"node_requests_total", "requests", "Requests completed."},
    {"node_request_seconds_total", "request_seconds", "Time that those requests took."},
    {"node_read_latency_seconds", "latency_seconds", "Moving average of the time of a read."},
};

static const char *const POOL_STATES[] = {"healthy", "degraded", "repairing", "damaged",
                                          "suspended"};
static const char *const NODE_STATES[] = {"online",     "missing",  "failed", "slow",
                                          "rebuilding", "draining", "spare"};

static void print_header(const char *name, const char *help)
{
    const char *suffix = strrchr(name, '_');

    printf("# HELP mendfs_%s %s\n# TYPE mendfs_%s %s\n", name, help, name,
           suffix && strcmp(suffix, "_total") == 0 ? "counter" : "gauge");
}

static void print_label(const char *label, const json_t *object, const char *key)
{
    char bytes[PATH_MAX];

    json_to_bytes(json_object_get(object, key), bytes, sizeof bytes);
    char *text = text_escape(bytes, ESCAPE_CONTROLS);
    printf(",%s=\"", label);
    for (const char *at = text; at && *at; at++)
        printf("%s%c", *at == '"' || *at == '\\' ? "\\" : "", *at);
    putchar('"');
    free(text);
}

/* `node` and `state` may be NULL. */
static void print_sample(const json_t *status, const char *name, const json_t *node,
                         const char *state, double value)
{
    printf("mendfs_%s{pool=\"%s\"", name, json_word(status, "uuid"));
    print_label("name", status, "name");
    if (node) {
        printf(",node=\"%ju\"", (uintmax_t)json_count(node, "id"));
        print_label("path", node, "path");
    }
    if (state)
        printf(",state=\"%s\"", state);
    printf("} %.16g\n", value);
}

static void print_single(const json_t *status, const char *name, const char *help, double value)
{
    print_header(name, help);
    print_sample(status, name, NULL, NULL, value);
}

static void print_all(const json_t *status, const json_t *object, const struct metric *metrics,
                      size_t count)
{
    for (size_t i = 0; object && i < count; i++)
        print_single(status, metrics[i].name, metrics[i].help, json_amount(object, metrics[i].key));
}

static void print_nodes(const json_t *status, const json_t *nodes)
{
    print_header("node_state", "1 for the state that the node is in.");
    for (size_t i = 0; i < json_array_size(nodes); i++) {
        const json_t *node = json_array_get(nodes, i);
        for (size_t k = 0; k < LENGTH(NODE_STATES); k++)
            print_sample(status, "node_state", node, NODE_STATES[k],
                         strcmp(json_word(node, "state"), NODE_STATES[k]) == 0);
    }
    for (const struct metric *metric = NODE_METRICS; metric < NODE_METRICS + LENGTH(NODE_METRICS);
         metric++) {
        print_header(metric->name, metric->help);
        for (size_t i = 0; i < json_array_size(nodes); i++)
            print_sample(status, metric->name, json_array_get(nodes, i), NULL,
                         json_amount(json_array_get(nodes, i), metric->key));
    }
}

void status_print_prometheus(const json_t *status)
{
    const json_t *repair = json_object_get(status, "repair");
    const json_t *overall = json_object_get(repair, "overall");

    print_header("state", "1 for the state that the pool is in.");
    for (size_t i = 0; i < LENGTH(POOL_STATES); i++)
        print_sample(status, "state", NULL, POOL_STATES[i],
                     strcmp(json_word(status, "state"), POOL_STATES[i]) == 0);
    print_all(status, status, POOL_METRICS, LENGTH(POOL_METRICS));
    print_all(status, json_object_get(status, "catalog"), CATALOG_METRICS, LENGTH(CATALOG_METRICS));
    print_all(status, json_object_get(status, "compression"), COMPRESSION_METRICS,
              LENGTH(COMPRESSION_METRICS));
    print_all(status, json_object_get(status, "spare_space"), SPARE_METRICS, LENGTH(SPARE_METRICS));
    print_single(status, "damaged_files", "Files with bytes that cannot be recovered.",
                 (double)json_array_size(json_object_get(status, "damaged_files")));

    print_single(status, "repair_backlog_bytes", "What the repair under way has still to write.",
                 json_amount(repair, "backlog_bytes"));
    print_all(status, overall, REPAIR_METRICS, LENGTH(REPAIR_METRICS));
    print_single(status, "repair_saved_read_bytes_total",
                 "How much less repairs have read than plain decoding would have.",
                 (double)excess(json_count(overall, "decode_read_bytes"),
                                json_count(overall, "disk_read_bytes")));
    print_nodes(status, json_object_get(status, "nodes"));
}
