/*
 * Copying live bytes into an open stripe, and pointing their extents at the copy. A stripe never
 * changes, so whatever still refers to a range once it is copied may be repointed: files can be
 * written meanwhile. What cannot be read stays where it is.
 */
#pragma once

#include "backend/pool/pool.h"
#include "fs/data/extent.h"

/* How the mover gets room: as writer_append(), for a codec that the caller has in mind. */
struct destination {
    const struct codec *codec;
    int (*append)(void *context, const struct codec *codec, const void *bytes, uint32_t length,
                  unsigned flags, struct append *out);
    void *context;
};

/* Moves these extents' bytes. Returns how many could not be read. Takes the catalog's lock. */
int64_t mover_move(struct pool *pool, const extent_list *extents,
                   const struct destination *destination);
