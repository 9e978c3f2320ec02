/*
 * The key slots of an encrypted pool, as every header holds them. Each wraps the master key under
 * a stretched passphrase. The master key authenticates the ring as a whole, so a ring can be
 * trusted only after some slot has been opened. docs/format.md has the bytes.
 */
#pragma once

#include "backend/node/checksum.h"
#include "base/crypto.h"
#include "base/util.h"
#include "base/wire.h"

#define KEY_SLOTS 8
#define KEY_SALT_BYTES 32

/* The work of a derivation is the KiB that it passes over. No ring asks for more in all. */
#define KEYRING_MOST_WORK (8 * GIB / KIB)

/* How a passphrase is stretched for one slot. No secret. */
struct key_recipe {
    struct argon2_cost cost;
    uint8_t salt[KEY_SALT_BYTES];
};

/* All zero if vacant. */
struct key_slot {
    struct key_recipe recipe;
    uint32_t added; /* seconds since 1970 */
    uint8_t wrapped[KEY_BYTES], tag[TAG_BYTES];
};

/* All zero in a pool that is not encrypted. */
struct keyring {
    uint64_t revision; /* of two rings, the later has the greater */
    struct key_slot slots[KEY_SLOTS];
    uint8_t mac[MAC_BYTES];
};

static inline bool key_slot_is_used(const struct key_slot *slot)
{
    return slot->recipe.cost.passes != 0;
}

static inline uint64_t key_work(const struct argon2_cost *cost)
{
    return (uint64_t)cost->passes * cost->memory_kib;
}

/* Whether a label may ask for this. */
bool key_cost_is_bounded(const struct argon2_cost *cost);
bool keyring_is_bounded(const struct keyring *ring);

int key_slot_wrap(struct key_slot *slot, const uint8_t pool[UUID_BYTES],
                  const struct key_recipe *recipe, const struct key *stretched,
                  const struct key *master);

/* -EBADMSG if this is not the slot's key. */
int key_slot_unwrap(const struct key_slot *slot, const uint8_t pool[UUID_BYTES],
                    const struct key *stretched, struct key *master);

void keyring_encode(const struct keyring *ring, struct wire *wire);

/* False unless it is a ring, and a bounded one. */
bool keyring_decode(struct wire *wire, struct keyring *ring);

bool keyring_equal(const struct keyring *a, const struct keyring *b);
unsigned keyring_count(const struct keyring *ring);

int keyring_sign(struct keyring *ring, const uint8_t pool[UUID_BYTES], const struct key *master);

/* -EBADMSG unless it was signed with this key, for this pool. */
int keyring_verify(const struct keyring *ring, const uint8_t pool[UUID_BYTES],
                   const struct key *master);
