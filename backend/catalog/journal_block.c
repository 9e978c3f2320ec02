#include "backend/catalog/journal_block.h"

#include "base/wire.h"

#define RANDOM_BYTES JOURNAL_HEADER_OFFSET
#define TAG_OFFSET (BLOCK_BYTES - TAG_BYTES)

size_t journal_payload_bytes(const struct roster *roster)
{
    return (roster_key(roster) ? TAG_OFFSET : BLOCK_BYTES) - JOURNAL_PAYLOAD_OFFSET;
}

int journal_key_init(struct journal_key *key, const struct roster *roster, uint64_t id)
{
    const struct key *master = roster_key(roster);
    uint64_t salt = htole64(id);

    *key = (struct journal_key){roster_seed(roster), id, NULL};
    return master ? aead_derive(master, &salt, sizeof salt, "mendfs journal", &key->aead) : 0;
}

void journal_key_clear(struct journal_key *key)
{
    aead_free(key->aead);
    key->aead = NULL;
}

static uint64_t block_sum(const struct journal_key *key, uint32_t number, const uint8_t *block)
{
    return checksum(block + 8, BLOCK_BYTES - 8, checksum_seed(key->seed, key->id, number));
}

static struct aead_message message_for(uint32_t number, const uint8_t *block, uint8_t *out)
{
    struct aead_message message = {.in = block + RANDOM_BYTES, .length = TAG_OFFSET - RANDOM_BYTES};
    struct wire nonce = wire_over(message.nonce, NONCE_BYTES);

    message.out = out + RANDOM_BYTES;
    wire_put(&nonce, 4, number);
    wire_put_bytes(&nonce, block, RANDOM_BYTES);
    return message;
}

static int encrypt_blocks(const struct journal_key *key, uint32_t first, uint32_t count,
                          uint8_t *block)
{
    uint8_t random[RANDOM_BYTES];
    int result = crypto_random(random, sizeof random);

    for (uint32_t i = 0; result == 0 && i < count; i++, block += BLOCK_BYTES) {
        memcpy(block, random, sizeof random);
        struct aead_message message = message_for(first + i, block, block);
        result = aead_encrypt(key->aead, &message, block + TAG_OFFSET);
    }
    return result;
}

int journal_blocks_close(const struct journal_key *key, uint32_t first, uint32_t count,
                         uint8_t *blocks)
{
    if (key->aead)
        return encrypt_blocks(key, first, count, blocks);
    for (uint32_t i = 0; i < count; i++, blocks += BLOCK_BYTES)
        store64(blocks, block_sum(key, first + i, blocks));
    return 0;
}

bool journal_block_open(const struct journal_key *key, uint32_t number, const uint8_t *block,
                        uint8_t *out)
{
    if (key->aead) {
        struct aead_message message = message_for(number, block, out);
        return aead_decrypt(key->aead, &message, block + TAG_OFFSET) == 0;
    }
    if (load64(block) != block_sum(key, number, block))
        return false;
    memmove(out, block, BLOCK_BYTES);
    return true;
}
