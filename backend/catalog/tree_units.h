/* What tree.c shares with tree_mend.c: finding, reading and checking single units. */
#pragma once

#include "backend/catalog/tree.h"
#include "base/lock.h"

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

bool unit_matches(const struct tree *tree, uint32_t unit, uint64_t entry, const uint8_t *bytes);

/* From any copy that has it, past the caches. -EIO if none has. */
int unit_read(struct tree *tree, uint32_t unit, uint64_t entry, struct buffer **out);

/* Blames the copy's node and marks the copy stale, unless it was known not to be relied on. */
void tree_note_bad_copy(struct tree *tree, size_t index, const struct mirror *mirror, unsigned copy,
                        uint64_t wrong_blocks);
