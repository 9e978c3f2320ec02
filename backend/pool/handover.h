/*
 * Taking over stores for `create`, `add` and `replace`: the only way that one comes to be written.
 */
#pragma once

#include "backend/pool/assemble.h"

/* Fewer slots than this would leave nothing beside the journal and the reserve. */
#define LEAST_SLOTS 24

struct handover {
    struct candidate *candidates;
    const struct node_spec *specs;
    size_t count;
};

/* Opens and locks the stores, and makes sure that they are distinct. Call handover_clear() next. */
int handover_open(struct handover *handover, const struct node_spec *specs, size_t count,
                  const struct pool_options *options, struct error *error);
void handover_clear(struct handover *handover);

/* Fails if a store is in use or, without `force`, holds anything. `own` may be NULL. */
int handover_check_unused(const struct handover *handover, const struct heartbeat *own, bool force,
                          struct error *error);

/* Fails if one directory lies within the other. */
int handover_check_apart(const char *a, const char *b, struct error *error);

/*
 * The size that a store will have: all of it, or for a directory at most `cap`, unless that is 0.
 */
uint64_t handover_size(const struct handover *handover, size_t index, uint64_t cap);

/* Describes a new member on the store, with a new UUID. */
struct member handover_member(const struct handover *handover, size_t index, uint64_t cap);

/* The first write: erases the store and labels it. */
int handover_label(const struct handover *handover, size_t index, struct roster *roster,
                   const struct member *member, struct error *error);
