/*
 * Which mirrors hold the catalog's pages, and how that is recorded.
 *
 * The root lists them for as long as it has room, which is for some ten thousand. From then on the
 * list is kept in the *ledger*: blocks under a second tree of checksums, on a few mirrors of their
 * own, which the root lists instead. A checkpoint writes only those of its blocks that changed.
 *
 *     root -> the ledger's mirrors -> the ledger -> the pages' mirrors -> the pages
 *
 * Whatever changes a ledger needs the pool's commit lock.
 */
#pragma once

#include "backend/catalog/root.h"

struct ledger {
    struct mirrors *listed; /* the row of the pages */
    struct mirrors own;
    struct mirrors *journal;  /* which shares the root with one of the two */
    const struct tree *shape; /* any tree of the pool, for its arithmetic */
    atomic_uint capacity;     /* the pages that `listed` has room for */

    /* As the root has it, and as last written. The stamps are those of `listed` at the time. */
    struct ledger_top top, written;
    uint64_t stamp, written_stamp;
};

void ledger_init(struct ledger *ledger, struct mirrors *listed, struct mirrors *journal,
                 const struct tree *shape);
void ledger_destroy(struct ledger *ledger);

/* Fills `listed`, from the root or its ledger. A mirror whose block is unreadable has no copies. */
int ledger_load(struct ledger *ledger, struct root *root);

/* What `capacity` would be with this many more mirrors. */
uint32_t ledger_capacity_with(const struct ledger *ledger, size_t more);

/* The most pages that the format allows with this many copies, however large the pool. */
uint32_t ledger_most_pages(const struct ledger *ledger, unsigned copies);

/*
 * Takes on a mirror that has its slots already, in a pool whose mirrors should have `copies`. It
 * goes to the pages, unless the ledger must grow first. -ENOSPC at the format's limit.
 */
int ledger_append(struct ledger *ledger, const struct mirror *mirror, unsigned copies);

/* Gives up the mirrors that `pages` pages do not need. */
void ledger_shrink(struct ledger *ledger, uint32_t pages);

/* Makes sure that the mirrors can be recorded if each gets this many copies. */
int ledger_allow_copies(struct ledger *ledger, unsigned copies);

/* Moves the list out of the root at the next checkpoint, for good, even if it would still fit. */
int ledger_begin(struct ledger *ledger, unsigned copies);

/* Whether the list has left the root, and no checkpoint says so yet. */
bool ledger_is_new(const struct ledger *ledger);

/*
 * Writes and flushes what has changed, if the list has left the root. The current root must be
 * durable. After ledger_adopt() the next one must be, before anything else is written.
 */
int ledger_write(struct ledger *ledger);
void ledger_adopt(struct ledger *ledger);

/* Seals the root, with the mirrors as they are to be recorded. Labels the nodes if it must. */
int ledger_encode_root(struct ledger *ledger, struct root *root, struct envelope *out);

/* As tree_mend(), for one of the ledger's own mirrors. */
int ledger_mend(struct ledger *ledger, size_t mirror, enum mend_depth depth,
                struct mend_report *report);
