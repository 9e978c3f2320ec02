/* Questions that the parts of `mendfs status` ask of its JSON. */
#pragma once

#include <string.h>

#include "fs/control/json.h"

static inline bool is(const json_t *object, const char *state)
{
    return strcmp(json_word(object, "state"), state) == 0;
}

static inline bool is_absent(const json_t *node)
{
    return is(node, "missing") || is(node, "failed");
}

static inline bool is_mounted_read_only(const json_t *status)
{
    return json_flag(status, "read_only") && *json_word(status, "mountpoint");
}

static inline unsigned count_unlisted(const json_t *status)
{
    const json_t *nodes = json_object_get(status, "nodes");
    unsigned count = 0;

    for (size_t i = 0; i < json_array_size(nodes); i++)
        count += json_flag(json_array_get(nodes, i), "unlisted");
    return count;
}

/* Whatever seems lost may well be on the nodes that were not listed. */
static inline bool is_unknown(const json_t *status)
{
    return count_unlisted(status) && !*json_word(status, "mountpoint") &&
           (is(status, "suspended") || is(status, "damaged"));
}

static inline bool saves_space(const json_t *compression)
{
    return json_count(compression, "plain_bytes") > json_count(compression, "stored_bytes");
}
