/*
 * What the fuzz targets of on-disk structures share.
 *
 * An input is a byte of choices and then a list of *patches* to a sound pool, the specimen. A patch
 * is a 24-bit offset, a length of 1 to 16, and that many bytes. The target applies them to its own
 * structure and makes the checksums right again, so that even the shortest input reaches the
 * parser.
 */
#pragma once

#include "backend/catalog/root.h"
#include "base/wire.h"
#include "tests/support/rig.h"

#define SPECIMEN_DISKS 3

/* Some targets are built twice: the second time, the specimen's mirrors are in a ledger. */
#ifndef WITH_LEDGER
#define WITH_LEDGER 0
#endif

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* A small pool with a file of each kind, which stopped with commits in its journal. */
struct specimen {
    struct rack *rack;
    struct label label;
    struct envelope envelope;
    struct root *root;
};

/* Made at the first call, and never changed. */
const struct specimen *specimen_get(void);

struct input {
    uint8_t choices; /* the low two bits are for specimen_exercise() */
    struct wire patches;
};

struct input input_from(const uint8_t *data, size_t size);

/*
 * Applies the patches that fall in one part of a structure of `whole` bytes, which begins at `at`.
 */
void input_patch(struct input input, size_t whole, size_t at, uint8_t *part, size_t length);

/* Writes a sealed root to every place of every label. */
void specimen_plant_root(struct rack *rack, const struct envelope *envelope);

/* Where a block of a row of mirrors is, in one of its copies. */
uint64_t specimen_offset(const struct mirror *mirror, unsigned copy, uint32_t block);

/* Opens, salvages, changes or checks the pool, as chosen. Any error will do. Frees the rack. */
void specimen_exercise(struct rack *rack, struct input input);
