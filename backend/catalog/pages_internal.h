/* The inside of `struct pages`, for pages.c and pages_copies.c. */
#pragma once

#include "backend/catalog/pages.h"
#include "base/lock.h"

struct pages {
    struct roster *roster;
    struct mirrors row;
    struct ledger ledger;
    struct tree *tree;
    struct loads loads;
    struct journal journal;
    atomic_uint copies;

    /* Under the commit lock. `root` is the latest, apart from its members and mirrors. */
    struct root *root;
    atomic_uint_least64_t generation;
    uint64_t outdated_loads; /* how many had begun when `top` last changed */

    /* Under the catalog's lock. `top` changes only with the commit lock held as well. */
    struct lock lock;
    struct tree_top top;
    struct overlay overlay;
    struct counters counters;
    atomic_uint page_count, held_pages; /* copies, for those without the lock */

    tail_list tails;
    struct buffer *replayed;
};

#define ALL_ROWS(pages)                                            \
    {                                                              \
        &(pages)->row, &(pages)->ledger.own, &(pages)->journal.row \
    }

/*
 * Loads from an earlier top read homes that are free now. They must end before such a home is
 * written, and before a copy that lacks those homes is called fresh.
 */
void pages_await_outdated_loads(struct pages *pages);
