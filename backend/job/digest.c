#include "backend/job/digest.h"

#include <errno.h>
#include <stdlib.h>

#include "backend/job/errand.h"
#include "backend/node/checksum.h"
#include "base/clock.h"
#include "base/wire.h"

/* Short, since a read of the same disk follows, and the two must not add up to two deadlines. */
#define PATIENCE (2 * SECOND)

static int ask(struct errand *errand, struct store *store, struct job_column column, uint64_t *sums)
{
    struct host_job job = {.alpha = 1,
                           .symbol_bytes = BLOCK_BYTES,
                           .width = BLOCK_BYTES,
                           .parts = 1,
                           .column_count = 1,
                           .columns = &column};

    column.use = COLUMN_SUMS;
    column.disk = store->served.disk;
    int result = errand_add(errand, store, &job);
    if (result < 0)
        return result;
    errand_start(errand);
    if (errand_wait(errand, &store->dismissed) < 0 || errand_answer(errand, 0)->bad_columns)
        return -EIO;

    for (size_t i = 0; i < column.blocks; i++)
        sums[i] = load64(errand_yield(errand, 0, 0) + 8 * i);
    return 0;
}

static int digest(struct store *store, struct job_column column, uint64_t *sums)
{
    struct errand *errand = errand_new(PATIENCE);
    int result = errand ? ask(errand, store, column, sums) : -ENOMEM;
    errand_free(errand);
    return result;
}

int digest_blocks(struct store *store, uint64_t offset, uint32_t blocks, const uint64_t *seeds,
                  uint64_t *sums)
{
    return digest(store, (struct job_column){.offset = offset, .blocks = blocks, .seeds = seeds},
                  sums);
}

bool *digest_find_blank(struct store *store, struct byte_range range)
{
    static const uint8_t ZEROS[BLOCK_BYTES];
    struct job_column column = {
        .offset = range.offset, .blocks = range.length / BLOCK_BYTES, .seed = random_id()};
    if (!store->served.host || column.blocks == 0)
        return NULL;

    uint64_t *sums = calloc(column.blocks, sizeof *sums);
    uint64_t of_zeros = checksum(ZEROS, sizeof ZEROS, column.seed);
    bool *blank = sums && digest(store, column, sums) == 0 ? malloc(column.blocks) : NULL;
    for (size_t i = 0; blank && i < column.blocks; i++)
        blank[i] = sums[i] == of_zeros;
    free(sums);
    return blank;
}

bool digest_is_blank(struct store *store, struct byte_range range)
{
    bool *blank = digest_find_blank(store, range);
    bool all = blank && !memchr(blank, false, range.length / BLOCK_BYTES);

    free(blank);
    return all;
}
