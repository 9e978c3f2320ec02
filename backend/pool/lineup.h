/*
 * Members that the user left off the list of nodes. Such a node is absent like any other, but it
 * needs listing rather than replacing. Only its label is read, and it is neither locked nor used.
 */
#pragma once

#include "backend/node/roster.h"
#include "base/array.h"

struct assembly;

struct listed_node {
    unsigned id;
    bool unlisted;
    char path[STORE_MAX_PATH];
};

/* The list that should have been given, in the order of ids. The owner frees `nodes.items`. */
struct lineup {
    ARRAY(struct listed_node) nodes;
    unsigned unlisted;
};

/* Once the assembly's nodes are attached to the roster. `out` is emptied first. */
int lineup_make(struct roster *roster, const struct assembly *assembly, struct lineup *out);

/* Whether lineup_make() found the node left out, and it has not come in since. */
bool node_is_unlisted(struct roster *roster, unsigned index);
