/*
 * How much the pool holds and can still take, in the bytes that files see.
 *
 * Dead bytes count as free, since the cleaner can recover them. It needs room to work in, so some
 * stripes are never promised: the *reserve*. Dead bytes may eat all of it but the *floor*, which is
 * for the cleaner, the catalog and repairs alone. The reserve grows with the pool, which keeps
 * cleaning cheap. The floor does not, since a write waits until it is whole.
 *
 * None of this needs a lock.
 */
#pragma once

#include "backend/stripe/stripes.h"

#define SPACE_FLOOR 4

struct space {
    uint64_t used, available;
    uint64_t dead;           /* in stripes that are taken */
    uint64_t free_stripes;   /* now, without cleaning or committing */
    uint64_t reserve, floor; /* in stripes */
};

/* For new data in this code. */
struct space space_for(struct stripes *stripes, const struct codec *codec);

/* The bytes of all slots that are taken. */
uint64_t space_raw_used(struct stripes *stripes);
