/* Where things lie in a label, for label.c and label_read.c. */
#pragma once

#include "backend/node/label.h"

#define ROOT_MAGIC "MENDROOT"
#define BEAT_MAGIC "MENDBEAT"
#define BEAT_OFFSET BLOCK_BYTES

enum {
    ENDS = 2,
    PLACES = 2
};

static inline uint64_t end_offset(uint64_t node_size, unsigned end)
{
    return end ? node_size - LABEL_BYTES : 0;
}

static inline uint64_t place_offset(uint64_t node_size, unsigned end, unsigned place)
{
    return end_offset(node_size, end) + 2 * BLOCK_BYTES + place * ROOT_PLACE_BYTES;
}

/*
 * Headers, beats and envelopes start alike: a magic number, then a checksum of all that follows it.
 */
static inline uint64_t sum_after_prefix(const uint8_t *bytes, size_t length, uint64_t seed)
{
    return checksum(bytes + 16, length - 16, seed);
}

static inline size_t envelope_bytes(const struct envelope *envelope)
{
    return round_up(ROOT_ENVELOPE_BYTES + envelope->body_length, BLOCK_BYTES);
}

static inline uint64_t end_of_slots(const struct label *label)
{
    return LABEL_BYTES +
           slots_in(label->size, label->column_bytes) * slot_bytes_for(label->column_bytes);
}
