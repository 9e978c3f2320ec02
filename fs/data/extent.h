/*
 * Extents: each maps a range of a file to a range of a stripe, and is indexed both ways. Those of
 * one file never overlap, and what none covers is a hole. Each function needs the catalog's lock,
 * and those that change anything keep the stripes' counts of live bytes right.
 */
#pragma once

#include "backend/stripe/writer.h"

struct extent {
    uint64_t inode, offset;
    struct piece piece;
};

typedef ARRAY(struct extent) extent_list;

static inline uint64_t extent_end(const struct extent *extent)
{
    return extent->offset + extent->piece.length;
}

extern const char EXTENT_SCHEMA[];

/* Appends up to `most` extents that overlap a range of a file, in order, whole. */
int extents_of_file(struct catalog *catalog, uint64_t inode, uint64_t start, uint64_t end,
                    size_t most, extent_list *out);

/* The same for a range of a stripe. */
int extents_of_stripe(struct catalog *catalog, uint64_t stripe, uint32_t start, uint32_t end,
                      size_t most, extent_list *out);

/* The part of an extent within a range of its file, or of its stripe. They must overlap. */
struct extent extent_within_file(struct extent extent, uint64_t start, uint64_t end);
struct extent extent_within_stripe(struct extent extent, uint32_t start, uint32_t end);

/*
 * Makes a hole, from `*start` on, out of at most `*budget` extents, and lowers that by as many as
 * it took. Leaves `*start` where the hole ends. Returns the bytes that were mapped there.
 */
int64_t extents_punch(struct stripes *stripes, uint64_t inode, uint64_t *start, uint64_t end,
                      size_t *budget);

/*
 * With no lock held: reads the pages that punching `most` extents would change, a few for each hold
 * of the lock. A scattered file has another page of the index for each, which may be on disk.
 */
void extents_prefetch(struct catalog *catalog, uint64_t inode, uint64_t start, uint64_t end,
                      size_t most);

/* Maps a hole. */
int extent_add(struct stripes *stripes, const struct extent *extent);

/* Points whatever refers to a range of a stripe at a copy of it. */
int extents_relocate(struct stripes *stripes, const struct piece *from, const struct piece *to);
