/*
 * The tree that maps the catalog's pages, and the pages beneath it. The specimen's has one branch,
 * which is unit 0, and one leaf, which is unit 1. Its top is patched as if it were one more unit.
 *
 * With a ledger, the root lists the mirrors of that, so it is the ledger's tree that is patched.
 */
#include "tests/fuzz/specimen.h"

#define BRANCH 0
#define LEAF 1
#define EDGE_BYTES 256 /* a page has its header at the front, and fills with rows from the back */

enum {
    FRONTS_ONLY = 4,
    BACKS_ONLY = 8,
    KEEP_THE_JOURNAL = 16
};

struct patching {
    struct rack *rack;
    struct input input;
    uint32_t units;
};

static struct tree_top *top_of(struct root *root)
{
    return WITH_LEDGER ? &root->ledger.tree : &root->top;
}

static void patch(const struct patching *patching, uint32_t unit, uint8_t *block)
{
    uint8_t choices = patching->input.choices;
    size_t span = choices & (FRONTS_ONLY | BACKS_ONLY) ? EDGE_BYTES : BLOCK_BYTES;

    input_patch(patching->input, (patching->units + 1) * span, unit * span,
                choices & BACKS_ONLY ? block + BLOCK_BYTES - span : block, span);
}

/* Patches what lies below a unit and then the unit itself, and returns its new entry. */
static uint64_t patch_unit(const struct patching *patching, uint32_t unit, uint64_t entry)
{
    const struct specimen *specimen = specimen_get();
    uint32_t per_mirror = specimen->label.column_bytes / BLOCK_BYTES / 2;
    struct mirror mirror = mirror_list_get(&specimen->root->pages, unit / per_mirror);
    uint32_t home = (entry & 1) * per_mirror + unit % per_mirror;
    uint32_t children = unit == BRANCH ? 1 : unit == LEAF ? top_of(specimen->root)->pages : 0;
    uint8_t block[BLOCK_BYTES];

    if (!entry)
        return 0;
    disk_read(patching->rack, mirror.places[0].node, specimen_offset(&mirror, 0, home), BLOCK_BYTES,
              block);
    for (uint32_t i = 0; i < children; i++)
        store64(block + 8 * i, patch_unit(patching, unit + 1 + i, load64(block + 8 * i)));
    patch(patching, unit, block);
    for (unsigned copy = 0; copy < mirror.count; copy++)
        disk_write(patching->rack, mirror.places[copy].node, specimen_offset(&mirror, copy, home),
                   BLOCK_BYTES, block);

    uint64_t seed = checksum_seed(label_pool_seed(&specimen->label), UINT64_MAX, unit);
    uint64_t patched = (checksum(block, BLOCK_BYTES, seed) & ~UINT64_C(3)) | (entry & 3);
    expect(patched == entry || patching->input.patches.at < patching->input.patches.end,
           "this target computes entries differently from the product");
    return patched;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static struct root root;
    const struct specimen *specimen = specimen_get();
    struct patching patching = {rack_copy(specimen->rack), input_from(data, size),
                                2 + top_of(specimen->root)->pages};
    struct tree_top *tree = top_of(&root);
    uint8_t top[BLOCK_BYTES] = {0};
    struct envelope envelope;

    root = *specimen->root;
    root.clean = !(patching.input.choices & KEEP_THE_JOURNAL);
    store64(top, tree->pages);
    store64(top + 8, patch_unit(&patching, BRANCH, tree->branches[0]));
    patch(&patching, patching.units, top);
    tree->pages = load64(top) % (ROOT_MAX_PAGES + 1);
    for (unsigned i = 0; i < tree_branches_for(tree->pages); i++)
        tree->branches[i] = load64(top + 8 + 8 * i);

    must(root_encode(&root, &specimen->label, NULL, &envelope));
    specimen_plant_root(patching.rack, &envelope);
    buffer_release(envelope.buffer);
    specimen_exercise(patching.rack, patching.input);
    return 0;
}
