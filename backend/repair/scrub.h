/* Reading everything, to find and heal what has rotted. In a read-only pool, nothing is healed. */
#pragma once

#include "backend/pool/pool.h"

struct scrub_report {
    uint64_t stripes, read_bytes;
    uint64_t hosted_bytes; /* the part of those that storage hosts verified, and did not send */
    uint64_t bad_blocks;   /* in columns and their tables */
    uint64_t bad_pages;    /* in copies of the catalog */
    uint64_t bad_labels;
    uint64_t healed_blocks; /* of all three kinds */
    uint64_t lost_bytes, lost_pages;
    uint64_t bad_parity;           /* stripes whose columns pass their checksums, yet disagree */
    uint64_t unhealed_parity;      /* those of them that lack some data, or a free slot */
    const struct codec *weak_code; /* one in use that fails code_audit() */
};

/* Long work reports to this, which returns false to stop it. */
struct progress {
    bool (*update)(void *context, uint64_t done, uint64_t total);
    void *context;
};

static inline bool progress_update(const struct progress *progress, uint64_t done, uint64_t total)
{
    return !progress || !progress->update || progress->update(progress->context, done, total);
}

struct scrub_options {
    bool resume; /* go on from where the last scrub was stopped, and record how far this one gets */
    const struct progress *progress;
    bool on_hosts; /* take the word of hosts that compute, where they find nothing wrong */
};

/* The stripes in which a read has met a bad block. -EINTR if it was stopped. */
int scrub_suspects(struct pool *pool, const struct progress *progress, struct scrub_report *report);

/* The codes, the labels, and every copy of the catalog. */
int scrub_metadata(struct pool *pool, struct scrub_report *report);

/* Every stripe. -EINTR if it was stopped. */
int scrub_data(struct pool *pool, const struct scrub_options *options, struct scrub_report *report);

/* Both, one after the other. */
int scrub_pool(struct pool *pool, const struct scrub_options *options, struct scrub_report *report);
