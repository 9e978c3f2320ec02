/* Turning an open stripe into columns on disk. */
#pragma once

#include "backend/stripe/stripes.h"

/* The memory that an open stripe needs: its data, and room to encode it. */
size_t seal_memory_bytes(const struct codec *codec);

/*
 * Encodes the first `length` bytes of `open`, writes the columns, and records them. A column whose
 * node has gone moves to another in `places`, or else is recorded as missing. After a failure the
 * stripe is still open, and the call can be repeated.
 */
int seal_stripe(struct stripes *stripes, const struct stripe *open, uint32_t length,
                struct place *places);

/* A bit for each place on an absent node. */
uint64_t places_absent(const struct roster *roster, const struct place *places, unsigned count);
