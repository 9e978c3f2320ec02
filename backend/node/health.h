/*
 * I/O to the nodes of a roster, and what its outcome says about them.
 *
 * A node fails at its first bad write or flush, since nothing written to it can be trusted after
 * that; when its store is overdue by the deadline; and when its reads keep failing. A single bad
 * read is a bad sector, which the reader heals.
 */
#pragma once

#include "backend/node/roster.h"

/*
 * Adds a request to a batch. Its tag becomes the node's index, plus `tag` * MAX_NODES. A write to a
 * back label that has been cut off its store is left out. One to a slot that is being trimmed waits
 * here for that.
 */
void node_request(struct roster *roster, struct batch *batch, unsigned index, struct io io);

static inline unsigned request_node(const struct batch *batch, size_t i)
{
    return batch_io(batch, i)->tag % MAX_NODES;
}

static inline uint64_t request_tag(const struct batch *batch, size_t i)
{
    return batch_io(batch, i)->tag / MAX_NODES;
}

enum patience {
    PATIENT,   /* wait until the store is overdue, and then fail the node */
    IMPATIENT, /* reads only: leave -EINPROGRESS on a node that proves slow: see slowness.h */
};

/* Runs a batch of node_request()s. 0 or -ENOMEM; each request has its own result. */
int nodes_run(struct roster *roster, struct batch *batch, enum patience patience);

/*
 * What this thread's nodes_run() has read and written over the network so far. The second is for
 * what another thread has done on its behalf.
 */
uint64_t nodes_wire_bytes(void);
void nodes_add_wire_bytes(uint64_t bytes);

/* Flushes what was written to these nodes' slots. A node that cannot is offline afterwards. */
int nodes_flush(struct roster *roster, const struct node_set *nodes);

/* Makes sure, without waking them, that the online nodes are still there and still answering. */
void nodes_check(struct roster *roster, enum patience patience);

void node_note_fault(struct roster *roster, unsigned index, enum fault fault, uint64_t count);

/* Whether reads should go around the node for now. */
bool node_is_slow(struct roster *roster, unsigned index);

/* What users are told of a node. */
struct node_health {
    bool failed;             /* absent because of errors, rather than gone */
    bool lagging;            /* online, but slow enough to tell of */
    char cause[CAUSE_BYTES]; /* of its absence, or of its being unfit */
    uint64_t bytes_read, bytes_written, requests;
    uint64_t busy_time, latency; /* the latter is a moving average over its reads */
};

struct node_health node_health(struct roster *roster, unsigned index);

/* Takes the node offline, unless it has since come back on another store. */
void node_fail(struct roster *roster, unsigned index, const struct store *store, int cause);

/* The latest departure of each of these nodes does not count towards flapping. */
void nodes_forgive(struct roster *roster, const struct node_set *nodes);
