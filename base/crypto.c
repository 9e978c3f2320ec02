#include "base/crypto.h"

#include <errno.h>
#include <gcrypt.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>

#include "base/secret.h"
#include "base/util.h"

#define HASH_BLOCK_BYTES 64
#define MOST_PARTS 3 /* of an HMAC, with its key */

/*
 * libgcrypt keeps key schedules in what it calls secure memory. Its own pool of that loses its lock
 * in a fork and is dumped with the core, so it gets ours.
 */
static void *allocate_secure(size_t size)
{
    return size <= SMALL_SECRET_BYTES ? secret_new(size) : NULL;
}

static int is_secure(const void *memory)
{
    return secret_is_small(memory);
}

static void *reallocate(void *memory, size_t size)
{
    if (!secret_is_small(memory))
        return realloc(memory, size);
    return size <= SMALL_SECRET_BYTES ? memory : NULL;
}

static void release(void *memory)
{
    if (secret_is_small(memory))
        secret_free(memory, SMALL_SECRET_BYTES);
    else
        free(memory);
}

static void set_up_library(void)
{
    gcry_set_allocation_handler(malloc, allocate_secure, is_secure, reallocate, release);
    gcry_check_version(NULL);
    gcry_control(GCRYCTL_INITIALIZATION_FINISHED, 0);
}

static void need_library(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, set_up_library);
}

static int errno_of(gcry_error_t error)
{
    switch (gcry_err_code(error)) {
    case GPG_ERR_NO_ERROR:
        return 0;
    case GPG_ERR_CHECKSUM:
        return -EBADMSG;
    case GPG_ERR_ENOMEM:
    case GPG_ERR_MISSING_ERRNO: /* how it reports that allocate_secure() failed */
        return -ENOMEM;
    default:
        return -EINVAL;
    }
}

struct key *key_new(const struct key *from)
{
    struct key *key = secret_new(sizeof *key);
    if (key && from)
        *key = *from;
    return key;
}

void key_free(struct key *key)
{
    secret_free(key, sizeof *key);
}

int crypto_random(void *bytes, size_t length)
{
    for (size_t done = 0; done < length;) {
        ssize_t got = getrandom((uint8_t *)bytes + done, length - done, 0);
        if (got < 0 && errno != EINTR)
            return -errno;
        done += MAX(got, 0);
    }
    return 0;
}

bool crypto_equal(const void *a, const void *b, size_t length)
{
    const volatile uint8_t *left = a, *right = b;
    uint8_t difference = 0;

    for (size_t i = 0; i < length; i++)
        difference |= left[i] ^ right[i];
    return difference == 0;
}

static gcry_buffer_t part(const void *bytes, size_t length)
{
    return (gcry_buffer_t){.data = (void *)bytes, .len = length};
}

/* libgcrypt leaves the state of a hash on the stack. */
static __attribute__((noinline)) void wipe_stack(void)
{
    uint8_t below[1024];
    explicit_bzero(below, sizeof below);
}

/* SHA-256 of the key XOR `mask`, and then of the parts. */
static int hash_keyed(const uint8_t key[HASH_BLOCK_BYTES], uint8_t mask, const gcry_buffer_t *parts,
                      int count, uint8_t out[MAC_BYTES])
{
    uint8_t masked[HASH_BLOCK_BYTES];
    for (size_t i = 0; i < sizeof masked; i++)
        masked[i] = key[i] ^ mask;

    gcry_buffer_t all[MOST_PARTS] = {part(masked, sizeof masked)};
    memcpy(all + 1, parts, count * sizeof *parts);
    int result = errno_of(gcry_md_hash_buffers(GCRY_MD_SHA256, 0, out, all, count + 1));
    explicit_bzero(masked, sizeof masked);
    return result;
}

/*
 * The first part is the key. libgcrypt's own HMAC allocates, and aborts the process if that fails.
 * Its plain hash does neither.
 */
static int hmac(const gcry_buffer_t *parts, int count, uint8_t mac[MAC_BYTES])
{
    uint8_t key[HASH_BLOCK_BYTES] = {0}, inner[MAC_BYTES];

    need_library();
    if (parts->len > sizeof key)
        gcry_md_hash_buffer(GCRY_MD_SHA256, key, parts->data, parts->len);
    else
        memcpy(key, parts->data, parts->len);

    int result = hash_keyed(key, 0x36, parts + 1, count - 1, inner);
    if (result == 0)
        result = hash_keyed(key, 0x5c, (gcry_buffer_t[]){part(inner, sizeof inner)}, 1, mac);
    explicit_bzero(key, sizeof key);
    explicit_bzero(inner, sizeof inner);
    wipe_stack();
    return result;
}

int crypto_mac(const struct key *key, const void *bytes, size_t length, uint8_t mac[MAC_BYTES])
{
    return hmac((gcry_buffer_t[]){part(key, KEY_BYTES), part(bytes, length)}, 2, mac);
}

/* libgcrypt has HKDF only from 1.11 on. For one block of output it is these two steps. */
int crypto_hkdf(const void *secret, size_t length, const void *salt, size_t salt_length,
                const char *purpose, struct key *out)
{
    struct key extracted;
    gcry_buffer_t extract[] = {part(salt_length ? salt : "", salt_length), part(secret, length)};
    gcry_buffer_t expand[] = {part(&extracted, KEY_BYTES), part(purpose, strlen(purpose)),
                              part("\1", 1)};

    int result = hmac(extract, LENGTH(extract), extracted.bytes);
    if (result == 0)
        result = hmac(expand, LENGTH(expand), out->bytes);
    explicit_bzero(&extracted, sizeof extracted);
    return result;
}

int key_stretch(const void *passphrase, size_t length, const void *salt, size_t salt_length,
                const struct argon2_cost *cost, struct key *out)
{
    const unsigned long parameters[] = {KEY_BYTES, cost->passes, cost->memory_kib, cost->lanes};
    gcry_kdf_hd_t kdf;

    need_library();
    gcry_error_t error =
        gcry_kdf_open(&kdf, GCRY_KDF_ARGON2, GCRY_KDF_ARGON2ID, parameters, LENGTH(parameters),
                      passphrase, length, salt, salt_length, NULL, 0, NULL, 0);
    if (error)
        return errno_of(error);

    error = gcry_kdf_compute(kdf, NULL);
    if (!error)
        error = gcry_kdf_final(kdf, KEY_BYTES, out->bytes);
    gcry_kdf_close(kdf);
    return errno_of(error);
}

static gcry_cipher_hd_t handle_of(struct aead *aead)
{
    return (gcry_cipher_hd_t)aead;
}

int aead_new(const struct key *key, struct aead **out)
{
    gcry_cipher_hd_t handle;

    need_library();
    gcry_error_t error =
        gcry_cipher_open(&handle, GCRY_CIPHER_AES256, GCRY_CIPHER_MODE_OCB, GCRY_CIPHER_SECURE);
    if (error)
        return errno_of(error);

    error = gcry_cipher_setkey(handle, key->bytes, KEY_BYTES);
    if (error)
        gcry_cipher_close(handle);
    else
        *out = (struct aead *)handle;
    return errno_of(error);
}

int aead_derive(const struct key *master, const void *salt, size_t salt_length, const char *purpose,
                struct aead **out)
{
    struct key key;

    int result = key_derive(master, salt, salt_length, purpose, &key);
    if (result == 0)
        result = aead_new(&key, out);
    explicit_bzero(&key, sizeof key);
    return result;
}

void aead_free(struct aead *aead)
{
    if (aead)
        gcry_cipher_close(handle_of(aead));
}

static gcry_error_t begin_message(gcry_cipher_hd_t handle, const struct aead_message *message)
{
    gcry_error_t error = gcry_cipher_setiv(handle, message->nonce, NONCE_BYTES);

    if (!error && message->associated_length)
        error = gcry_cipher_authenticate(handle, message->associated, message->associated_length);
    return error ? error : gcry_cipher_final(handle);
}

int aead_encrypt(struct aead *aead, const struct aead_message *message, uint8_t tag[TAG_BYTES])
{
    gcry_cipher_hd_t handle = handle_of(aead);
    size_t length = message->length;

    gcry_error_t error = begin_message(handle, message);
    if (!error)
        error = gcry_cipher_encrypt(handle, message->out, length, message->in, length);
    if (!error)
        error = gcry_cipher_gettag(handle, tag, TAG_BYTES);
    return errno_of(error);
}

int aead_decrypt(struct aead *aead, const struct aead_message *message,
                 const uint8_t tag[TAG_BYTES])
{
    gcry_cipher_hd_t handle = handle_of(aead);
    size_t length = message->length;

    gcry_error_t error = begin_message(handle, message);
    if (!error)
        error = gcry_cipher_decrypt(handle, message->out, length, message->in, length);
    if (!error)
        error = gcry_cipher_checktag(handle, tag, TAG_BYTES);
    if (error && length)
        memset(message->out, 0, length);
    return errno_of(error);
}
