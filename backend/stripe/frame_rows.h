/*
 * The frames of stripes in the catalog, and the room that their live bytes take.
 *
 * How well the rest of a partly dead frame would compress is known only by trying. So each frame
 * has two figures. Its *charge* is what the cleaner can always get it down to, by copying it as it
 * is or by storing its live bytes raw. Only that is relied on for promising room. Its *estimate* is
 * what compressing it again is likely to give, and only chooses what to clean.
 *
 * A pool gets the tables, and a feature bit, with its first frame. Each function needs the
 * catalog's lock, and those that change anything a transaction.
 */
#pragma once

#include "backend/catalog/catalog.h"
#include "backend/stripe/frames.h"

static inline uint32_t frame_charge(uint32_t size, uint32_t live)
{
    return MIN(size, live);
}

/* `basis` is how many of its bytes were live when it was written, and is not 0. */
static inline uint32_t frame_estimate(uint32_t size, uint32_t live, uint32_t basis)
{
    return MIN(frame_charge(size, live), divide_up((uint64_t)size * live, basis));
}

/* Needs no lock. */
static inline bool frames_exist(const struct catalog *catalog)
{
    return catalog_peek(catalog, COUNTER_READ_FEATURES) & READ_FEATURE_FRAMES;
}

/* Makes the tables and sets the bit, unless that has been done. Once in a transaction. */
int frames_prepare(struct catalog *catalog);

/* Gives NULL if the stripe is not framed. A row that is not valid is left out, so it is lost. */
int frames_load(struct catalog *catalog, uint64_t stripe, uint32_t stored, struct frames **out);

/* Records a frame that nothing refers to yet. The tables must be there. */
int frames_insert(struct catalog *catalog, uint64_t stripe, const struct frame *frame,
                  uint32_t basis);

/* Charges a framed stripe for stored bytes that no frame can use. */
int frames_pad(struct catalog *catalog, uint64_t stripe, uint32_t bytes);

/*
 * Beside stripes_add_live(): a range of plain bytes has become live, or with a `sign` of -1 dead.
 * Returns how many frames that changed.
 */
int frames_add_live(struct catalog *catalog, uint64_t stripe, struct stripe_range range, int sign);

/* For a stripe that is being deleted. Returns how many frames it had. */
int frames_delete(struct catalog *catalog, uint64_t stripe);

/* As stripes_list_emptiest(), for framed stripes and by their estimates. */
int frames_list_emptiest(struct catalog *catalog, unsigned code, uint32_t most, unsigned count,
                         number_list *out);

/* The charge of a stripe. -ENOENT if it is not framed. */
int64_t frames_charge(struct catalog *catalog, uint64_t stripe);

/* Over all framed stripes. The counters of live bytes have their `charge` in place of `live`. */
struct frame_totals {
    int64_t live, charge, estimate;
};

int frames_totals(struct catalog *catalog, struct frame_totals *out);
