#include "tests/support/medium.h"

#include <stdatomic.h>
#include <stdlib.h>

#include "base/buffer.h"

#define SECTOR_BYTES 512

/* Never changed once it is shared. */
struct block {
    atomic_uint references;
    uint8_t bytes[BLOCK_BYTES];
};

static const uint8_t ZEROS[BLOCK_BYTES];

static struct block *block_new(const uint8_t *bytes)
{
    struct block *block = resize(NULL, 1, sizeof *block);

    atomic_init(&block->references, 1);
    memcpy(block->bytes, bytes, BLOCK_BYTES);
    return block;
}

static struct block *hold(struct block *block)
{
    if (block)
        block->references++;
    return block;
}

static void release(struct block *block)
{
    if (block && --block->references == 0)
        free(block);
}

static const uint8_t *bytes_of(const struct block *block)
{
    return block ? block->bytes : ZEROS;
}

/* Takes over the reference. */
static void put(struct medium *medium, uint32_t number, struct block *block)
{
    release(medium->current[number]);
    medium->current[number] = block;
}

void medium_init(struct medium *medium, uint64_t size)
{
    *medium = (struct medium){.blocks = size / BLOCK_BYTES};
    medium->current = zeroed(medium->blocks, sizeof(struct block *));
}

void medium_clear(struct medium *medium)
{
    medium_flush(medium, 0, UINT64_MAX);
    for (uint32_t i = 0; i < medium->blocks; i++)
        release(medium->current[i]);
    free(medium->current);
    free(medium->unflushed.items);
}

void medium_copy(struct medium *to, const struct medium *from)
{
    medium_init(to, (uint64_t)from->blocks * BLOCK_BYTES);
    for (uint32_t i = 0; i < from->blocks; i++)
        to->current[i] = hold(from->current[i]);
    for (size_t i = 0; i < from->unflushed.count; i++) {
        struct change change = from->unflushed.items[i];
        hold(change.before);
        hold(change.after);
        list_push(&to->unflushed, change);
    }
}

void medium_read(const struct medium *medium, uint64_t offset, uint64_t length, uint8_t *out)
{
    for (uint64_t done = 0; done < length; done += BLOCK_BYTES)
        memcpy(out + done, bytes_of(medium->current[(offset + done) / BLOCK_BYTES]), BLOCK_BYTES);
}

void medium_write(struct medium *medium, uint64_t offset, uint64_t length, const uint8_t *bytes)
{
    for (uint64_t done = 0; done < length; done += BLOCK_BYTES) {
        uint32_t number = (offset + done) / BLOCK_BYTES;
        bool blank = !bytes || memcmp(bytes + done, ZEROS, BLOCK_BYTES) == 0;
        struct block *block = blank ? NULL : block_new(bytes + done);

        list_push(&medium->unflushed,
                  (struct change){number, done == 0, medium->current[number], block});
        medium->current[number] = hold(block);
    }
}

void medium_flush(struct medium *medium, uint64_t start, uint64_t end)
{
    size_t kept = 0;

    for (size_t i = 0; i < medium->unflushed.count; i++) {
        struct change change = medium->unflushed.items[i];
        uint64_t offset = (uint64_t)change.number * BLOCK_BYTES;

        if (offset < start || offset >= end) {
            medium->unflushed.items[kept++] = change;
        } else {
            release(change.before);
            release(change.after);
        }
    }
    medium->unflushed.count = kept;
}

static struct block *tear(const struct block *before, const struct block *after, struct dice *dice)
{
    struct block *torn = block_new(bytes_of(before));

    for (size_t at = 0; at < BLOCK_BYTES; at += SECTOR_BYTES) {
        if (one_in(dice, 2))
            memcpy(torn->bytes + at, bytes_of(after) + at, SECTOR_BYTES);
        else if (one_in(dice, 8))
            memset(torn->bytes + at, (uint8_t)roll(dice), SECTOR_BYTES);
    }
    return torn;
}

enum fate {
    KEPT,
    DROPPED,
    TORN,
    FATES
};

void medium_lose_power(struct medium *medium, struct dice *dice)
{
    const struct change *changes = medium->unflushed.items;
    enum fate of_all = roll_below(dice, 2 * FATES), fate = of_all;

    for (size_t i = medium->unflushed.count; i-- > 0;)
        put(medium, changes[i].number, hold(changes[i].before));

    /* Half of the time one fate befalls everything, which chance alone would rarely bring about. */
    for (size_t i = 0; i < medium->unflushed.count; i++) {
        const struct change *change = &changes[i];
        if (of_all >= FATES && (change->first || i == 0))
            fate = roll_below(dice, FATES);

        enum fate of_block = fate == TORN ? roll_below(dice, FATES) : fate;
        if (of_block == KEPT)
            put(medium, change->number, hold(change->after));
        else if (of_block == TORN)
            put(medium, change->number, tear(medium->current[change->number], change->after, dice));
    }
    medium_flush(medium, 0, UINT64_MAX);
}
