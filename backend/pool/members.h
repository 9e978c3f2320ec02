/* Changing which nodes a pool has. Each change is durable on return; the repairer does the rest. */
#pragma once

#include "backend/pool/pool.h"

struct handover_options {
    bool force;
    uint64_t size; /* the most that a directory may take, or 0 for as much as its peers */
};

/* Whether `name`, an id or an absolute path, means the node with this id at this path. */
bool members_name_means(const char *name, unsigned id, const char *path);

/* The index of the node with this id or last path. */
int members_find(struct pool *pool, const char *name, struct error *error);

struct replacement {
    unsigned old; /* an index */
    struct node_spec with;
};

/* All or none. */
int members_replace(struct pool *pool, const struct replacement *replacements, size_t count,
                    const struct handover_options *options, struct error *error);

/*
 * Returns the new node's index. An absent node of this pool is let back in instead. One that the
 * pool has replaced needs no `force` to become a spare.
 */
int members_add(struct pool *pool, const struct node_spec *spec, bool spare,
                const struct handover_options *options, struct error *error);

/* Fails if the other nodes cannot hold what this one has. */
int members_remove(struct pool *pool, unsigned index, struct error *error);

/*
 * Lets a node back in, by its id or any path to it, even one that kept failing. `force` erases a
 * foreign signature on it, and the caller then scrubs the pool.
 */
int members_online(struct pool *pool, const char *name, bool force, struct error *error);

/* The slots that a node and those that it is itself replacing hold. */
uint64_t members_slots_held(struct roster *roster, unsigned id);

/* Drops the leaving nodes that hold nothing any more, except for those that are to be kept. */
int members_drop_drained(struct pool *pool, const struct node_set *kept);
