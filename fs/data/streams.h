/*
 * Finds the files that are being read from start to end, and reads ahead along their extents,
 * wherever those lie. A file may have several such *streams*.
 */
#pragma once

#include "fs/data/chunks.h"
#include "fs/tables/inode.h"

/* Of the chunks' memory, streams leave this to small files and to reads of scattered ones. */
#define SPARE_BYTES (16 * MIB)

/* A read that is about to be made. */
struct access {
    const struct inode *inode;
    uint64_t offset, end;
    unsigned presence; /* of any of its bytes */
};

struct streams;

/* Borrows both. NULL if memory is short. */
struct streams *streams_new(struct stripes *stripes, struct chunks *chunks);

/* Accepts NULL. */
void streams_free(struct streams *streams);

/* With no lock held. If the read is part of a stream, orders chunks for it and for what follows. */
void streams_follow(struct streams *streams, const struct access *access);
