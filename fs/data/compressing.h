/*
 * Compressing is a relocation: the live bytes of a closed stage move, sorted by file, into the open
 * framed stripe of its code, and the stage is never written. So a stripe fills up with as many
 * stages as it takes, and a stage that would gain nothing is sealed like any other.
 *
 * No lock may be held.
 */
#pragma once

#include "fs/data/cargo.h"

/* For the packer, with a cargo of the stage's extents. What a failure leaves stays in the stage. */
int stage_compress(const struct closed *stage, struct cargo *cargo);

/*
 * 1 if moving the bytes in order to store them at this level would be of no use, and 0 otherwise.
 * It reads those that are not compressed, to see whether they could be.
 */
int piece_is_stored_as(struct pool *pool, struct piece piece, unsigned level);
