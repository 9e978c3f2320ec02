/* A code as a pool uses it: fitted to the pool's slots, and numbered in its catalog. */
#pragma once

#include <assert.h>

#include "backend/catalog/catalog.h"
#include "codes/plan.h"

struct codec {
    unsigned id;
    struct code *code;
    const struct code_shape *shape;
    struct planner *planner;
    uint32_t granule;      /* symbol sizes are multiples of this, which keeps columns in blocks */
    uint32_t symbol_bytes; /* of a full stripe */
    uint32_t data_bytes;   /* of its data symbols: no stripe is longer */
    uint32_t capacity;     /* how many of those a new stripe gives to files, beside sums or tags */

    struct stripe_keys *keys; /* NULL unless the pool is encrypted: see capsule.h */
};

/* In a stripe, parity included. */
static inline unsigned codec_symbols(const struct codec *codec)
{
    unsigned count = codec->shape->columns * codec->shape->alpha;

    assert(count > 0);
    return count;
}

/* How much of the data symbols so many stored bytes fill, without any sums. */
uint32_t codec_encoded_bytes(const struct codec *codec, uint32_t stored);

/* Codes are added under the commit lock and never removed, so looking one up needs no lock. */
struct codecs {
    struct codec *_Atomic all[MAX_CODES];
};

extern const char CODEC_SCHEMA[];

/* The column size, near `wanted` but at most `largest`, that suits the code. 0 if none does. */
uint32_t codec_column_bytes(const struct code *code, uint32_t wanted, uint32_t largest);

/* Whether the code can fill columns of this size. */
int codec_check_fit(const struct code *code, uint32_t column_bytes, struct error *error);

/* Each takes the catalog's lock. The second takes over `code`, and finds it if it is known. */
int codecs_load(struct codecs *codecs, struct catalog *catalog, const struct roster *roster,
                struct error *error);
int codecs_add(struct codecs *codecs, struct catalog *catalog, const struct roster *roster,
               struct code *code, const struct codec **out, struct error *error);

void codecs_destroy(struct codecs *codecs);

/* NULL if there is none. */
const struct codec *codecs_get(const struct codecs *codecs, uint64_t id);
