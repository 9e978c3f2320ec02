/* Turns extents into chunks: sorted by where they lie, merged, and cut to suit the disks. */
#pragma once

#include "fs/data/chunks.h"
#include "fs/data/extent.h"

struct gathering {
    struct stripes *stripes;
    struct chunks *chunks;
    struct claim claim;
    uint32_t gap; /* the longest that is read past */
};

/*
 * Starts to fetch the first extents of the list, as many as fit into `room` but at least one, and
 * returns their number. Leaves out what is in memory. A failure is left for the read to meet.
 */
size_t gather(const struct gathering *gathering, const struct extent *extents, size_t count,
              size_t room);

/* Whether a part of a sealed stripe may cost as much as all of it, because it is degraded. */
bool gather_wants_whole(const struct stripe *stripe);

/* A sealed stripe is best fetched in parts of this size, and on such bounds. */
uint32_t gather_unit(const struct stripe *stripe);

/* Whether requests to the stripe cost a seek. */
bool stripe_is_on_disks(const struct stripe *stripe);
