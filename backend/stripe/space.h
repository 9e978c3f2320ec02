/*
 * How much the pool holds and can still take, in the bytes that files see.
 *
 * Dead bytes count as free, since the cleaner can recover them. It needs room to work in, so some
 * stripes are never promised: the *reserve*. Dead bytes may eat all of it but the *floor*, which is
 * for the cleaner, the catalog and repairs alone. The reserve grows with the pool, which keeps
 * cleaning cheap. The floor does not, since a write waits until it is whole.
 *
 * A pool may also have *spare space*: it then promises no more than would fit without any N of its
 * nodes. The free stripes beyond that count towards both the reserve and the floor, so that dead
 * bytes do not eat them, and a rebuild finds them empty.
 *
 * None of this needs a lock.
 */
#pragma once

#include "backend/stripe/stripes.h"

#define SPACE_FLOOR 4

struct space {
    uint64_t used, available;
    uint64_t withheld;       /* would be available too, were it not for the spare space */
    uint64_t dead;           /* in stripes that are taken */
    uint64_t free_stripes;   /* now, without cleaning or committing */
    uint64_t reserve, floor; /* in stripes */
};

/* For new data in this code. */
struct space space_for(struct stripes *stripes, const struct codec *codec);

/* The bytes of all slots that are taken. */
uint64_t space_raw_used(struct stripes *stripes);

/* The N that the pool was created with. */
unsigned space_spare_rebuilds(struct stripes *stripes);

struct spare_space {
    unsigned rebuilds;
    unsigned rebuilds_left; /* of those: that the data leaves room for, beyond the absent nodes' */
    uint64_t bytes;         /* what it costs, in the default code */
};

struct spare_space space_spare(struct stripes *stripes);
