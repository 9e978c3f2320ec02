/* From a passphrase, and the rings on a pool's nodes, to its master key and its current ring. */
#pragma once

#include "backend/node/label.h"

/* In secret memory, and never empty. */
struct passphrase {
    size_t length;
    const uint8_t *bytes;
};

/* Where passphrases come from. One unlocker may open its pool many times, and asks only once. */
struct unlocker {
    /*
     * Gives a passphrase that lasts until the next call. `refusals` is how many were wrong so far.
     * -ENOKEY if there is none, or no other.
     */
    int (*ask)(const struct label *label, unsigned refusals, struct passphrase *out,
               struct error *error);
    bool insists; /* the user takes the pool to be encrypted, so any other is refused */

    /* Once a passphrase was right. The owner frees `master`. */
    struct key *master;
    struct key_slot opened;
};

/* The rings that were found at the ends of a pool's nodes. */
struct found_rings {
    const struct label *label;
    const struct keyring *const *rings;
    size_t count;
};

/*
 * Sets the unlocker's master key. -EKEYREJECTED if no passphrase opens a slot. However many rings
 * there are, one passphrase costs at most 1.5 times KEYRING_MOST_WORK.
 */
int unlock_master(struct unlocker *unlocker, const struct found_rings *found, struct error *error);

/*
 * The latest ring that the master key has signed. -EKEYREJECTED if there is none, or if it lacks
 * the slot that was `opened`, which may be NULL.
 */
int unlock_current_ring(const struct found_rings *found, const struct key *master,
                        const struct key_slot *opened, struct keyring *out, struct error *error);

/* The first slot of the label that a passphrase opens, or -ENOENT. It tries each in turn. */
int unlock_find_slot(const struct label *label, struct passphrase passphrase);

/* What a new slot is made from. */
struct new_key {
    struct key_recipe recipe;
    struct key *stretched; /* the owner frees it */
};

/*
 * Stretches a passphrase with a fresh salt. It takes about a second, unless the passphrase starts
 * with TEST_KEY_PREFIX: a test has to say in the key itself that it wants no protection.
 */
#define TEST_KEY_PREFIX "insecure-for-tests:"
int new_key_make(struct passphrase passphrase, struct new_key *out, struct error *error);
