/*
 * In an encrypted pool, a stripe's stored bytes go into its data symbols in *capsules*:
 *
 *     | 4080 bytes, encrypted | tag | 4080 bytes, encrypted | tag | ... | zeros |
 *
 * A capsule vouches for itself, so a small read needs nothing from elsewhere in the stripe, and nor
 * does one that is computed from parity. Each attempt to seal has a new salt, and so a key of its
 * own, under which the capsule's number is the nonce.
 */
#pragma once

#include "base/buffer.h"
#include "base/crypto.h"

#define CAPSULE_BYTES BLOCK_BYTES
#define CAPSULE_LOAD (CAPSULE_BYTES - TAG_BYTES)

/* The keys of the stripes that were used last. Any thread may use it, with any lock held. */
struct stripe_keys;

/* Borrows the master key. NULL if memory is short. */
struct stripe_keys *stripe_keys_new(const struct key *master);
void stripe_keys_free(struct stripe_keys *keys);

struct stripe_key;

/* The caller has it alone until it gives it back. NULL if memory is short. */
struct stripe_key *stripe_key_take(struct stripe_keys *keys, uint64_t id, uint64_t salt);
void stripe_key_give_back(struct stripe_keys *keys, struct stripe_key *key);

/* Takes up to CAPSULE_LOAD bytes, and pads them with zeros. */
int capsule_fill(struct stripe_key *key, uint32_t number, const uint8_t *load, size_t length,
                 uint8_t capsule[CAPSULE_BYTES]);

/* -EBADMSG unless it is the one with that number in the key's stripe. */
int capsule_open(struct stripe_key *key, uint32_t number, const uint8_t capsule[CAPSULE_BYTES],
                 uint8_t load[CAPSULE_LOAD]);
