#include "backend/node/keyring.h"

#include <assert.h>
#include <errno.h>
#include <time.h>

#define MOST_MEMORY_KIB (GIB / KIB)
#define MOST_PASSES 64
#define MOST_LANES 16
#define LEAST_KIB_PER_LANE 8 /* Argon2's own limit */

#define SLOT_BYTES 96
#define SIGNED_BYTES (8 + KEY_SLOTS * SLOT_BYTES)

static_assert(sizeof(struct keyring) == SIGNED_BYTES + MAC_BYTES, "rings are compared as bytes");

bool key_cost_is_bounded(const struct argon2_cost *cost)
{
    return cost->passes >= 1 && cost->passes <= MOST_PASSES && cost->lanes >= 1 &&
           cost->lanes <= MOST_LANES && cost->memory_kib >= LEAST_KIB_PER_LANE * cost->lanes &&
           cost->memory_kib <= MOST_MEMORY_KIB && key_work(cost) <= KEYRING_MOST_WORK;
}

bool keyring_is_bounded(const struct keyring *ring)
{
    uint64_t work = 0;

    for (const struct key_slot *slot = ring->slots; slot < ring->slots + KEY_SLOTS; slot++) {
        if (key_slot_is_used(slot) && !key_cost_is_bounded(&slot->recipe.cost))
            return false;
        work += key_work(&slot->recipe.cost);
    }
    return work <= KEYRING_MOST_WORK;
}

/* The nonce is zeros: the salt makes each stretched key one that wraps only once. */
static struct aead_message wrapping(const uint8_t pool[UUID_BYTES], const void *in, void *out)
{
    return (struct aead_message){{0}, pool, UUID_BYTES, in, out, KEY_BYTES};
}

int key_slot_wrap(struct key_slot *slot, const uint8_t pool[UUID_BYTES],
                  const struct key_recipe *recipe, const struct key *stretched,
                  const struct key *master)
{
    struct aead_message message = wrapping(pool, master, slot->wrapped);
    struct aead *aead;

    int result = aead_new(stretched, &aead);
    if (result < 0)
        return result;
    *slot = (struct key_slot){.recipe = *recipe, .added = time(NULL)};
    result = aead_encrypt(aead, &message, slot->tag);
    aead_free(aead);
    return result;
}

int key_slot_unwrap(const struct key_slot *slot, const uint8_t pool[UUID_BYTES],
                    const struct key *stretched, struct key *master)
{
    struct aead_message message = wrapping(pool, slot->wrapped, master);
    struct aead *aead;

    int result = aead_new(stretched, &aead);
    if (result < 0)
        return result;
    result = aead_decrypt(aead, &message, slot->tag);
    aead_free(aead);
    return result;
}

static void encode_signed_part(const struct keyring *ring, struct wire *wire)
{
    wire_put(wire, 8, ring->revision);
    for (const struct key_slot *slot = ring->slots; slot < ring->slots + KEY_SLOTS; slot++) {
        wire_put(wire, 4, slot->recipe.cost.passes);
        wire_put(wire, 4, slot->recipe.cost.memory_kib);
        wire_put(wire, 4, slot->recipe.cost.lanes);
        wire_put(wire, 4, slot->added);
        wire_put_bytes(wire, slot->recipe.salt, KEY_SALT_BYTES);
        wire_put_bytes(wire, slot->wrapped, KEY_BYTES);
        wire_put_bytes(wire, slot->tag, TAG_BYTES);
    }
}

void keyring_encode(const struct keyring *ring, struct wire *wire)
{
    encode_signed_part(ring, wire);
    wire_put_bytes(wire, ring->mac, MAC_BYTES);
}

bool keyring_decode(struct wire *wire, struct keyring *ring)
{
    ring->revision = wire_get(wire, 8);
    for (struct key_slot *slot = ring->slots; slot < ring->slots + KEY_SLOTS; slot++) {
        slot->recipe.cost.passes = wire_get(wire, 4);
        slot->recipe.cost.memory_kib = wire_get(wire, 4);
        slot->recipe.cost.lanes = wire_get(wire, 4);
        slot->added = wire_get(wire, 4);
        wire_get_bytes(wire, slot->recipe.salt, KEY_SALT_BYTES);
        wire_get_bytes(wire, slot->wrapped, KEY_BYTES);
        wire_get_bytes(wire, slot->tag, TAG_BYTES);
    }
    wire_get_bytes(wire, ring->mac, MAC_BYTES);
    return !wire->overrun && ring->revision && keyring_is_bounded(ring);
}

bool keyring_equal(const struct keyring *a, const struct keyring *b)
{
    return memcmp(a, b, sizeof *a) == 0;
}

unsigned keyring_count(const struct keyring *ring)
{
    unsigned count = 0;

    for (unsigned i = 0; i < KEY_SLOTS; i++)
        count += key_slot_is_used(&ring->slots[i]);
    return count;
}

static int compute_mac(const struct keyring *ring, const uint8_t pool[UUID_BYTES],
                       const struct key *master, uint8_t mac[MAC_BYTES])
{
    uint8_t bytes[SIGNED_BYTES] = {0};
    struct wire wire = wire_over(bytes, sizeof bytes);
    struct key key;

    encode_signed_part(ring, &wire);
    int result = key_derive(master, pool, UUID_BYTES, "mendfs keyring", &key);
    if (result == 0)
        result = crypto_mac(&key, bytes, sizeof bytes, mac);
    explicit_bzero(&key, sizeof key);
    return result;
}

int keyring_sign(struct keyring *ring, const uint8_t pool[UUID_BYTES], const struct key *master)
{
    return compute_mac(ring, pool, master, ring->mac);
}

int keyring_verify(const struct keyring *ring, const uint8_t pool[UUID_BYTES],
                   const struct key *master)
{
    uint8_t mac[MAC_BYTES];

    int result = compute_mac(ring, pool, master, mac);
    if (result < 0)
        return result;
    return crypto_equal(mac, ring->mac, MAC_BYTES) ? 0 : -EBADMSG;
}
