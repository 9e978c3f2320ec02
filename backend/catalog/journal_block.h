/*
 * One block of a journal. It is valid only in its own journal and at its own place, which a plain
 * block's checksum vouches for, and an encrypted one's tag:
 *
 *     | checksum | header | payload |           | random | header and payload, encrypted | tag |
 *
 * The key comes from the journal's id, and the nonce is the block's number and its random bytes. So
 * no nonce would repeat even if a block were written twice.
 */
#pragma once

#include "backend/node/roster.h"
#include "base/crypto.h"

/* The header is a u64, and the payload follows it. */
#define JOURNAL_HEADER_OFFSET 8
#define JOURNAL_PAYLOAD_OFFSET 16

size_t journal_payload_bytes(const struct roster *roster);

/* What it takes to make and check the blocks of one journal. For one thread. */
struct journal_key {
    uint64_t seed, id;
    struct aead *aead; /* NULL if the pool is plain */
};

/* Call journal_key_clear() whatever the result. */
int journal_key_init(struct journal_key *key, const struct roster *roster, uint64_t id);
void journal_key_clear(struct journal_key *key);

/* Finishes blocks that have their headers and payloads, in place. */
int journal_blocks_close(const struct journal_key *key, uint32_t first, uint32_t count,
                         uint8_t *blocks);

/* Whether a block is valid. If so, `out` has its header and payload. It may be the block itself. */
bool journal_block_open(const struct journal_key *key, uint32_t number, const uint8_t *block,
                        uint8_t *out);
