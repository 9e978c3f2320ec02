/*
 * How much the pool holds and can still take, in the bytes that files see.
 *
 * Dead bytes count as free, since the cleaner can recover them. It needs room to work in, so some
 * stripes are never promised: the *reserve*. Half of it may be eaten by dead bytes; the other half,
 * the *floor*, is for the cleaner, the catalog and repairs alone. None of this needs a lock.
 */
#pragma once

#include "backend/stripe/stripes.h"

struct space {
    uint64_t used, available;
    uint64_t dead;         /* in stripes that are taken */
    uint64_t free_stripes; /* now, without cleaning or committing */
    uint64_t floor;
};

/* For new data in this code. */
struct space space_for(struct stripes *stripes, const struct codec *codec);

/* The bytes of all slots that are taken. */
uint64_t space_raw_used(struct stripes *stripes);
