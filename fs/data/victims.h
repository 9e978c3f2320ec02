/* Which stripes the cleaner empties next: those that give the most room for the least copying. */
#pragma once

#include "backend/stripe/stripes.h"

#define MOST_VICTIMS 8 /* between two commits */

struct victims {
    const struct codec *codec;
    unsigned count;
    struct victim {
        uint64_t stripe;
        uint32_t dead;
    } of[MOST_VICTIMS]; /* the emptiest first */
};

/*
 * Finds stripes of one code that are at most `most_live` 256ths live. It never finds just one,
 * which would give nothing. Takes the catalog's lock.
 */
int victims_find(struct stripes *stripes, unsigned most_live, struct victims *out);
