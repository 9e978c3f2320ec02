/*
 * The cryptographic primitives: libgcrypt's AES-256-OCB (RFC 7253) and Argon2id (RFC 9106), and
 * HMAC and HKDF (RFC 2104, RFC 5869) over its SHA-256. Any thread may call these, with any lock
 * held.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define KEY_BYTES 32
#define NONCE_BYTES 12
#define TAG_BYTES 16
#define MAC_BYTES 32

/* One that outlives a function comes from key_new(). One on the stack gets explicit_bzero(). */
struct key {
    uint8_t bytes[KEY_BYTES];
};

/* In secret memory: a copy of `from`, or zeros if that is NULL. NULL if memory is short. */
struct key *key_new(const struct key *from);
void key_free(struct key *key); /* accepts NULL */

/* From the kernel, so no two processes get the same. Never falls back on anything weaker. */
int crypto_random(void *bytes, size_t length);

/* Takes the same time wherever they differ. */
bool crypto_equal(const void *a, const void *b, size_t length);

/* HMAC-SHA-256. */
int crypto_mac(const struct key *key, const void *bytes, size_t length, uint8_t mac[MAC_BYTES]);

/* HKDF-SHA-256 for 32 bytes. `purpose`, without its terminator, is the RFC's `info`. */
int crypto_hkdf(const void *secret, size_t length, const void *salt, size_t salt_length,
                const char *purpose, struct key *out);

static inline int key_derive(const struct key *master, const void *salt, size_t salt_length,
                             const char *purpose, struct key *out)
{
    return crypto_hkdf(master, KEY_BYTES, salt, salt_length, purpose, out);
}

struct argon2_cost {
    uint32_t passes, memory_kib, lanes;
};

/* Argon2id, version 0x13. The caller bounds the cost. The passphrase is not empty. */
int key_stretch(const void *passphrase, size_t length, const void *salt, size_t salt_length,
                const struct argon2_cost *cost, struct key *out);

/* AES-256-OCB under one key, in a page of secret memory. For one thread at a time. */
struct aead;

int aead_new(const struct key *key, struct aead **out);

/* Under the key that key_derive() gives. */
int aead_derive(const struct key *master, const void *salt, size_t salt_length, const char *purpose,
                struct aead **out);
void aead_free(struct aead *aead); /* accepts NULL */

struct aead_message {
    uint8_t nonce[NONCE_BYTES]; /* never the same for two messages that one key encrypts */
    const void *associated;     /* authenticated, but not encrypted */
    size_t associated_length;
    const void *in;
    void *out; /* the same as `in`, or apart from it */
    size_t length;
};

int aead_encrypt(struct aead *aead, const struct aead_message *message, uint8_t tag[TAG_BYTES]);

/* -EBADMSG if the message is not authentic. After any failure `out` is zeros. */
int aead_decrypt(struct aead *aead, const struct aead_message *message,
                 const uint8_t tag[TAG_BYTES]);
