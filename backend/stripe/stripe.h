/*
 * A stripe: one slot on each of n nodes, written once.
 *
 *            node 3      node 0      node 5
 *          +---------+ +---------+ +---------+      The stripe's bytes fill its data symbols in
 *   row 0  | bytes 0 | | bytes 2 | | parity  |      order. A stripe sealed before it was full has
 *   row 1  | bytes 1 | | bytes 3 | | parity  |      smaller symbols. Behind each column is a table
 *          +---------+ +---------+ +---------+      with a checksum for each of its blocks, and the
 *          |  table  | |  table  | |  table  |      catalog has a hash of each table.
 *          +---------+ +---------+ +---------+
 *
 * A `struct stripe` is an unchanging copy of what the catalog said. While anyone holds it, the
 * slots that it names are not reused.
 */
#pragma once

#include "backend/stripe/codec.h"
#include "backend/stripe/frames.h"

struct column {
    struct place place;
    bool missing; /* never written there, or perhaps lost since */
    uint64_t hash;
    struct buffer *_Atomic table; /* once it has been read and found to match the hash */
};

struct stripe {
    uint64_t id;
    const struct codec *codec;
    struct roster *roster;
    uint64_t salt; /* in every checksum: tells this stripe from one that a crash cut short */
    uint32_t symbol_bytes;
    uint32_t length;       /* of the bytes that extents refer to */
    uint32_t stored;       /* of the bytes that stand for those on the nodes, once it is sealed */
    struct frames *frames; /* NULL if the two are the same */
    struct buffer *memory; /* has its stored bytes until it is sealed, and gets columns */
    struct buffer *_Atomic *sums; /* each block of them, once it has been needed: see sums.h */

    /* The owner's, under its lock. */
    struct stripes *owner;
    unsigned references;
    bool current;
    TAILQ_ENTRY(stripe) link;

    struct column columns[];
};

/* With one reference. NULL if memory is short. */
struct stripe *stripe_new(struct roster *roster, const struct codec *codec, uint64_t id);
void stripe_free(struct stripe *stripe);

static inline uint32_t stripe_column_bytes(const struct stripe *stripe)
{
    return stripe->symbol_bytes * stripe->codec->shape->alpha;
}

/* Where a stored byte lies in the data symbols, and how many stored bytes lie before such a place.
 */
uint32_t stripe_encoded_at(const struct stripe *stripe, uint32_t stored);
uint32_t stripe_stored_at(const struct stripe *stripe, uint32_t encoded);

/* A bit for each column that is missing or on an absent node. */
uint64_t stripe_lost_columns(const struct stripe *stripe);

/* Which column is on that node, or -1. */
int stripe_column_on(const struct stripe *stripe, unsigned node);

/* Blocks of a column are checked with this plus their number. */
uint64_t column_seed(const struct stripe *stripe, unsigned column);

uint64_t column_checksum(const struct stripe *stripe, unsigned column, uint32_t block,
                         const uint8_t *bytes);

/* Fills in the entries of a column's table that are still 0, and returns the table's hash. */
uint64_t column_finish_table(const struct stripe *stripe, unsigned column, const uint8_t *bytes,
                             uint8_t *table);

/* The table for a column's bytes, and its hash. NULL if memory is short. */
struct buffer *column_make_table(const struct stripe *stripe, unsigned column, const uint8_t *bytes,
                                 uint64_t *hash);
uint64_t column_hash_table(const struct stripe *stripe, unsigned column, const uint8_t *table);

/* The request for a column's table in a slot. */
struct io column_table_io(const struct stripe *stripe, enum io_kind kind, uint32_t slot,
                          struct buffer *table);
