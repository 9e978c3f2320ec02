/* What tree.c shares with tree_mend.c and unit.c: finding, reading and checking single units. */
#pragma once

#include "backend/catalog/page_cipher.h"
#include "backend/catalog/tree.h"
#include "base/lock.h"

#define FANOUT 512
#define LEAF_UNITS (1 + FANOUT)
#define BRANCH_UNITS (1 + FANOUT * LEAF_UNITS)
#define CACHED_UNITS 1024

struct tree {
    struct mirrors *row;
    struct roster *roster;
    uint32_t units_per_mirror;
    struct page_cache *pages;
    struct scatter_cost cost; /* of the last tree_write() */
    atomic_uint last_miss;    /* 1 + its page */

    /* Branches and leaves. An entry names one content for ever, so nothing here goes stale. */
    struct lock lock;
    struct cached {
        uint64_t entry;
        struct buffer *block;
    } cache[CACHED_UNITS];
};

/* The entry that the top has for the unit's branch. */
uint64_t unit_branch(const struct tree_top *top, uint32_t unit);

/* Walks down from that to the unit's own entry, which is 0 if it was never written. */
int unit_entry(struct tree *tree, uint64_t branch, uint32_t unit, uint64_t *entry);

/* The block, within its mirror, that a unit with this entry lies in. */
uint32_t unit_home(const struct tree *tree, uint32_t unit, uint64_t entry);

/* Its `master` is NULL if the pool is plain. */
struct page_cipher unit_cipher(const struct tree *tree);

/* In a plain pool, an entry is its block's checksum with this seed, but for the lowest two bits. */
uint64_t unit_seed(const struct tree *tree, uint32_t unit);

/* For a block as it is on disk. */
int unit_make_entry(const struct tree *tree, uint32_t unit, const uint8_t *block, unsigned home,
                    uint64_t *entry);

/* For one thread, and as many units as it likes: neighbours often share a key. */
struct unit_opener {
    const struct tree *tree;
    struct page_cipher cipher;
    const uint8_t *contents; /* of the last unit that was opened: its block, or `page` */
    uint8_t page[BLOCK_BYTES];
};

void unit_opener_init(struct unit_opener *opener, const struct tree *tree);
void unit_opener_clear(struct unit_opener *opener);

/* -EBADMSG unless the block is the one that the entry names. */
int unit_open(struct unit_opener *opener, uint32_t unit, uint64_t entry, const uint8_t *block);

/*
 * Gives the block from any copy that has it, past the caches, and its `contents` unless that is
 * NULL. -EIO if no copy has it.
 */
int unit_read(struct tree *tree, uint32_t unit, uint64_t entry, struct buffer **out,
              uint8_t *contents);

/* Blames the copy's node and marks the copy stale, unless it was known not to be relied on. */
void tree_note_bad_copy(struct tree *tree, size_t index, const struct mirror *mirror, unsigned copy,
                        uint64_t wrong_blocks);
