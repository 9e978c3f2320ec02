/*
 * A file and a directory that all threads use at once. No model can say what each call should
 * return there, only what must hold in any order: a read sees whole writes and no stale one, and
 * renames leave a tree, which fsck checks.
 */
#pragma once

#include "tests/support/rig.h"

#define RECORDS 12

struct commons {
    struct fs *fs;
    uint64_t file, directory;
    atomic_uint_least64_t written[RECORDS]; /* the version of each that a write has returned for */
};

/* Makes them if need be. Call it after each mount. */
void commons_open(struct commons *commons, struct fs *fs);

/* One random operation, by thread number `thread` of `threads`. */
void commons_step(struct commons *commons, unsigned thread, unsigned threads, struct dice *dice);
