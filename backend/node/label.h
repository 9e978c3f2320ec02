/*
 * The labels at both ends of a node. Each is a header, which names the node, and two places for a
 * root. Roots alternate between them, so a torn write leaves the one before.
 * The front label also has a block for the heartbeat. What a root says is the catalog's business.
 * docs/format.md has the bytes.
 */
#pragma once

#include "backend/node/batch.h"
#include "backend/node/checksum.h"
#include "backend/node/keyring.h"
#include "backend/node/signature.h"
#include "base/clock.h"

#define FORMAT_VERSION 1
#define POOL_MAX_NAME 64 /* with the terminator */
#define LARGEST_COLUMN (64 * MIB)

/* Bits in a header. A release that does not know one leaves the whole pool alone. */
#define FEATURE_LEDGER UINT64_C(1)
#define FEATURE_ENCRYPTED UINT64_C(2)

#define ROOT_PLACE_BYTES ((LABEL_BYTES - 2 * BLOCK_BYTES) / 2)
#define ROOT_ENVELOPE_BYTES 32
#define ROOT_MAX_BODY (ROOT_PLACE_BYTES - ROOT_ENVELOPE_BYTES)

struct label {
    uint8_t pool[UUID_BYTES], node[UUID_BYTES];
    char name[POOL_MAX_NAME];
    uint64_t size;         /* of the node; the back label ends here */
    uint32_t column_bytes; /* what a slot holds, besides its checksum table */
    uint64_t features;
    struct keyring keys; /* with FEATURE_ENCRYPTED */
};

/* A root as labels see it. Of two roots, the later has the greater generation, then promise. */
struct envelope {
    uint64_t generation;
    uint32_t promise;
    struct buffer *buffer; /* the envelope, then the body; NULL for no root */
    size_t body_length;
};

static inline uint8_t *envelope_body(const struct envelope *envelope)
{
    return envelope->buffer->data + ROOT_ENVELOPE_BYTES;
}

#define LONGEST_LEASE (30 * SECOND)

/* Who writes the node: see heartbeat.h. All zero if nobody has said. */
struct beat {
    uint64_t pulse; /* differs from one beat to the next */
    uint64_t owner; /* 0 once the writer has let go */
    uint32_t epoch; /* of the writer's mount */
    uint64_t lease;
    uint32_t process;
    char host[65];
};

/* What both ends of a store say. */
struct labels {
    struct label label;
    struct beat beat;
    struct envelope newest;   /* the caller releases its buffer */
    unsigned place;           /* where `newest` is */
    unsigned flaws;           /* headers, and copies of the newest root, that are not as written */
    bool front_lost;          /* the header is the back label's */
    struct keyring back_keys; /* those of the back header, or of the front if there is no other */

    /* What another program has put on the store, or "". If so, only labels_reclaim() may write. */
    char foreign[SIGNATURE_MAX_TEXT];
};

/* The seed of every checksum in a pool. */
uint64_t label_pool_seed(const struct label *label);

/* The bytes that a slot takes: its column and the checksum table behind it. */
uint64_t slot_bytes_for(uint32_t column_bytes);
uint64_t table_bytes_for(uint32_t column_bytes);
uint32_t slots_in(uint64_t node_size, uint32_t column_bytes);

/*
 * Whether a node can be on a store of this size. Some enclosures and firmware keep the last sectors
 * for themselves, so a little may be missing. A label then has only the parts that still fit.
 */
bool label_suits_store(uint64_t node_size, uint64_t store_size);

/* -ENODATA if the block is no header, -EBADMSG if a damaged one, -EPROTO if a later release's. */
int label_decode(const uint8_t block[BLOCK_BYTES], struct label *label, struct error *error);

/* Sets the size of an elastic store. Fails as label_decode() does, or with an I/O error. */
int labels_read(struct store *store, uint64_t patience, struct labels *out, struct error *error);

/* The same in a few blocks, without looking for what is `foreign`. */
int labels_peek(struct store *store, uint64_t patience, struct labels *out);

/*
 * Reading takes no key, so the newest root may be forged. This puts the newest true one in its
 * place, if there is any, and then returns 1. With a `master` of NULL it does nothing.
 */
int labels_authenticate(struct store *store, const struct key *master, uint64_t patience,
                        struct labels *labels);

/* Writes both headers and flushes. With `fresh`, clears the rest of both labels as well. */
int labels_write(struct store *store, const struct label *label, bool fresh, uint64_t patience);

/* Rewrites both labels from what was read of them, and clears every place of a signature. */
int labels_reclaim(struct store *store, const struct labels *labels, uint64_t patience);

/* Clears both headers, so that the store is no longer taken for a node. */
int labels_erase(struct store *store, const struct label *label, uint64_t patience);

/* Fills in the envelope's first bytes, once its body is written. */
void envelope_seal(struct envelope *envelope, const struct label *label);

/* The write of a sealed root to one place of one end: 0 for the front, 1 for the back. */
struct io envelope_write(const struct envelope *envelope, uint64_t node_size, unsigned end,
                         unsigned place);

/* A block that is damaged or unreadable is no beat. Fails only if the store is gone or hangs. */
int beat_read(struct store *store, const struct label *label, uint64_t patience, struct beat *out);

/* Adds the write of a beat to a batch. */
int beat_request(struct batch *batch, struct store *store, const struct label *label,
                 const struct beat *beat);
