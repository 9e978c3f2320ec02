/*
 * What has been read ahead. A *chunk* is some ranges of one sealed stripe that are fetched
 * together, in the background. A sealed stripe never changes, its id is not used again, and every
 * read finds its stripes through the extents. So nothing here can be stale.
 *
 *   a chunk that is   goes when
 *   held              its holder has passed it and it has all been read
 *   kept              memory is needed, or it has been read from front to back
 *   neither           it has all been read, or memory is needed
 *
 * Any thread may call any function, but not with the catalog's lock.
 */
#pragma once

#include "backend/stripe/reader.h"
#include "backend/stripe/writer.h"
#include "base/clock.h"

#define CHUNKS_BYTES (160 * MIB)

/* A holder that has not read for this long has no right to memory that others need. */
#define HOLDER_PAUSE (5 * SECOND)

/* All goes once nothing has been used for this long. */
#define CHUNKS_IDLE (600 * SECOND)

/* Whoever has chunks fetched in order to read them later. All zero holds none. */
struct holder {
    LIST_HEAD(, chunk) chunks;
    size_t bytes;
    uint64_t last_use;
};

/* For whom chunks are fetched. */
struct claim {
    struct holder *holder; /* may be NULL */
    size_t share;          /* with a holder: what each one may have */
    bool kept;
};

/* What to fetch as one chunk. */
struct order {
    struct stripe *stripe;
    ARRAY(struct stripe_range) ranges; /* ascending */
    size_t needed;                     /* of their bytes. The rest lie in gaps */
    int disk; /* the node that it would keep busy alone, if that is a hard disk. Otherwise -1 */
    uint64_t until; /* the holder has passed them at this offset of its file */
};

enum presence {
    CHUNK_ABSENT = 1,
    CHUNK_LOADING = 2,
    CHUNK_KEPT = 4,
};

struct chunks;

struct chunks *chunks_new(struct reader *reader);

/* Starts to watch for idleness. */
int chunks_start(struct chunks *chunks);

/* Accepts NULL. Waits for the chunks that are loading. */
void chunks_free(struct chunks *chunks);

/* The presence of a piece's first byte, or 0 if it is simply there. Cuts the piece to what shares
 * it. */
unsigned chunks_find(struct chunks *chunks, struct piece *piece);

/* The same, and has the claim's holder hold the chunk up to `offset` plus the piece's length. */
unsigned chunks_adopt(struct chunks *chunks, struct piece *piece, const struct claim *claim,
                      uint64_t offset);

/* How many more bytes could be fetched for the claim. */
size_t chunks_room(struct chunks *chunks, const struct claim *claim);

/* Starts to fetch a chunk, if there is memory for it. */
void chunks_order(struct chunks *chunks, const struct order *order, const struct claim *claim);

/* As reader_read(), but takes what it can from chunks, and waits for those that are loading. */
int chunks_read(struct chunks *chunks, struct stripe *stripe, struct piece piece, uint8_t *out);

/* The holder is done with its file up to `offset`. With UINT64_MAX it holds nothing afterwards. */
void chunks_pass(struct chunks *chunks, struct holder *holder, uint64_t offset);

/* Frees what it can, unless some chunk has been used after that time. */
void chunks_expire(struct chunks *chunks, uint64_t unused_since);

size_t chunks_bytes(struct chunks *chunks);
