/* From a list of paths to the nodes of one pool, locked, and its newest root. Writes nothing. */
#pragma once

#include "backend/node/probe.h"
#include "backend/pool/pool.h"

#define MOST_PATHS (2 * MAX_NODES)

struct candidate {
    char path[STORE_MAX_PATH];
    struct probe_result found; /* `result` is 0 for a node of the pool */
};

struct assembly {
    struct candidate *candidates;
    size_t count;
    struct label label;       /* with the current keys */
    const struct key *master; /* the options' own; NULL unless the pool is encrypted */
    struct root *root;
    uint32_t promised; /* the highest on any node */
    bool forged;       /* some node's newest root was */
};

/* Call assembly_clear() whatever the result. */
int assemble(const char *const *paths, size_t count, const struct pool_options *options,
             struct assembly *out, struct error *error);
void assembly_clear(struct assembly *assembly);

/* assemble_keys.c. Whether either header of any node says so. */
bool assembly_is_encrypted(const struct assembly *assembly);

/* Once the pool is chosen: sets the master key and the label's keys, and asks for what it needs. */
int assembly_unlock(struct assembly *assembly, const struct pool_options *options,
                    struct error *error);

/* Probes each candidate's path at once, and locks what opens. */
void candidates_probe(struct candidate *candidates, size_t count, enum store_mode mode,
                      const struct pool_options *options);

/* Fails if two paths lead to one store. */
int candidates_check_distinct(const struct candidate *candidates, size_t count,
                              struct error *error);
