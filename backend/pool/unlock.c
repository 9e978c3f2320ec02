#include "backend/pool/unlock.h"

#include <errno.h>
#include <stdlib.h>

#include "base/array.h"
#include "base/text.h"

/* A full ring, and the slots that nodes which were away may still have. */
#define MOST_WORK (KEYRING_MOST_WORK * 3 / 2)
#define MOST_TRIALS (4 * KEY_SLOTS)

static const struct argon2_cost USUAL_COST = {.passes = 3, .memory_kib = 256 * KIB, .lanes = 4};
static const struct argon2_cost TEST_COST = {.passes = 1, .memory_kib = 8, .lanes = 1};

/* A distinct slot. Those that most labels hold are tried first: one forged ring crowds none out. */
struct trial {
    const struct key_slot *slot;
    size_t holders;
};

typedef ARRAY(struct trial) trial_list;

static bool same_slot(const struct key_slot *a, const struct key_slot *b)
{
    return memcmp(a, b, sizeof *a) == 0;
}

static int note_slot(trial_list *trials, const struct key_slot *slot)
{
    for (size_t i = 0; i < trials->count; i++) {
        if (same_slot(trials->items[i].slot, slot)) {
            trials->items[i].holders++;
            return 0;
        }
    }
    return array_push(trials, (struct trial){slot, 1});
}

static bool ring_has(const struct keyring *ring, size_t before, const struct key_slot *slot)
{
    for (size_t i = 0; i < before; i++)
        if (same_slot(&ring->slots[i], slot))
            return true;
    return false;
}

static int by_holders(const void *left, const void *right)
{
    const struct trial *a = left, *b = right;
    return a->holders != b->holders ? ORDER(b->holders, a->holders) : ORDER(a->slot, b->slot);
}

static int list_trials(const struct found_rings *found, trial_list *trials)
{
    for (size_t i = 0; i < found->count; i++) {
        const struct keyring *ring = found->rings[i];
        for (size_t j = 0; j < KEY_SLOTS; j++)
            if (key_slot_is_used(&ring->slots[j]) && !ring_has(ring, j, &ring->slots[j]) &&
                note_slot(trials, &ring->slots[j]) < 0)
                return -ENOMEM;
    }
    if (trials->count)
        qsort(trials->items, trials->count, sizeof *trials->items, by_holders);
    return 0;
}

static int stretch(struct passphrase passphrase, const struct key_recipe *recipe, struct key *out)
{
    return key_stretch(passphrase.bytes, passphrase.length, recipe->salt, KEY_SALT_BYTES,
                       &recipe->cost, out);
}

static int open_slot(const struct key_slot *slot, const uint8_t pool[UUID_BYTES],
                     struct passphrase passphrase, struct key *master)
{
    struct key stretched;

    int result = stretch(passphrase, &slot->recipe, &stretched);
    if (result == 0)
        result = key_slot_unwrap(slot, pool, &stretched, master);
    explicit_bzero(&stretched, sizeof stretched);
    return result;
}

/* Returns the index of the trial that opens. A slot that there is no memory for stops no other. */
static int try_slots(const trial_list *trials, const uint8_t pool[UUID_BYTES],
                     struct passphrase passphrase, struct key *master)
{
    uint64_t allowance = MOST_WORK;
    int failure = -EKEYREJECTED;

    for (size_t i = 0; i < MIN(trials->count, MOST_TRIALS); i++) {
        const struct key_slot *slot = trials->items[i].slot;
        if (key_work(&slot->recipe.cost) > allowance)
            continue;
        allowance -= key_work(&slot->recipe.cost);

        int result = open_slot(slot, pool, passphrase, master);
        if (result == 0)
            return (int)i;
        if (result != -EBADMSG)
            failure = result;
    }
    return failure;
}

static int ask_until_right(struct unlocker *unlocker, const struct label *label,
                           const trial_list *trials, struct key *master, struct error *error)
{
    for (unsigned refusals = 0;; refusals++) {
        struct passphrase passphrase;

        int result = unlocker->ask(label, refusals, &passphrase, error);
        if (result == -ENOKEY && refusals)
            return fail(error, -EKEYREJECTED,
                        "wrong key: it opens no key slot of this pool. Nothing was written");
        if (result < 0)
            return result;

        result = try_slots(trials, label->pool, passphrase, master);
        if (result >= 0) {
            unlocker->opened = *trials->items[result].slot;
            return 0;
        }
        if (result != -EKEYREJECTED)
            return fail(error, result, "the key cannot be derived: %s", strerror(-result));
    }
}

int unlock_master(struct unlocker *unlocker, const struct found_rings *found, struct error *error)
{
    struct key *master = key_new(NULL);
    trial_list trials = {0};

    int result = master && list_trials(found, &trials) == 0
                     ? ask_until_right(unlocker, found->label, &trials, master, error)
                     : fail(error, -ENOMEM, "out of memory");
    free(trials.items);
    if (result < 0)
        key_free(master);
    else
        unlocker->master = master;
    return result;
}

int unlock_current_ring(const struct found_rings *found, const struct key *master,
                        const struct key_slot *opened, struct keyring *out, struct error *error)
{
    const struct keyring *latest = NULL;

    for (size_t i = 0; i < found->count; i++) {
        const struct keyring *ring = found->rings[i];
        if (latest && ring->revision <= latest->revision)
            continue;
        int result = keyring_verify(ring, found->label->pool, master);
        if (result == 0)
            latest = ring;
        else if (result != -EBADMSG)
            return fail(error, result, "the key slots cannot be checked: %s", strerror(-result));
    }
    if (!latest)
        return fail(error, -EKEYREJECTED,
                    "the key slots on every node have been tampered with. Nothing was written");
    if (opened && !ring_has(latest, KEY_SLOTS, opened))
        return fail(error, -EKEYREJECTED,
                    "wrong key: it has been removed from this pool. Nothing was written");
    *out = *latest;
    return 0;
}

int unlock_find_slot(const struct label *label, struct passphrase passphrase)
{
    struct key *master = key_new(NULL);
    int found = -ENOENT;

    if (!master)
        return -ENOMEM;
    for (int i = 0; found < 0 && i < KEY_SLOTS; i++) {
        const struct key_slot *slot = &label->keys.slots[i];
        if (key_slot_is_used(slot) && open_slot(slot, label->pool, passphrase, master) == 0)
            found = i;
    }
    key_free(master);
    return found;
}

int new_key_make(struct passphrase passphrase, struct new_key *out, struct error *error)
{
    bool for_tests = passphrase.length >= strlen(TEST_KEY_PREFIX) &&
                     memcmp(passphrase.bytes, TEST_KEY_PREFIX, strlen(TEST_KEY_PREFIX)) == 0;

    *out = (struct new_key){{.cost = for_tests ? TEST_COST : USUAL_COST}, key_new(NULL)};
    int result = out->stretched ? crypto_random(out->recipe.salt, KEY_SALT_BYTES) : -ENOMEM;
    if (result == 0)
        result = stretch(passphrase, &out->recipe, out->stretched);
    if (result == 0)
        return 0;
    key_free(out->stretched);
    out->stretched = NULL;
    return fail(error, result, "the key cannot be derived in %s of memory: %s",
                size_text(out->recipe.cost.memory_kib * KIB).text, strerror(-result));
}
