/*
 * The nodes of an existing pool, as a command line or fstab names them: paths and URIs, UUID= and
 * LABEL=, each on its own or joined by colons.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "base/array.h"
#include "base/error.h"

typedef ARRAY(char *) node_list;

struct node_search {
    bool whole_pool; /* a lone block device stands for its pool: mount(8) makes one of a UUID= */
    uint64_t wait;   /* for devices that have not appeared yet */
};

/*
 * -EINVAL for a malformed name, and -ENOENT if no device has the pool. Drops any @DOMAIN, so that
 * `create`'s list serves other commands too. Call nodes_free() whatever the result.
 */
int nodes_resolve(char *const *arguments, int count, struct node_search search, node_list *out,
                  struct error *error);
void nodes_free(node_list *nodes);

static inline const char *const *nodes_paths(const node_list *nodes)
{
    return (const char *const *)nodes->items;
}

/* Strips blanks, and then one pair of quotes, in place. */
char *unquote(char *text);
