/*
 * Part of a sealed stripe in memory, verified. The caller says which blocks it wants; the image
 * reads those that it can (fetch.c), computes the rest (recover.c), and checks what it has
 * computed (confirm.c). Every read of file data goes through here: for an
 * application, a rebuild, a copy or a scrub.
 *
 * An image covers a *window*: the same range of bytes in each symbol, since that is what a code
 * needs. Each column's share is a *pane*, with the windows of its rows one after another.
 *
 * Only a plan needs panes whole. Until then an image of ranges is *packed*: it has memory for the
 * wanted blocks alone.
 */
#pragma once

#include "backend/stripe/stripe.h"
#include "base/quota.h"

enum block_state {
    BLOCK_WANTED = 1,
    BLOCK_GOOD = 2,     /* in memory, and right */
    BLOCK_BAD = 4,      /* what is on disk is wrong or unreadable */
    BLOCK_COMPUTED = 8, /* good, but not from its own column */
    BLOCK_QUEUED = 16,
    BLOCK_IN_BAD_RUN = 32, /* a request for it and its neighbours failed */
    BLOCK_UNCHECKED = 64,  /* just computed. None is, once image_obtain() has returned */
};

struct pane {
    struct buffer *bytes;
    uint8_t *states;  /* for each block. Both are NULL until the pane is used */
    uint32_t *places; /* where in `bytes` each wanted block is. NULL if the pane is whole */
    struct buffer *table;
    bool table_bad; /* the one on disk does not match its hash */
    bool table_redone;
    bool avoided; /* slow, or marked missing: read only as a last resort */
    bool gone;
    bool disproved; /* the column was computed whole, and did not match its hash */
};

/* What was read, and the plans that ran, in bytes. */
struct image_costs {
    uint64_t read, decode_read, link, cross_rack;
    bool computed;
    enum method method;
};

struct image {
    struct stripe *stripe; /* borrowed, and needed only until image_obtain() returns */
    const struct codec *codec;
    uint64_t stripe_id, salt;
    uint32_t symbol_bytes;
    uint32_t offset, width; /* the window */
    uint32_t blocks;        /* in a pane */

    bool patient;         /* wait for slow nodes rather than go around them */
    bool rereads_tables;  /* rather than trust the ones in memory */
    bool checks_tags;     /* goes around forged blocks, rather than leave them to image_copy() */
    bool may_be_assisted; /* by the hosts: see assist.h */
    struct plan_preference preference;
    const struct network *network; /* borrowed, for the planner. May be NULL */

    bool packed;
    struct quota *quota; /* if set, pays for the memory that plans need */
    size_t borrowed;     /* from that */

    uint64_t distrusted; /* a bit for each column that no plan may read */

    bool assisted;    /* hosts have computed some blocks */
    bool troubled;    /* something that should have been good was not */
    bool miscomputed; /* sound blocks gave a wrong result, so some parity is wrong */
    struct image_costs costs;
    struct pane panes[];
};

/* The smallest image that covers these ranges, with them wanted. They ascend, and none is empty. */
int image_of_ranges(struct stripe *stripe, const struct stripe_range *ranges, size_t count,
                    struct image **out);

/* Whether an image that is not patient would compute some of the stripe's data, not read it. */
bool image_would_compute(const struct stripe *stripe);

/* An image of whole columns, with nothing wanted yet. It is patient, and checks tags. */
int image_of_columns(struct stripe *stripe, struct image **out);

void image_free(struct image *image);

int image_want_column(struct image *image, unsigned column);

/* Of the data symbols: see data.h. */
int image_want_range(struct image *image, uint32_t position, uint32_t length);

/* Makes every wanted block good that can be. -EIO if some cannot. */
int image_obtain(struct image *image);

/* Fills in the costs that image_obtain() would have if nothing else failed, and reads nothing. */
int image_estimate(struct image *image);

/* Waits for the quota, if there is one, to have room for so many blocks until the image is trimmed.
 */
void image_borrow(struct image *image, struct quota *quota, size_t blocks);

/* Makes the panes whole, which may wait for the quota. */
int image_unpack(struct image *image);

/* Frees all that image_copy() does not need for the wanted ranges. */
void image_trim(struct image *image);

/*
 * Copies a range of the stored bytes. -EIO if any of it is not good, and -EBADMSG if any is forged:
 * an image that checks tags may then still get it.
 */
int image_copy(const struct image *image, uint32_t position, uint32_t length, uint8_t *out);

/* How far from `position` on, within `length`, the stored bytes are all good or all not. */
uint32_t image_run(const struct image *image, uint32_t position, uint32_t length, bool *good);

/* Whether the window has this byte of the data symbols. */
bool image_covers(const struct image *image, uint32_t position);

/* Where a pane's block is in its column. */
uint32_t image_column_block(const struct image *image, uint32_t block);

/* Whether all the data symbols are good, and whether all of one column is. */
bool image_has_data(const struct image *image);
bool image_has_column(const struct image *image, unsigned column);
