/* Works out, from the owners of one stripe, its live bytes and what its shares should be. */
#pragma once

#include "fs/data/owner.h"

/* A range and its owners. The numbers are as the catalog gave them, and may be anything. */
struct holding {
    int64_t stripe, start, end;
    int64_t owners[AGES];
};

typedef ARRAY(struct holding) holding_list;

struct stripe_union {
    holding_list extents; /* each with one owner, and not empty */
    holding_list stored;  /* the stripe's rows of `share`, in order */

    /* What union_compute() gives. */
    int64_t live_bytes, old_bytes; /* the second have no current owner */
    holding_list due;
};

/*
 * 1 if the stored shares are right, and 0 if they should be those in `due`. An owner that overlaps
 * no other may be counted or not, as long as it is one or the other over its whole length.
 */
int union_compute(struct stripe_union *stripe);
void union_free(struct stripe_union *stripe);
