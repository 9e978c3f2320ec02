/*
 * Checking what an image has computed (invariant 4). Every block that goes into a plan has passed
 * its checksum, yet parity that was miscomputed when it was written passes too. So each result is
 * held against the cheapest of these that can be had:
 *
 *   1. its column's table;
 *   2. the table's hash in the catalog, if the image has all of the column;
 *   3. the stripe's sums;
 *   4. that hash again, by computing all of the column.
 *
 * A block that fails is computed again without some of the parity, until none is left to try. In an
 * encrypted pool the tags stand in for the last two, and any column may be the one to do without.
 */
#include "backend/stripe/decrypt.h"
#include "backend/stripe/recover.h"
#include "backend/stripe/sums.h"
#include "base/wire.h"

/* Enough for every choice among six parity columns. */
#define MOST_RETRIES 63

static bool is_unchecked(const struct pane *pane, uint32_t block)
{
    return pane->states && pane->states[block] & BLOCK_UNCHECKED;
}

static bool any_unchecked(const struct image *image, unsigned column)
{
    for (uint32_t block = 0; image->panes[column].states && block < image->blocks; block++)
        if (is_unchecked(&image->panes[column], block))
            return true;
    return false;
}

static const uint8_t *block_bytes(const struct image *image, unsigned column, uint32_t block)
{
    return image->panes[column].bytes->data + (size_t)block * BLOCK_BYTES;
}

static bool has_checksum(const struct image *image, unsigned column, uint32_t block, uint64_t sum)
{
    return sum == column_checksum(image->stripe, column, image_column_block(image, block),
                                  block_bytes(image, column, block));
}

static void judge(struct image *image, unsigned column, uint32_t block, bool right)
{
    image->panes[column].states[block] &= ~BLOCK_UNCHECKED;
    if (right)
        return;
    image->panes[column].states[block] &= ~(BLOCK_GOOD | BLOCK_COMPUTED);
    image->troubled = image->miscomputed = true;
}

static void judge_the_rest(struct image *image, unsigned column, bool right)
{
    for (uint32_t block = 0; block < image->blocks; block++)
        if (is_unchecked(&image->panes[column], block))
            judge(image, column, block, right);
}

/* A table that has failed its hash can still vouch for a block, but proves nothing against one. */
static void check_by_table(struct image *image, unsigned column, const struct buffer *table,
                           bool sound)
{
    for (uint32_t block = 0; table && block < image->blocks; block++) {
        if (!is_unchecked(&image->panes[column], block))
            continue;
        uint64_t sum = load64(table->data + 8 * (size_t)image_column_block(image, block));
        bool right = has_checksum(image, column, block, sum);
        if (right || sound)
            judge(image, column, block, right);
    }
}

static int check_by_hash(struct image *image, unsigned column)
{
    struct column *recorded = &image->stripe->columns[column];
    uint64_t hash;
    struct buffer *table =
        column_make_table(image->stripe, column, image->panes[column].bytes->data, &hash);
    if (!table)
        return -ENOMEM;

    if (hash == recorded->hash) {
        buffer_keep(&recorded->table, table);
        judge_the_rest(image, column, true);
    } else {
        image->panes[column].disproved = true;
    }
    buffer_release(table);
    return 0;
}

/* An image for a side errand goes around the same nodes, and is paid for by the first. */
static void imitate(struct image *errand, const struct image *image)
{
    errand->patient = image->patient;
    errand->may_be_assisted = false;
    errand->preference = image->preference;
    for (unsigned i = 0; i < image->codec->shape->columns; i++) {
        errand->panes[i].avoided |= image->panes[i].avoided;
        errand->panes[i].gone |= image->panes[i].gone;
    }
}

static void end_errand(struct image *errand, struct image *image)
{
    if (!errand)
        return;
    image->costs.read += errand->costs.read;
    image->troubled |= errand->troubled;
    image->miscomputed |= errand->miscomputed;
    image_free(errand);
}

static int copy_block(struct image *image, uint32_t position, uint8_t *out)
{
    struct image *errand = NULL;
    if (image_covers(image, position) && image_copy(image, position, BLOCK_BYTES, out) == 0)
        return 0;

    int result = image_of_ranges(
        image->stripe, &(struct stripe_range){position, position + BLOCK_BYTES}, 1, &errand);
    if (result < 0)
        return result;
    imitate(errand, image);
    errand->distrusted = image->distrusted;
    if ((result = recover_wanted(errand)) == 0)
        result = image_copy(errand, position, BLOCK_BYTES, out);
    end_errand(errand, image);
    return result;
}

/* Leaves that block of the sums with the stripe, if it has one and it can be had. */
static int load_sums(struct image *image, uint32_t number)
{
    struct stripe *stripe = image->stripe;
    if (stripe->sums[number])
        return 0;

    struct buffer *block = buffer_new(BLOCK_BYTES);
    uint32_t position = sums_start(stripe->stored) + number * BLOCK_BYTES;
    int result = block ? copy_block(image, position, block->data) : -ENOMEM;
    if (result == 0 && sums_are_valid(stripe, number, block->data))
        buffer_keep(&stripe->sums[number], block);
    buffer_release(block);
    return result == -ENOMEM ? result : 0;
}

/* `*loaded` is the block of sums that was last asked for, so that one that fails is tried once. */
static int check_data_block(struct image *image, unsigned column, uint32_t block, uint32_t position,
                            uint32_t *loaded)
{
    const struct stripe *stripe = image->stripe;
    const uint8_t *bytes = block_bytes(image, column, block);
    uint32_t start = sums_start(stripe->stored), number = position / BLOCK_BYTES;

    if (position >= sums_end(stripe->codec, stripe->stored)) {
        judge(image, column, block, all_zeros(bytes, BLOCK_BYTES));
        return 0;
    }
    if (position >= start) {
        if (sums_are_valid(stripe, (position - start) / BLOCK_BYTES, bytes))
            judge(image, column, block, true);
        return 0;
    }

    int result = *loaded == number / SUMS_PER_BLOCK ? 0 : load_sums(image, number / SUMS_PER_BLOCK);
    const struct buffer *sums = stripe->sums[ *loaded = number / SUMS_PER_BLOCK];
    if (sums)
        judge(image, column, block,
              has_checksum(image, column, block, sums_entry(sums->data, number)));
    return result;
}

static int check_by_sums(struct image *image, unsigned column)
{
    const struct codec *codec = image->codec;
    uint32_t per_row = image->width / BLOCK_BYTES, loaded = UINT32_MAX;
    int result = 0;
    if (!sums_fit(image->stripe))
        return 0;

    for (unsigned i = 0; i < codec->shape->data; i++) {
        unsigned symbol = code_data_symbol(codec->code, i);
        uint32_t first = symbol % codec->shape->alpha * per_row;
        uint32_t position = i * image->symbol_bytes + image->offset;
        if (symbol / codec->shape->alpha != column)
            continue;
        for (uint32_t k = 0; result == 0 && k < per_row; k++)
            if (is_unchecked(&image->panes[column], first + k))
                result =
                    check_data_block(image, column, first + k, position + k * BLOCK_BYTES, &loaded);
    }
    return result;
}

/* If it works, the stripe has the column's table afterwards, and later reads need only that. */
static int compute_whole_column(struct image *image, unsigned column)
{
    struct image *errand = NULL;
    int result = image_of_columns(image->stripe, &errand);
    if (result < 0)
        return result;

    imitate(errand, image);
    if (!image->borrowed)
        image_borrow(errand, image->quota, (size_t)image->codec->shape->columns * errand->blocks);
    if ((result = image_want_column(errand, column)) == 0)
        result = image_obtain(errand);
    image->panes[column].disproved = errand->miscomputed;
    end_errand(errand, image);
    return result == -ENOMEM ? result : 0;
}

static bool wants_column(const struct image *image, unsigned column)
{
    for (uint32_t block = 0; block < image->blocks; block++)
        if (!(image->panes[column].states[block] & BLOCK_WANTED))
            return false;
    return image->width == image->symbol_bytes;
}

static int check_column(struct image *image, unsigned column)
{
    const struct column *recorded = &image->stripe->columns[column];
    const struct pane *pane = &image->panes[column];
    int result = 0;

    check_by_table(image, column, recorded->table, true);
    if (any_unchecked(image, column) && image->width == image->symbol_bytes &&
        image_has_column(image, column))
        result = check_by_hash(image, column);
    check_by_table(image, column, pane->table, false);
    if (result == 0 && any_unchecked(image, column))
        result = check_by_sums(image, column);
    if (result == 0 && any_unchecked(image, column) && !pane->disproved && !image->codec->keys &&
        !wants_column(image, column)) {
        result = compute_whole_column(image, column);
        check_by_table(image, column, recorded->table, true);
    }

    /* What is left lies in a stripe so damaged that no checksum of it survives (invariant 5). */
    bool from_verified = !image->assisted || image->codec->keys;
    if (result == 0)
        judge_the_rest(image, column, !pane->disproved && from_verified);
    return result;
}

static void drop_unchecked(struct image *image)
{
    for (unsigned column = 0; column < image->codec->shape->columns; column++)
        for (uint32_t block = 0; block < image->blocks; block++)
            if (is_unchecked(&image->panes[column], block))
                image->panes[column].states[block] &=
                    ~(BLOCK_GOOD | BLOCK_COMPUTED | BLOCK_UNCHECKED);
}

static bool lacks_any(const struct image *image)
{
    for (unsigned column = 0; column < image->codec->shape->columns; column++) {
        const uint8_t *states = image->panes[column].states;
        for (uint32_t block = 0; states && block < image->blocks; block++)
            if ((states[block] & (BLOCK_WANTED | BLOCK_GOOD)) == BLOCK_WANTED)
                return true;
    }
    return false;
}

/* Every round but the last finds another block to be bad. */
static int recover_authentic(struct image *image)
{
    for (;;) {
        int result = recover_wanted(image);
        if (result == -ENOMEM || !image->codec->keys || !image->checks_tags)
            return result;

        int rejected = reject_forgeries(image);
        if (rejected <= 0)
            return rejected ?: result;
        drop_unchecked(image);
    }
}

static int recover_and_check(struct image *image)
{
    int result = recover_authentic(image);
    if (!image->costs.computed)
        return result;

    for (unsigned column = 0; result != -ENOMEM && column < image->codec->shape->columns; column++)
        if (any_unchecked(image, column) && check_column(image, column) < 0)
            result = -ENOMEM;
    if (result == -ENOMEM)
        drop_unchecked(image);
    return result == 0 && lacks_any(image) ? -EIO : result;
}

/* The columns that may be wrong and yet pass their checksums: parity, or any that can be forged. */
static uint64_t suspect_columns(const struct codec *codec)
{
    unsigned data_rows[CODE_MAX_COLUMNS] = {0};
    uint64_t columns = 0;

    for (unsigned i = 0; i < codec->shape->data; i++)
        data_rows[code_data_symbol(codec->code, i) / codec->shape->alpha]++;
    for (unsigned i = 0; i < codec->shape->columns; i++)
        columns |= (uint64_t)(codec->keys || data_rows[i] < codec->shape->alpha) << i;
    return columns;
}

struct retry {
    uint64_t gone;
    unsigned left;
};

/* Tries each way to distrust `count` more of the `suspects`. -EIO if none gives all that is wanted.
 */
static int retry_without(struct image *image, uint64_t distrusted, uint64_t suspects,
                         unsigned count, struct retry *retry)
{
    int result = -EIO;

    if (count == 0) {
        retry->left--;
        image->distrusted = distrusted;
        return code_survives(image->codec->code, distrusted | retry->gone)
                   ? recover_and_check(image)
                   : -EIO;
    }
    for (; result == -EIO && suspects && retry->left; suspects &= suspects - 1)
        result = retry_without(image, distrusted | (suspects & -suspects),
                               suspects & (suspects - 1), count - 1, retry);
    return result;
}

/* A wrong result may be a host's doing, so it proves nothing about the parity. */
static int recover_unassisted(struct image *image)
{
    image->may_be_assisted = image->assisted = image->miscomputed = false;
    for (unsigned i = 0; i < image->codec->shape->columns; i++)
        image->panes[i].disproved = false;
    return recover_and_check(image);
}

int image_obtain(struct image *image)
{
    struct retry retry = {.left = MOST_RETRIES};
    int result = recover_and_check(image);
    if (result == -EIO && image->assisted)
        result = recover_unassisted(image);
    if (result != -EIO || !image->miscomputed)
        return result;

    image->may_be_assisted = false;
    for (unsigned i = 0; i < image->codec->shape->columns; i++)
        retry.gone |= (uint64_t)image->panes[i].gone << i;
    uint64_t suspects = suspect_columns(image->codec) & ~retry.gone;
    for (unsigned count = 1; result == -EIO && count <= image->codec->shape->tolerates; count++)
        result = retry_without(image, 0, suspects, count, &retry);
    return result;
}
