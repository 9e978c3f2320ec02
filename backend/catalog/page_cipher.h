/*
 * The units of a tree in an encrypted pool. A page gives up its last bytes:
 *
 *     | 4064 bytes, encrypted | salt | tag |
 *
 * Each attempt at a checkpoint has a new salt, and so a key of its own, under which the unit's
 * number is the nonce. A page's entry is a part of its tag, and a parent's is a keyed hash of the
 * entries in it. So the root vouches for one version of every page, and no older one will do.
 */
#pragma once

#include "base/buffer.h"
#include "base/crypto.h"

#define PAGE_SALT_BYTES 16
#define PAGE_TRAILER_BYTES (PAGE_SALT_BYTES + TAG_BYTES)

/* For one thread. It starts as all zero but for `master`, and keeps the key that it used last. */
struct page_cipher {
    const struct key *master;
    uint8_t salt[PAGE_SALT_BYTES];
    bool drawn; /* the salt is its own, and not one from a disk */
    struct aead *aead;
};

void page_cipher_clear(struct page_cipher *cipher);

/* The first call draws the salt. No cipher may encrypt a unit twice. */
int page_encrypt(struct page_cipher *cipher, uint32_t unit, const uint8_t *page, uint8_t *block);

/* -EBADMSG unless the block is some version of that unit. The page's last bytes are zeros. */
int page_decrypt(struct page_cipher *cipher, uint32_t unit, const uint8_t *block, uint8_t *page);

/* What the entry of an encrypted page is made from, and that of a leaf or branch. */
uint64_t page_fingerprint(const uint8_t *block);
int parent_fingerprint(const struct key *master, uint32_t unit, const uint8_t *block,
                       uint64_t *out);
