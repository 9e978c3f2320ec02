#include "backend/node/root_cipher.h"

#include <errno.h>

#include "base/wire.h"

#define PURPOSE "mendfs root"

/* From a body that has its trailer, to the same place in `out`. */
static struct aead_message message_for(const struct envelope *envelope, size_t clear_length,
                                       const struct envelope *out)
{
    struct aead_message message = {
        .associated = envelope_body(envelope),
        .associated_length = clear_length,
        .in = envelope_body(envelope) + clear_length,
        .out = envelope_body(out) + clear_length,
        .length = envelope->body_length - ROOT_TRAILER_BYTES - clear_length,
    };
    struct wire nonce = wire_over(message.nonce, NONCE_BYTES);

    wire_put(&nonce, 8, envelope->generation);
    wire_put(&nonce, 4, envelope->promise);
    return message;
}

int envelope_encrypt(struct envelope *envelope, size_t clear_length, const struct key *master)
{
    struct wire trailer =
        wire_over(envelope_body(envelope) + envelope->body_length, ROOT_TRAILER_BYTES);
    struct aead *aead = NULL;

    envelope->body_length += ROOT_TRAILER_BYTES;
    wire_put(&trailer, 4, clear_length);
    uint8_t *salt = wire_span(&trailer, ROOT_SALT_BYTES);
    struct aead_message message = message_for(envelope, clear_length, envelope);

    int result = crypto_random(salt, ROOT_SALT_BYTES);
    if (result == 0)
        result = aead_derive(master, salt, ROOT_SALT_BYTES, PURPOSE, &aead);
    if (result == 0)
        result = aead_encrypt(aead, &message, wire_span(&trailer, TAG_BYTES));
    aead_free(aead);
    return result;
}

static int decrypt_body(const struct envelope *envelope, const struct key *master,
                        const struct envelope *out)
{
    struct wire trailer = wire_over(envelope_body(envelope) + out->body_length, ROOT_TRAILER_BYTES);
    size_t clear_length = wire_get(&trailer, 4);
    struct aead *aead;
    if (clear_length > out->body_length)
        return -EBADMSG;

    int result =
        aead_derive(master, wire_span(&trailer, ROOT_SALT_BYTES), ROOT_SALT_BYTES, PURPOSE, &aead);
    if (result < 0)
        return result;
    struct aead_message message = message_for(envelope, clear_length, out);
    memcpy(envelope_body(out), envelope_body(envelope), clear_length);
    result = aead_decrypt(aead, &message, wire_span(&trailer, TAG_BYTES));
    aead_free(aead);
    return result;
}

int envelope_decrypt(const struct envelope *envelope, const struct key *master,
                     struct envelope *out)
{
    if (envelope->body_length < ROOT_TRAILER_BYTES)
        return -EBADMSG;

    struct envelope plain = *envelope;
    plain.body_length -= ROOT_TRAILER_BYTES;
    plain.buffer = buffer_new(ROOT_ENVELOPE_BYTES + plain.body_length);
    int result = plain.buffer ? decrypt_body(envelope, master, &plain) : -ENOMEM;
    if (result < 0)
        buffer_release(plain.buffer);
    else
        *out = plain;
    return result;
}

int envelope_check(const struct envelope *envelope, const struct key *master)
{
    struct envelope plain = {0};

    int result = envelope_decrypt(envelope, master, &plain);
    buffer_release(plain.buffer);
    return result;
}
