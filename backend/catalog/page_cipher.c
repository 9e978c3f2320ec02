#include "backend/catalog/page_cipher.h"

#include "base/wire.h"

#define SALT_OFFSET (BLOCK_BYTES - PAGE_TRAILER_BYTES)
#define TAG_OFFSET (BLOCK_BYTES - TAG_BYTES)

void page_cipher_clear(struct page_cipher *cipher)
{
    aead_free(cipher->aead);
    cipher->aead = NULL;
    cipher->drawn = false;
}

static int use_salt(struct page_cipher *cipher, const uint8_t *salt)
{
    if (cipher->aead && memcmp(cipher->salt, salt, PAGE_SALT_BYTES) == 0)
        return 0;

    page_cipher_clear(cipher);
    memcpy(cipher->salt, salt, PAGE_SALT_BYTES);
    return aead_derive(cipher->master, salt, PAGE_SALT_BYTES, "mendfs page", &cipher->aead);
}

static int draw_salt(struct page_cipher *cipher)
{
    uint8_t salt[PAGE_SALT_BYTES];

    int result = crypto_random(salt, sizeof salt) ?: use_salt(cipher, salt);
    cipher->drawn = result == 0;
    return result;
}

static struct aead_message message_for(uint32_t unit, const uint8_t *in, void *out)
{
    struct aead_message message = {.in = in, .out = out, .length = SALT_OFFSET};

    store64(message.nonce, unit);
    return message;
}

int page_encrypt(struct page_cipher *cipher, uint32_t unit, const uint8_t *page, uint8_t *block)
{
    struct aead_message message = message_for(unit, page, block);
    int result = cipher->drawn ? 0 : draw_salt(cipher);
    if (result < 0)
        return result;

    memcpy(block + SALT_OFFSET, cipher->salt, PAGE_SALT_BYTES);
    return aead_encrypt(cipher->aead, &message, block + TAG_OFFSET);
}

int page_decrypt(struct page_cipher *cipher, uint32_t unit, const uint8_t *block, uint8_t *page)
{
    struct aead_message message = message_for(unit, block, page);
    int result = use_salt(cipher, block + SALT_OFFSET);
    if (result < 0)
        return result;

    memset(page + SALT_OFFSET, 0, PAGE_TRAILER_BYTES);
    return aead_decrypt(cipher->aead, &message, block + TAG_OFFSET);
}

uint64_t page_fingerprint(const uint8_t *block)
{
    return load64(block + TAG_OFFSET);
}

int parent_fingerprint(const struct key *master, uint32_t unit, const uint8_t *block, uint64_t *out)
{
    uint32_t salt = htole32(unit);
    uint8_t mac[MAC_BYTES] = {0};
    struct key key;

    int result = key_derive(master, &salt, sizeof salt, "mendfs tree", &key);
    if (result == 0)
        result = crypto_mac(&key, block, BLOCK_BYTES, mac);
    explicit_bzero(&key, sizeof key);
    *out = load64(mac);
    return result;
}
