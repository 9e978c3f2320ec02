/* Reading ahead: the memory for it, and the two ways to tell what will be read next. */
#pragma once

#include "fs/data/neighbours.h"

struct ahead {
    struct chunks *chunks;
    struct streams *streams;
    struct neighbours *neighbours;
};

/* ahead_destroy() must follow, whatever the result. */
static inline int ahead_init(struct ahead *ahead, struct stripes *stripes, struct reader *reader)
{
    ahead->chunks = chunks_new(reader);
    ahead->streams = streams_new(stripes, ahead->chunks);
    ahead->neighbours = neighbours_new(stripes, ahead->chunks);
    return ahead->chunks && ahead->streams && ahead->neighbours ? 0 : -ENOMEM;
}

static inline void ahead_destroy(struct ahead *ahead)
{
    neighbours_free(ahead->neighbours);
    streams_free(ahead->streams);
    chunks_free(ahead->chunks);
}
