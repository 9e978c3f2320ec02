/*
 * A plan that runs on the hosts of its nodes. Each host that computes gets its share as a job. The
 * mounting host does the rest: it works for local disks and for servers that cannot compute.
 *
 * One thread at a time uses a `struct remote`, and runs it once.
 */
#pragma once

#include "backend/stripe/stripe.h"

struct remote_order {
    const struct stripe *stripe; /* borrowed */

    /* Where each wanted column goes, or NULL to have the wanted symbols brought here. */
    const struct place *targets;

    /* Its domains, disks and network are filled in. `symbol_bytes` is the window's width. */
    struct plan_request request;
    uint32_t start; /* of the window in each symbol. With targets it is all of the symbol */

    struct rates rates; /* that the user has set */
    uint64_t left_out;  /* a host that is to be taken for one that cannot compute, or 0 */
    bool imagined;      /* for an estimate: each absent target is on a new host that computes */
};

/* Where the plan will have its nodes, as the planner wants to know it. */
struct siting {
    struct network network;
    uint8_t domains[CODE_MAX_COLUMNS];
    uint64_t rotating;
};

/*
 * For a plan that runs here alone. If no symbols are wanted yet, all columns are taken to be at
 * their targets. False if no node is on the network. If one is, so are the imagined ones.
 */
bool remote_lay_out_here(const struct remote_order *order, struct siting *out);

struct remote;

/* -ENOTSUP if the hosts would save no traffic, and -EIO if the symbols cannot be recovered. */
int remote_new(const struct remote_order *order, struct remote **out);

/* Has a readable column copied to another node. -ENOTSUP unless both their hosts compute. */
int remote_new_copy(const struct stripe *stripe, unsigned column, struct place target,
                    struct remote **out);

/* Accepts NULL. Nothing of it is written afterwards. */
void remote_free(struct remote *remote);

/* NULL for a copy. */
const struct plan *remote_plan(const struct remote *remote);

/* A bit for each column whose symbols the mounting host reads, or gets, in this plan. */
uint64_t remote_columns_here(const struct remote *remote);

/* Lists the hosts that have a job, the mere helpers first, and returns their number. */
unsigned remote_hosts(const struct remote *remote, uint64_t hosts[CODE_MAX_COLUMNS]);

/*
 * `symbols` is as for plan_run(), but only for the columns that are here. The caller has read and
 * verified those that the plan reads, and checks the wanted ones afterwards. What hosts have
 * computed for their own disks has the catalog's hash. No node is blamed for a failure:
 *
 *   -EAGAIN   a host has failed and is set aside, so that a new plan does without it
 *   -EBADMSG  a helper has found its own blocks bad: see `damaged`
 *   -EILSEQ   a result is wrong, and it is not known by whose fault
 *   -EBUSY    a host has no room for the job now
 *
 * A host may be silent for `patience`. `stop` may be NULL; once it is set, this gives -ECANCELED.
 */
int remote_run(struct remote *remote, uint8_t *const *symbols, uint64_t patience,
               const atomic_bool *stop);

/*
 * After that: has the hosts write their columns and tables, and gives a bit for each that did.
 * These are writes like any other, under the lease, and the node's next flush covers them.
 */
int remote_write(struct remote *remote, uint64_t *written);

/* All its results have proved right, which clears the record of its hosts. */
void remote_note_success(struct remote *remote);

struct remote_outcome {
    uint64_t damaged;    /* a bit for each column */
    uint64_t read_bytes; /* by the hosts */
    uint64_t sent_bytes; /* by anybody, jobs and answers included */
    uint64_t here_bytes; /* the part of that which the mounting host sent or received */
};

struct remote_outcome remote_outcome(const struct remote *remote);
