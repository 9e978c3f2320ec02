/* The inside of `struct stripes`, for the files of this folder. */
#pragma once

#include "backend/stripe/stripes.h"
#include "base/lock.h"

/* A column that has been written and recorded, but not flushed. */
struct unflushed {
    uint64_t stripe;
    unsigned column;
    struct place place;
    unsigned life;  /* its node's, from before the write */
    bool only_copy; /* the commit that records it gives up the stripe's bytes elsewhere */
};

struct stripes {
    struct roster *roster;
    struct pages *pages;
    struct catalog *catalog;
    struct codecs codecs;
    atomic_uint_least64_t last_use;
    atomic_bool alarm;      /* a stripe has become suspect */
    atomic_bool new_damage; /* has been recorded, and the cleaner has not seen it yet */

    ARRAY(struct unflushed) unflushed; /* under the catalog's lock; only a commit removes any */

    struct lock lock;
    struct table by_id;
    TAILQ_HEAD(stripe_list, stripe) idle, superseded;
    size_t idle_bytes;
    ARRAY(struct retired {
        struct place place;
        uint64_t stripe;
        uint64_t version; /* of the catalog that no longer refers to it */
    })
    retired;
    atomic_uint releasing; /* threads that are freeing some */
};

/* stripes.c. In a transaction. */
int slotmap_set(struct catalog *catalog, struct place place, bool taken);

/* stripe_cache.c */
int stripes_remember(struct stripes *stripes, struct stripe *stripe);
bool place_is_real(struct roster *roster, uint64_t node, uint64_t slot);

/* retired.c. Room is reserved before a transaction ends, so that adding after it cannot fail. */
int retired_reserve(struct stripes *stripes, size_t count);
void retired_add(struct stripes *stripes, uint64_t id, struct place place);
