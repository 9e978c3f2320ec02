/*
 * Cleaning a framed stripe. Its bytes must never take more room after a move than they were charged
 * for, or cleaning could fill a pool that it was to empty. So they go from frames to frames, in
 * their order and at their level, whatever their files ask for by now:
 *
 *   - A frame that is all live is copied as it is.
 *   - The live bytes of other frames are joined and compressed again, if that is no larger.
 *   - Otherwise each of those is copied, or its live bytes are stored raw, whichever is smaller.
 */
#pragma once

#include "backend/pool/pool.h"

/*
 * With no lock held. Takes room from the reserve, and adds the live bytes to `*moved`. Returns how
 * many frames it had to leave because they could not be read.
 */
int reframe_stripe(struct pool *pool, uint64_t id, uint64_t *moved);
