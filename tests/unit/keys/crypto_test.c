/* The primitives against their published vectors, and the memory that keys are kept in. */
#include <errno.h>
#include <pthread.h>
#include <stdio.h>

#include "base/crypto.h"
#include "base/secret.h"
#include "base/util.h"
#include "base/wire.h"
#include "tests/support/harness.h"

static void expect_hex(const uint8_t *bytes, const char *wanted)
{
    char text[2 * KEY_BYTES + 1] = "";

    for (size_t i = 0; i < strlen(wanted) / 2; i++)
        snprintf(text + 2 * i, 3, "%02x", bytes[i]);
    expect(strcmp(text, wanted) == 0, "%s is not %s", text, wanted);
}

static struct aead_message numbered(unsigned number)
{
    return (struct aead_message){.nonce = {[10] = number >> 8, [11] = number & 0xff}};
}

/* RFC 7253, appendix A: the iterated test, for AES-256 with 128-bit tags. */
static void *run_ocb_vector(void *unused)
{
    static const uint8_t zeros[128];
    uint8_t all[22400], *end = all, tag[TAG_BYTES];
    struct aead *aead;

    must(aead_new(&(struct key){.bytes[31] = 128}, &aead));
    for (unsigned i = 0; i < 3 * 128; i++) {
        struct aead_message message = numbered(i + 1);
        message.associated = message.in = zeros;
        message.associated_length = i % 3 == 1 ? 0 : i / 3;
        message.length = i % 3 == 2 ? 0 : i / 3;
        message.out = end;
        must(aead_encrypt(aead, &message, end + message.length));
        end += message.length + TAG_BYTES;
    }
    struct aead_message last = numbered(385);
    last.associated = all;
    last.associated_length = end - all;
    must(aead_encrypt(aead, &last, tag));
    expect_hex(tag, "d90eb8e9c977c88b79dd793d7ffa161c");
    must(aead_decrypt(aead, &last, tag));
    aead_free(aead);
    return unused;
}

static void ocb_gives_its_vector_in_many_threads(uint64_t seed)
{
    pthread_t threads[8];

    (void)seed;
    for (size_t i = 0; i < LENGTH(threads); i++)
        must(-pthread_create(&threads[i], NULL, run_ocb_vector, NULL));
    for (size_t i = 0; i < LENGTH(threads); i++)
        pthread_join(threads[i], NULL);
}

static void any_changed_bit_is_refused_and_gives_zeros(uint64_t seed)
{
    struct {
        uint8_t nonce[NONCE_BYTES], associated[5], text[37], tag[TAG_BYTES];
    } sent;
    uint8_t plain[sizeof sent.text], out[sizeof sent.text];
    struct dice dice = {seed};
    struct aead *aead;

    for (size_t i = 0; i < sizeof sent; i++)
        ((uint8_t *)&sent)[i] = roll(&dice);
    memcpy(plain, sent.text, sizeof plain);
    struct aead_message message = {{0},       sent.associated, sizeof sent.associated,
                                   sent.text, sent.text,       sizeof sent.text};
    memcpy(message.nonce, sent.nonce, NONCE_BYTES);
    must(aead_derive(&(struct key){{1}}, "salt", 4, "test", &aead));
    must(aead_encrypt(aead, &message, sent.tag));

    message.out = out;
    for (size_t bit = 0; bit < 8 * sizeof sent; bit++) {
        ((uint8_t *)&sent)[bit / 8] ^= 1 << bit % 8;
        memcpy(message.nonce, sent.nonce, NONCE_BYTES);
        expect(aead_decrypt(aead, &message, sent.tag) == -EBADMSG && all_zeros(out, sizeof out),
               "bit %zu went unnoticed", bit);
        ((uint8_t *)&sent)[bit / 8] ^= 1 << bit % 8;
    }
    must(aead_decrypt(aead, &message, sent.tag));
    expect(memcmp(out, plain, sizeof out) == 0, "the text has changed");
    aead_free(aead);
}

/* RFC 4231, case 2. HMAC pads a key with zeros. */
static void hmac_gives_its_vector(uint64_t seed)
{
    uint8_t mac[MAC_BYTES];

    (void)seed;
    must(crypto_mac(&(struct key){"Jefe"}, "what do ya want for nothing?", 28, mac));
    expect_hex(mac, "5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843");
}

/* RFC 5869, cases 1, 3 and 2. The last has a salt that HMAC must hash first. */
static void hkdf_gives_its_vectors(uint64_t seed)
{
    static const uint8_t salt[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12};
    uint8_t secret[22];
    struct key key;

    (void)seed;
    memset(secret, 0x0b, sizeof secret);
    must(crypto_hkdf(secret, sizeof secret, salt, sizeof salt,
                     "\xf0\xf1\xf2\xf3\xf4\xf5\xf6\xf7\xf8\xf9", &key));
    expect_hex(key.bytes, "3cb25f25faacd57a90434f64d0362f2a2d2d0a90cf1a5a4c5db02d56ecc4c5bf");
    must(crypto_hkdf(secret, sizeof secret, NULL, 0, "", &key));
    expect_hex(key.bytes, "8da4e775a563c18f715f802a063c5a31b8a11f5c5ee1879ec3454e5f3c738d2d");

    uint8_t long_secret[80], long_salt[80], info[81] = {0};
    for (unsigned i = 0; i < 80; i++) {
        long_secret[i] = i;
        long_salt[i] = 0x60 + i;
        info[i] = 0xb0 + i;
    }
    must(crypto_hkdf(long_secret, 80, long_salt, 80, (const char *)info, &key));
    expect_hex(key.bytes, "b11e398dc80327a1c8e7f78c596a49344f012eda2d4efad8a050cc4c19afa97c");
}

/* The reference implementation's. That of RFC 9106 needs inputs that we have no use for. */
static void argon2id_gives_its_vectors(uint64_t seed)
{
    struct key key;

    (void)seed;
    must(key_stretch("password", 8, "somesalt", 8, &(struct argon2_cost){2, 256, 1}, &key));
    expect_hex(key.bytes, "9dfeb910e80bad0311fee20f9c0e2b12c17987b4cac90c2ef54d5b3021c68bfe");
    must(key_stretch("password", 8, "somesalt", 8, &(struct argon2_cost){2, 256, 2}, &key));
    expect_hex(key.bytes, "6d093c501fd5999645e0ea3bf620d7b8be7fd2db59c20d9fff9539da2bf57037");
    must(key_stretch("password", 8, "somesalt", 8, &(struct argon2_cost){2, 65536, 1}, &key));
    expect_hex(key.bytes, "09316115d5cf24ed5a15a31a3ba326e5cf32edc24702987c02b6566f61913cf7");
}

static void keys_are_in_secret_memory_and_are_wiped(uint64_t seed)
{
    struct key *key = key_new(NULL);
    struct aead *aead;

    (void)seed;
    must(crypto_random(key, sizeof *key));
    must(aead_new(key, &aead));
    expect(secret_is_small(key) && secret_is_small(aead), "a key is on the heap");
    aead_free(aead);
    key_free(key);

    /* The same cells come back. */
    uint8_t *cells[] = {secret_new(SMALL_SECRET_BYTES), secret_new(SMALL_SECRET_BYTES)};
    for (size_t i = 0; i < LENGTH(cells); i++) {
        expect(all_zeros(cells[i], SMALL_SECRET_BYTES), "something was left in cell %zu", i);
        secret_free(cells[i], SMALL_SECRET_BYTES);
    }
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        {"ocb_gives_its_vector_in_many_threads", ocb_gives_its_vector_in_many_threads},
        {"any_changed_bit_is_refused_and_gives_zeros", any_changed_bit_is_refused_and_gives_zeros},
        {"hmac_gives_its_vector", hmac_gives_its_vector},
        {"hkdf_gives_its_vectors", hkdf_gives_its_vectors},
        {"argon2id_gives_its_vectors", argon2id_gives_its_vectors},
        {"keys_are_in_secret_memory_and_are_wiped", keys_are_in_secret_memory_and_are_wiped},
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
