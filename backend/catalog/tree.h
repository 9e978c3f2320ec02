/*
 * The catalog's pages as of the last checkpoint, under a tree of checksums.
 *
 * Every page, and every page of the tree itself, is a *unit* with two fixed homes, one in each half
 * of a mirror. A checkpoint writes a changed unit to the home that it does not occupy, and its
 * parent's *entry* records the home and the checksum. So nothing that the root refers to is
 * overwritten, there is no free space to track, and a checkpoint needs no room in a full pool.
 *
 * Units are numbered in the order of a walk from the top:
 *
 *     branch 0, leaf 0, pages 0..511, leaf 1, pages 512..1023, ..., branch 1, leaf 512, ...
 */
#pragma once

#include "backend/catalog/scatter.h"

#define TREE_MAX_BRANCHES 4096 /* of 1 GiB each */
#define TREE_MAX_PAGES (TREE_MAX_BRANCHES * 512 * 512)

/* The part that the root holds. */
struct tree_top {
    uint32_t pages;
    uint64_t branches[TREE_MAX_BRANCHES];
};

struct page_image {
    uint32_t number;
    const uint8_t *bytes;
};

enum mend_depth {
    MEND_STALE,    /* reads no more than it takes to fill the copies that are stale */
    MEND_THOROUGH, /* reads every copy first, and marks the bad ones stale */
    MEND_ON_HOSTS, /* likewise, but for those whose hosts find nothing wrong with them */
};

/* What mending read and wrote. */
struct mend_report {
    uint64_t read_bytes, written_bytes;
    uint64_t hosted_bytes; /* the part of what was read that stayed on its host */
    uint64_t bad_blocks;   /* in copies that were thought to be fresh */
    uint64_t lost_blocks;  /* good in no copy */
};

struct tree;

struct tree *tree_new(struct mirrors *row);
void tree_free(struct tree *tree);

/* As page_cache_limit(). */
void tree_limit_cache(struct tree *tree, uint64_t bytes);

/* How much of a page is kept. Encryption takes the rest. */
size_t tree_page_bytes(const struct tree *tree);

unsigned tree_branches_for(uint32_t pages);
size_t tree_mirrors_for(const struct tree *tree, uint32_t pages);

/* All that it takes of a top to read one page. */
struct tree_spot {
    uint32_t page, pages;
    uint64_t branch; /* its entry, or 0 if the page is past the end */
};

struct tree_spot tree_locate(const struct tree_top *top, uint32_t page);

/* A page that was never written is zeros. -EIO if no copy is good. */
int tree_read(struct tree *tree, struct tree_spot spot, uint8_t *out);

/* The same from memory alone. False if that lacks the page or a unit above it. */
bool tree_peek(struct tree *tree, struct tree_spot spot, uint8_t *out);

/*
 * Writes and flushes `images`, which are sorted, and the tree above them. `top` then describes
 * `pages` pages; until a root says so, the old top stays whole. The mirrors must exist.
 */
int tree_write(struct tree *tree, struct tree_top *top, uint32_t pages,
               const struct page_image *images, size_t count);

/* Of the last tree_write(). */
struct scatter_cost tree_write_cost(const struct tree *tree);

/* Fills a mirror's stale copies, unless the pool is read-only. No checkpoint may run meanwhile. */
int tree_mend(struct tree *tree, const struct tree_top *top, size_t mirror, enum mend_depth depth,
              struct mend_report *report);
