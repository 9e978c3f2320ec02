/*
 * The catalog pages that have changed since the last checkpoint, held in memory. The catalog's lock
 * guards them.
 *
 * A page's first record after a checkpoint holds all of it, and later ones only the 64-byte lines
 * that differ. So a small commit is small, and replay never needs the pages beneath.
 */
#pragma once

#include "backend/catalog/tree.h"
#include "base/table.h"
#include "base/wire.h"

struct overlay {
    struct table pages;    /* by number + 1 */
    ARRAY(uint32_t) dirty; /* pages with lines that no record holds yet; may name dropped ones */
    size_t dirty_bytes;    /* what overlay_encode() needs, at most */
    uint32_t page_count;   /* the length of the whole catalog */
};

/* Copies of all the pages, in order. */
struct overlay_snapshot {
    struct page_image *images;
    size_t count;
    struct buffer *memory;
};

void overlay_clear(struct overlay *overlay);

/*
 * For assertions: no page lies past the end, lines that no record holds are of changed pages, and
 * `dirty` and `dirty_bytes` cover all of those.
 */
bool overlay_is_consistent(const struct overlay *overlay);

/* NULL if the page has not changed. */
const uint8_t *overlay_get(const struct overlay *overlay, uint32_t number);

int overlay_put(struct overlay *overlay, uint32_t number, const uint8_t *bytes);
void overlay_truncate(struct overlay *overlay, uint32_t page_count);

/* Writes what has changed since the last call, and forgets that it has. */
void overlay_encode(struct overlay *overlay, struct wire *wire);
int overlay_apply(struct overlay *overlay, struct wire *wire);

/* Later changes are recorded as if the snapshot were a checkpoint already. */
int overlay_snapshot(struct overlay *overlay, struct overlay_snapshot *out);
void overlay_snapshot_free(struct overlay_snapshot *snapshot);

/* Drops the pages that have not changed since the last snapshot, which the tree now holds. */
void overlay_drop_unchanged(struct overlay *overlay);
