/* What ties a unit to its entry: a checksum or, in an encrypted pool, a tag. */
#include "backend/catalog/tree_units.h"

#define SEED_PAGES UINT64_MAX /* in place of a stripe's id */

static bool is_encrypted_page(const struct page_cipher *cipher, uint32_t unit)
{
    uint32_t within = unit % BRANCH_UNITS;
    return cipher->master && within != 0 && (within - 1) % LEAF_UNITS != 0;
}

struct page_cipher unit_cipher(const struct tree *tree)
{
    return (struct page_cipher){.master = roster_key(tree->roster)};
}

uint64_t unit_seed(const struct tree *tree, uint32_t unit)
{
    return checksum_seed(roster_seed(tree->roster), SEED_PAGES, unit);
}

/* Bit 0 is the home. Bit 1 is always set, so that 0 can mean "never written". */
int unit_make_entry(const struct tree *tree, uint32_t unit, const uint8_t *block, unsigned home,
                    uint64_t *entry)
{
    struct page_cipher cipher = unit_cipher(tree);
    uint64_t fingerprint = 0;
    int result = 0;

    if (!cipher.master)
        fingerprint = checksum(block, BLOCK_BYTES, unit_seed(tree, unit));
    else if (is_encrypted_page(&cipher, unit))
        fingerprint = page_fingerprint(block);
    else
        result = parent_fingerprint(cipher.master, unit, block, &fingerprint);
    *entry = (fingerprint & ~UINT64_C(3)) | 2 | home;
    return result;
}

int unit_open(struct unit_opener *opener, uint32_t unit, uint64_t entry, const uint8_t *block)
{
    uint64_t actual;
    int result = unit_make_entry(opener->tree, unit, block, entry & 1, &actual);
    if (result < 0)
        return result;
    if (actual != entry)
        return -EBADMSG;

    bool encrypted = is_encrypted_page(&opener->cipher, unit);
    opener->contents = encrypted ? opener->page : block;
    return encrypted ? page_decrypt(&opener->cipher, unit, block, opener->page) : 0;
}

void unit_opener_init(struct unit_opener *opener, const struct tree *tree)
{
    opener->tree = tree;
    opener->cipher = unit_cipher(tree);
}

void unit_opener_clear(struct unit_opener *opener)
{
    page_cipher_clear(&opener->cipher);
}
