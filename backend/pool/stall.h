/*
 * Telling a node that hangs from a stall that nodes share: invariants 7 and 14.
 *
 * When a node has been silent for a while, the idle ones are asked for a sign of life. If none
 * answers, or if several are silent and the pool cannot do without them, the pool is *stalled*.
 * Failing them would gain nothing, so their time is not counted, and programs wait.
 */
#pragma once

#include "backend/pool/pool.h"

/*
 * A stall is waited out only while there have been more calls of the first than of the second.
 * Otherwise its nodes fail after one more deadline, which is the way out of one that never ends.
 */
void pool_allow_stalls(struct pool *pool);
void pool_forbid_stalls(struct pool *pool);

bool pool_is_stalled(const struct pool *pool);
