/* Framed stripes that the product would never write, with all their checksums right. */
#pragma once

#include "backend/stripe/frames.h"
#include "tests/support/rig.h"

struct forgery {
    const uint8_t *stored;
    const struct frame *frames; /* which adjoin in both orders, from 0 on */
    size_t count;
};

/* Makes /forged, which is all of those frames, in a stripe of its own. Returns the inode. */
uint64_t forge_file(struct fs *fs, struct forgery forgery);
