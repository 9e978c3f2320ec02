#include "backend/stripe/capsule.h"

#include <stdlib.h>

#include "base/wire.h"

/* Deriving a key takes longer than a small read's decryption. Each that is kept locks a page. */
#define KEPT_KEYS 512

struct stripe_key {
    uint64_t id, salt;
    struct aead *aead;
};

struct stripe_keys {
    const struct key *master;
    struct stripe_key *_Atomic kept[KEPT_KEYS];
};

static void stripe_key_free(struct stripe_key *key)
{
    if (key)
        aead_free(key->aead);
    free(key);
}

struct stripe_keys *stripe_keys_new(const struct key *master)
{
    struct stripe_keys *keys = calloc(1, sizeof *keys);
    if (keys)
        keys->master = master;
    return keys;
}

void stripe_keys_free(struct stripe_keys *keys)
{
    for (size_t i = 0; keys && i < KEPT_KEYS; i++)
        stripe_key_free(keys->kept[i]);
    free(keys);
}

struct stripe_key *stripe_key_take(struct stripe_keys *keys, uint64_t id, uint64_t salt)
{
    struct stripe_key *key = atomic_exchange(&keys->kept[id % KEPT_KEYS], NULL);
    if (key && key->id == id && key->salt == salt)
        return key;
    stripe_key_free(key);

    uint8_t name[16];
    store64(name, id);
    store64(name + 8, salt);
    if (!(key = malloc(sizeof *key)))
        return NULL;
    *key = (struct stripe_key){id, salt, NULL};
    if (aead_derive(keys->master, name, sizeof name, "mendfs stripe", &key->aead) == 0)
        return key;
    free(key);
    return NULL;
}

void stripe_key_give_back(struct stripe_keys *keys, struct stripe_key *key)
{
    stripe_key_free(atomic_exchange(&keys->kept[key->id % KEPT_KEYS], key));
}

static struct aead_message message_for(uint32_t number, const uint8_t *in, void *out)
{
    struct aead_message message = {.in = in, .out = out, .length = CAPSULE_LOAD};

    store64(message.nonce, number);
    return message;
}

int capsule_fill(struct stripe_key *key, uint32_t number, const uint8_t *load, size_t length,
                 uint8_t capsule[CAPSULE_BYTES])
{
    if (length < CAPSULE_LOAD) {
        memset(mempcpy(capsule, load, length), 0, CAPSULE_LOAD - length);
        load = capsule;
    }
    struct aead_message message = message_for(number, load, capsule);
    return aead_encrypt(key->aead, &message, capsule + CAPSULE_LOAD);
}

int capsule_open(struct stripe_key *key, uint32_t number, const uint8_t capsule[CAPSULE_BYTES],
                 uint8_t load[CAPSULE_LOAD])
{
    struct aead_message message = message_for(number, capsule, load);
    return aead_decrypt(key->aead, &message, capsule + CAPSULE_LOAD);
}
