/*
 * The body of a root in an encrypted pool:
 *
 *     | clear | encrypted | length of the clear part | salt | tag |
 *
 * The tag covers both parts, the generation and the promise. Each root has a new salt, and so a key
 * of its own. The clear part is what it takes to find a pool's nodes before its key is known.
 */
#pragma once

#include "backend/node/label.h"
#include "base/crypto.h"

#define ROOT_SALT_BYTES 16
#define ROOT_TRAILER_BYTES (4 + ROOT_SALT_BYTES + TAG_BYTES)

/* Encrypts all but the start of the body, and adds the trailer, for which there must be room. */
int envelope_encrypt(struct envelope *envelope, size_t clear_length, const struct key *master);

/* Gives the body as it was, in a buffer that the caller releases. -EBADMSG if it is forged. */
int envelope_decrypt(const struct envelope *envelope, const struct key *master,
                     struct envelope *out);

/* The same, for the verdict alone. */
int envelope_check(const struct envelope *envelope, const struct key *master);
