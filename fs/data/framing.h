/* The end of a relocation into a framed stripe: storing frames, and pointing extents at them. */
#pragma once

#include "fs/data/cargo.h"

/* The cargo's copy is the plain bytes of the frames, one after another. It may leave some dead. */
struct framing {
    struct cargo *cargo;
    const struct codec *codec;
    const struct closed *stage; /* the one that is being compressed, or NULL for the cleaner */
    uint32_t at;                /* where in the copy the next frame begins */
};

/* Uses up `frames`. After a failure, some of the bytes have moved and the rest are as they were. */
int framing_deliver(struct framing *framing, struct new_frame *frames, size_t count);
