/* Relocating bytes into the open stripe, where new writes go too. See cargo.h. */
#pragma once

#include "fs/data/packer.h"

/* The mover sorts this much at a time, in memory. Picking more at once gains nothing. */
#define MOVE_BYTES (32 * MIB)
#define MOVE_EXTENTS 16384

/* How the mover gets room: as writer_append(), for a codec that the caller has in mind. */
struct destination {
    const struct codec *codec;
    int (*append)(void *context, const struct codec *codec, const void *bytes, uint32_t length,
                  unsigned flags, struct append *out);
    void *context;
    unsigned level; /* at which to compress them */
};

/* Moves these extents' bytes. Returns how many could not be read. Takes the catalog's lock. */
int64_t mover_move(struct pool *pool, struct packer *packer, const extent_list *extents,
                   const struct destination *destination);
