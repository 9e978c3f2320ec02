/* The key rings in the headers of an encrypted pool, and unlocking it with them. */
#include <errno.h>

#include "tests/fuzz/specimen.h"

#define RING_OFFSET 256
#define RING_BYTES sizeof(struct keyring)
#define HEADERS 4
#define PASSPHRASE TEST_KEY_PREFIX "fuzz"

enum {
    ALL_HEADERS_ALIKE = 4
};

static const struct key MASTER = {"master"};
static const struct passphrase TYPED = {sizeof PASSPHRASE - 1, (const uint8_t *)PASSPHRASE};
static uint64_t work_asked;

/* The linker calls this in place of key_stretch(). It counts the work, and does none. */
__typeof__(key_stretch) counted_stretch __asm__("__wrap_key_stretch");

int counted_stretch(const void *passphrase, size_t length, const void *salt, size_t salt_length,
                    const struct argon2_cost *cost, struct key *out)
{
    expect(cost->memory_kib <= GIB / KIB && cost->passes && cost->lanes &&
               cost->memory_kib >= 8 * (uint64_t)cost->lanes,
           "a label asks for %u KiB in %u lanes", cost->memory_kib, cost->lanes);
    work_asked += key_work(cost);
    return crypto_hkdf(passphrase, length, salt, salt_length, "fuzz", out);
}

static int type_once(const struct label *label, unsigned refusals, struct passphrase *out,
                     struct error *error)
{
    (void)label, (void)error;
    *out = TYPED;
    return refusals ? -ENOKEY : 0;
}

static const struct keyring *sound_ring(void)
{
    static struct keyring ring;
    const uint8_t *pool = specimen_get()->label.pool;
    struct new_key key;

    if (ring.revision)
        return &ring;
    ring.revision = 1;
    must(new_key_make(TYPED, &key, NULL));
    must(key_slot_wrap(&ring.slots[1], pool, &key.recipe, key.stretched, &MASTER));
    must(keyring_sign(&ring, pool, &MASTER));
    key_free(key.stretched);
    return &ring;
}

static int decode_patched(struct input input, unsigned header, struct label *out)
{
    uint8_t block[BLOCK_BYTES];
    struct wire wire = wire_over(block + RING_OFFSET, RING_BYTES);

    disk_read(specimen_get()->rack, 0, 0, BLOCK_BYTES, block);
    store64(block + 24, FEATURE_ENCRYPTED);
    keyring_encode(sound_ring(), &wire);
    input_patch(input, HEADERS * RING_BYTES,
                input.choices & ALL_HEADERS_ALIKE ? 0 : header * RING_BYTES, block + RING_OFFSET,
                RING_BYTES);
    store64(block + 8, checksum(block + 16, BLOCK_BYTES - 16, 0));
    return label_decode(block, out, NULL);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct input input = input_from(data, size);
    struct label labels[HEADERS];
    const struct keyring *rings[HEADERS];
    struct found_rings found = {&specimen_get()->label, rings, 0};
    struct unlocker unlocker = {.ask = type_once};
    struct keyring current;

    for (unsigned i = 0; i < HEADERS; i++)
        if (decode_patched(input, i, &labels[i]) == 0)
            rings[found.count++] = &labels[i].keys;

    work_asked = 0;
    if (unlock_master(&unlocker, &found, NULL) == 0) {
        expect(memcmp(unlocker.master, &MASTER, KEY_BYTES) == 0, "a slot gives another master key");
        expect(unlock_current_ring(&found, &MASTER, &unlocker.opened, &current, NULL) < 0 ||
                   keyring_equal(&current, sound_ring()),
               "a forged ring counts");
    }
    expect(work_asked <= 12 * GIB / KIB, "the labels ask for %ju KiB of work",
           (uintmax_t)work_asked);
    key_free(unlocker.master);
    return 0;
}
