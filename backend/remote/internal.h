/* The inside of a `struct remote`: remote.c makes it, and run.c carries it out. */
#pragma once

#include "backend/job/errand.h"
#include "backend/remote/remote.h"
#include "backend/remote/share.h"

struct remote {
    struct arena arena;
    struct roster *roster;
    struct plan *plan;
    struct siting siting;

    /* By the columns of the program. A copy has two, which are the same one of the stripe. */
    struct site sites[CODE_MAX_COLUMNS];
    uint8_t nodes[CODE_MAX_COLUMNS], stripe_columns[CODE_MAX_COLUMNS];

    /* By host. */
    struct share *shares[MAX_HOSTS];
    unsigned jobs[MAX_HOSTS]; /* its index in the errand */

    struct errand *errand;
    const atomic_bool *stop;
    bool answered;
    uint64_t collected_bytes;
    uint64_t damaged;
};

/* Runs the next statement for each host that has a job, apart from the mounting host. */
/* NOLINTBEGIN(bugprone-macro-parentheses): `host` is being declared */
#define FOR_JOBS(host, remote)                                \
    for (unsigned host = 0; (host) < MOUNTING_HOST; (host)++) \
        if ((remote)->shares[host])
/* NOLINTEND(bugprone-macro-parentheses) */

/*
 * here.c. Starts the errand, and does the mounting host's share of it. -EIO if a parcel does not
 * come.
 */
int here_start_errand(struct remote *remote, uint8_t *const *symbols);
