/* What a record in the journal says: the counters, changes to pages, and tails. */
#pragma once

#include "backend/catalog/overlay.h"
#include "backend/catalog/root.h"

/* Bytes of a stripe that is still being filled. Until it is sealed, the journal holds them. */
struct tail {
    uint64_t stripe;
    uint32_t offset, length;
    const uint8_t *bytes;
};

typedef ARRAY(struct tail) tail_list;

struct record {
    struct buffer *buffer; /* the caller releases it */
    size_t length;
};

/* The most bytes that record_encode() will need. */
size_t record_bytes(const struct overlay *overlay, const struct tail *tails, size_t count);

/* Takes the overlay's changes, as overlay_encode() does. */
int record_encode(const struct counters *counters, struct overlay *overlay,
                  const struct tail *tails, size_t count, struct record *out);

/* Applies a record, and appends its tails, which point into `bytes`. */
int record_apply(const uint8_t *bytes, size_t length, struct counters *counters,
                 struct overlay *overlay, tail_list *tails);
