/* The disk side of an image: reading blocks into its panes, and verifying them. */
#pragma once

#include "backend/stripe/image.h"

/* Bytes that are contiguous in one pane. */
struct span {
    unsigned column;
    uint32_t offset, length;
};

static inline uint32_t first_block(struct span span)
{
    return span.offset / BLOCK_BYTES;
}

static inline uint32_t end_block(struct span span)
{
    return divide_up(span.offset + span.length, BLOCK_BYTES);
}

/* Gives a pane its states and, unless the image is packed, its memory. */
int pane_prepare(struct image *image, unsigned column);

/* Moves a pane to new memory, for all of its blocks or for the wanted ones. */
int pane_arrange(struct image *image, unsigned column, bool packed);

uint32_t pane_wanted_blocks(const struct image *image, unsigned column);

/* A pane that is nearly all wanted is left whole, which saves copying it for a plan. */
static inline bool is_worth_packing(const struct image *image, uint32_t wanted)
{
    return wanted < image->blocks - image->blocks / 16;
}

/* Neighbours that both have memory are neighbours there too. */
static inline uint8_t *pane_block(const struct pane *pane, uint32_t block)
{
    assert(!pane->places || pane->states[block] & BLOCK_WANTED);
    return pane->bytes->data + (size_t)(pane->places ? pane->places[block] : block) * BLOCK_BYTES;
}

static inline bool pane_has(const struct pane *pane, uint32_t block)
{
    return pane->states && pane->states[block] & BLOCK_GOOD;
}

/* Whether a block is in memory, or worth reading. */
static inline bool pane_offers(const struct pane *pane, uint32_t block)
{
    uint8_t state = pane->states ? pane->states[block] : 0;
    return state & BLOCK_GOOD || !(state & BLOCK_BAD || pane->avoided || pane->gone);
}

/*
 * Reads the queued blocks of all panes together. 1 if any did not turn out good, and 0 if all did.
 */
int fetch_queued(struct image *image);

/* Blames a column's node for wrong blocks, unless the column is known to be missing. */
void fetch_note_trouble(struct image *image, unsigned column, uint64_t wrong_blocks);

/* For when the blocks that are on offer do not suffice: offers more. 0 if there are none left. */
int fetch_try_harder(struct image *image);
