/*
 * Which nodes have a host that takes our jobs, and why the others have not.
 *
 * A host whose job has gone wrong is *set aside* for a while: the mounting host reads and writes
 * its disks itself, as it does those of any NBD server. That counts against no node. Only what then
 * becomes of those reads and writes does (invariant 14).
 */
#pragma once

#include "backend/node/roster.h"

#define CANNOT_REACH "it cannot reach its peer, the host of node %u; see `mendfs serve --peer`"

/* The host that computes for this store now, as in `served.host`, or 0. Accepts NULL. */
uint64_t host_at_work(struct store *store);

/* Whether any of these nodes has one. */
bool hosts_any_at_work(struct roster *roster, const struct node_set *nodes);

/* For longer each time, until it has done a job again. The cause is for `status`. */
void host_set_aside(struct roster *roster, uint64_t host, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* It has done a job, and the result was right. */
void host_note_success(struct store *store);

/* The id of some node that the host serves, for telling users. */
unsigned host_node_id(struct roster *roster, uint64_t host);

/* 1 if it can fetch from `peer` now, 0 if not, and an error if it does not answer. */
int host_reaches(struct store *store, uint64_t peer, uint64_t patience);

/* What users are told of a node's host. */
struct host_note {
    bool computes;
    char fallback[CAUSE_BYTES]; /* why work for an NBD node may be left to the mounting host */
};

/* For each node's index. Asks the hosts, but gives up on them within a second or two. */
void hosts_describe(struct roster *roster, struct host_note notes[MAX_NODES]);
