/* The headers and root envelopes at both ends of a node. */
#include "tests/fuzz/specimen.h"

#define PATCHED_BYTES 160 /* of each block: its fields, and the start of a root's body */
#define PARTS 6

enum {
    KEEP_BAD_CHECKSUMS = 4,
    BOTH_ENDS_ALIKE = 8,
    EVERY_DISK = 16,
    OPEN_THE_POOL = 32
};

static void patch_part(struct rack *rack, unsigned bay, unsigned part, struct input input)
{
    const struct specimen *specimen = specimen_get();
    unsigned end = part / 3, kind = part % 3;
    uint64_t offset = kind ? envelope_write(&specimen->envelope, SMALL_DISK, end, kind - 1).offset
                           : end * (SMALL_DISK - LABEL_BYTES);
    uint8_t block[BLOCK_BYTES];

    disk_read(rack, bay, offset, BLOCK_BYTES, block);
    input_patch(input, PARTS * PATCHED_BYTES,
                (input.choices & BOTH_ENDS_ALIKE ? kind : part) * PATCHED_BYTES, block,
                PATCHED_BYTES);
    if (!(input.choices & KEEP_BAD_CHECKSUMS))
        store64(block + 8, checksum(block + 16, BLOCK_BYTES - 16,
                                    kind ? label_pool_seed(&specimen->label) : 0));
    disk_write(rack, bay, offset, BLOCK_BYTES, block);
}

static void read_labels(struct rack *rack)
{
    struct lineage lineage;
    struct labels labels;
    struct store *store;
    struct error error;

    must(rack_open(rack_path(rack, 0), STORE_READ, &store, NULL));
    if (labels_read(store, NEVER, &labels, &error) == 0) {
        const struct label *label = &labels.label;
        uint64_t slots = slots_in(label->size, label->column_bytes);

        expect(2 * LABEL_BYTES + slots * slot_bytes_for(label->column_bytes) <= label->size,
               "a label describes slots beyond its node");
        expect(label_suits_store(label->size, store->size), "a node lies far beyond its store");
        expect(strlen(label->name) < POOL_MAX_NAME, "a pool's name has no end");
        if (labels.newest.buffer)
            root_decode_lineage(&labels.newest, &lineage);
        buffer_release(labels.newest.buffer);
    }
    store_release(store);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct input input = input_from(data, size);
    struct rack *rack = rack_copy(specimen_get()->rack);

    for (unsigned bay = 0; bay < (input.choices & EVERY_DISK ? SPECIMEN_DISKS : 1); bay++)
        for (unsigned part = 0; part < PARTS; part++)
            patch_part(rack, bay, part, input);
    read_labels(rack);
    if (input.choices & OPEN_THE_POOL)
        specimen_exercise(rack, input);
    else
        rack_free(rack);
    return 0;
}
