/* The journal: its blocks' headers, and the counters, pages and tails of its records. */
#include "tests/fuzz/specimen.h"

#define HEAD_BYTES 128 /* of a block, where most of the lengths and counts are */

enum {
    HEADS_ONLY = 4,
    ONE_COPY_ONLY = 8
};

static uint64_t block_sum(uint32_t number, const uint8_t *block)
{
    const struct specimen *specimen = specimen_get();
    uint64_t seed = label_pool_seed(&specimen->label);

    return checksum(block + 8, BLOCK_BYTES - 8,
                    checksum_seed(seed, specimen->root->journal_id, number));
}

static void read_block(uint32_t number, uint8_t *block)
{
    struct mirror mirror = mirror_list_get(&specimen_get()->root->journal, 0);

    disk_read(specimen_get()->rack, mirror.places[0].node, specimen_offset(&mirror, 0, number),
              BLOCK_BYTES, block);
}

static uint32_t count_used_blocks(void)
{
    uint8_t block[BLOCK_BYTES];

    for (uint32_t number = 0;; number++) {
        read_block(number, block);
        if (load64(block) != block_sum(number, block))
            return number;
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct mirror mirror = mirror_list_get(&specimen_get()->root->journal, 0);
    struct input input = input_from(data, size);
    struct rack *rack = rack_copy(specimen_get()->rack);
    size_t span = input.choices & HEADS_ONLY ? HEAD_BYTES : BLOCK_BYTES;
    uint32_t used = count_used_blocks();

    expect(used > 0, "the specimen's journal is empty");
    for (uint32_t number = 0; number <= used; number++) {
        uint8_t block[BLOCK_BYTES], before[BLOCK_BYTES];

        read_block(number, block);
        memcpy(before, block, BLOCK_BYTES);
        input_patch(input, (used + 1) * span, number * span, block, span);
        if (memcmp(before, block, BLOCK_BYTES) == 0)
            continue;
        store64(block, block_sum(number, block));
        for (unsigned copy = 0; copy < (input.choices & ONE_COPY_ONLY ? 1 : mirror.count); copy++)
            disk_write(rack, mirror.places[copy].node, specimen_offset(&mirror, copy, number),
                       BLOCK_BYTES, block);
    }
    specimen_exercise(rack, input);
    return 0;
}
