/*
 * Dropping the history of deleted snapshots, in small steps. How far that has got is in the
 * catalog, so any thread may take the next step, after a crash too. No step needs room.
 */
#pragma once

#include "backend/stripe/stripes.h"

/* One transaction's worth, with no lock held. 1 if there may be more. */
int reap_step(struct stripes *stripes);
