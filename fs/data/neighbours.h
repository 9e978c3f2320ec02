/*
 * Small files that were written together lie together, and are mostly read together, though not
 * always in the same order. This finds the parts of stripes where that is going on, and has them
 * fetched and kept.
 */
#pragma once

#include "fs/data/streams.h"

#define SMALL_FILE (4 * MIB)

struct neighbours;

/* Borrows both. NULL if memory is short. */
struct neighbours *neighbours_new(struct stripes *stripes, struct chunks *chunks);
void neighbours_free(struct neighbours *neighbours);

/* With no lock held. For a read of a small file, which begins with this piece of a sealed stripe.
 */
void neighbours_visit(struct neighbours *neighbours, const struct access *access,
                      struct stripe *stripe, struct piece piece);
