#include "fs/data/mover.h"

#include "fs/data/cargo.h"

#define LOAD_BYTES MIB /* in one append, which holds up commits */

/* Transactions within an append, for the owners of bytes that are to be compressed. */
#define EAGER_STEPS 64

struct mover {
    struct cargo cargo;
    struct packer *packer;
    const struct destination *destination;
};

/* A stage that closes while some owners are still to come cannot be compressed. */
static int repoint(struct mover *mover, struct piece piece)
{
    unsigned steps = mover->destination->level ? EAGER_STEPS : 0;
    int result = cargo_repoint(&mover->cargo, piece);

    for (; result == 0 && steps && mover->cargo.unfinished.count; steps--)
        result = cargo_finish_step(&mover->cargo);
    return result;
}

static int deliver(struct mover *mover, const uint8_t *copy, struct load load)
{
    const struct destination *destination = mover->destination;
    struct pool *pool = mover->cargo.pool;
    struct append append;

    int result = pool_admit(pool, INTENT_SHRINK);
    if (result < 0)
        return result;
    unsigned flags = (load.aligned ? APPEND_ALIGNED : 0) | destination->level * APPEND_LEVEL;
    result = destination->append(destination->context, destination->codec, copy + load.at,
                                 load.length, flags, &append);
    if (result < 0)
        return result;

    for (unsigned i = 0; result == 0 && i < append.count; i++) {
        packer_note_move(mover->packer, append.pieces[i]);
        result = repoint(mover, append.pieces[i]);
        if (mover->cargo.unfinished.count)
            packer_spare(mover->packer, append.pieces[i].stripe);
    }
    writer_finish(pool_writer(pool), &append);

    while (result == 0 && mover->cargo.unfinished.count)
        result = pool_admit(pool, INTENT_SHRINK) ?: cargo_finish_step(&mover->cargo);
    return result;
}

static int deliver_all(struct mover *mover, const uint8_t *copy)
{
    uint32_t most = MIN(LOAD_BYTES, round_down(mover->destination->codec->capacity, BLOCK_BYTES));

    for (struct load load; (load = cargo_next_load(&mover->cargo, most)).length;) {
        int result = deliver(mover, copy, load);
        if (result < 0)
            return result;
    }
    return 0;
}

static int64_t ship(struct mover *mover)
{
    cargo_arrange(&mover->cargo);
    struct buffer *copy = buffer_new(mover->cargo.bytes);
    if (!copy)
        return -ENOMEM;

    int64_t unreadable = cargo_gather(&mover->cargo, copy->data);
    int result = unreadable < 0 ? 0 : deliver_all(mover, copy->data);
    buffer_release(copy);
    return result < 0 ? result : unreadable;
}

/* Fills the cargo from the extent `*next` on, of which `*done` bytes have been taken already. */
static int fill(struct cargo *cargo, const extent_list *extents, size_t *next, uint32_t *done)
{
    while (*next < extents->count && cargo->bytes < MOVE_BYTES) {
        const struct extent *extent = &extents->items[*next];
        uint64_t start = extent->offset + *done;
        struct extent part = extent_within_file(*extent, start, start + MOVE_BYTES - cargo->bytes);
        if (cargo_add(cargo, part, part.inode) < 0)
            return -ENOMEM;

        *done = (*done + part.piece.length) % extent->piece.length;
        *next += *done == 0;
    }
    return 0;
}

int64_t mover_move(struct pool *pool, struct packer *packer, const extent_list *extents,
                   const struct destination *destination)
{
    struct mover mover = {{.pool = pool}, packer, destination};
    int64_t unreadable = 0;
    uint32_t done = 0;

    for (size_t next = 0; next < extents->count;) {
        int64_t result = fill(&mover.cargo, extents, &next, &done);
        if (result == 0)
            result = ship(&mover);
        cargo_free(&mover.cargo);
        if (result < 0)
            return result;
        unreadable += result;
    }
    return unreadable;
}
