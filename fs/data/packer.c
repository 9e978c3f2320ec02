#include "fs/data/packer.h"

#include "backend/stripe/space.h"
#include "fs/data/cargo.h"
#include "fs/data/compressing.h"

/* A commit waits for the packer, and this many take it about a second. With more it steps aside. */
#define MOST_NOTES 65536

/* Their directories are remembered. It is more than a stage holds, unless they are tiny. */
#define RECENT_FILES 16384

/* Runs this long are read at nearly full speed, so they are not worth another copy. */
#define GOOD_RUN_ON_DISKS (4 * MIB)
#define GOOD_RUN_ON_FLASH (64 * KIB)

/* Repointing an extent costs about as much as encoding and writing this many bytes. */
#define EXTENT_COST (16 * KIB)

/* The mover's output is noted as one file that has this number. */
#define MOVED 0

struct note {
    struct extent extent;
    uint64_t group;
};

struct stage {
    uint64_t stripe;
    ARRAY(struct note) notes;
    bool incomplete;
    bool spared;
};

struct packer {
    struct pool *pool;
    atomic_uint_least64_t packed_bytes;
    struct lock compressing; /* one stage at a time, so that their bytes stay in order */

    /* Under the catalog's lock. */
    ARRAY(struct stage) stages;
    uint64_t moved_bytes;
    struct recent_file {
        uint64_t inode, directory;
    } recent[RECENT_FILES];
};

void packer_note_file(struct packer *packer, uint64_t inode, uint64_t directory)
{
    packer->recent[inode % RECENT_FILES] = (struct recent_file){inode, directory};
}

/* The files of a directory tend to be read together. An inode does not say which it is in. */
static uint64_t group_of(const struct packer *packer, uint64_t inode)
{
    const struct recent_file *file = &packer->recent[inode % RECENT_FILES];
    return file->inode == inode ? file->directory : inode;
}

static struct stage *find_stage(struct packer *packer, uint64_t stripe)
{
    for (size_t i = 0; i < packer->stages.count; i++)
        if (packer->stages.items[i].stripe == stripe)
            return &packer->stages.items[i];
    return NULL;
}

static bool extend_last_note(struct stage *stage, const struct extent *extent)
{
    if (!stage->notes.count)
        return false;

    struct extent *last = &stage->notes.items[stage->notes.count - 1].extent;
    if (last->inode != extent->inode || extent_end(last) != extent->offset ||
        piece_end(&last->piece) != extent->piece.position)
        return false;
    last->piece.length += extent->piece.length;
    return true;
}

void packer_note_write(struct packer *packer, const struct extent *extent)
{
    struct stage *stage = find_stage(packer, extent->piece.stripe);
    if (!stage && array_push(&packer->stages, (struct stage){.stripe = extent->piece.stripe}) < 0)
        return;
    stage = stage ?: &packer->stages.items[packer->stages.count - 1];

    if (extend_last_note(stage, extent))
        return;

    struct note note = {*extent, group_of(packer, extent->inode)};
    if (stage->notes.count == MOST_NOTES || array_push(&stage->notes, note) < 0)
        stage->incomplete = true;
}

void packer_note_move(struct packer *packer, struct piece piece)
{
    catalog_lock(pool_catalog(packer->pool));
    packer_note_write(packer, &(struct extent){MOVED, packer->moved_bytes, piece});
    packer->moved_bytes += piece.length;
    catalog_unlock(pool_catalog(packer->pool));
}

void packer_spare(struct packer *packer, uint64_t stripe)
{
    catalog_lock(pool_catalog(packer->pool));
    struct stage *stage = find_stage(packer, stripe);
    if (stage)
        stage->spared = true;
    catalog_unlock(pool_catalog(packer->pool));
}

static int by_file(const void *left, const void *right)
{
    const struct note *a = left, *b = right;

    return ORDER(a->group, b->group)
               ?: ORDER(a->extent.inode, b->extent.inode)
                      ?: ORDER(a->extent.offset, b->extent.offset)
                             ?: ORDER(a->extent.piece.position, b->extent.piece.position);
}

/*
 * Whether a writer went on from one to the other: further in the file, or to the directory's next
 * file. Neighbours that came in the wrong order are chance, and likely to be overwritten again.
 */
static bool follows(const struct note *before, const struct note *note)
{
    const struct extent *a = &before->extent, *b = &note->extent;

    if (a->piece.position > b->piece.position)
        return false;
    return a->inode == b->inode ? extent_end(a) == b->offset
                                : before->group == note->group && b->offset == 0;
}

/*
 * Sorting is worth it if runs are short, and get three times as long. Unpacking a tree stays under
 * two: it comes back to a directory once for each directory below.
 */
static bool is_shredded(struct stage *stage, uint32_t length, uint64_t good_run)
{
    struct note *notes = stage->notes.items;
    uint64_t runs = 1, sorted_runs = 1;

    qsort(notes, stage->notes.count, sizeof *notes, by_file);
    for (size_t i = 1; i < stage->notes.count; i++) {
        const struct piece *a = &notes[i - 1].extent.piece, *b = &notes[i].extent.piece;
        bool joins = follows(&notes[i - 1], &notes[i]);
        sorted_runs += !joins;
        runs += !joins || !piece_is_behind(a, b);
    }
    return length / runs < good_run && runs >= 3 * sorted_runs;
}

/* Whether leaving out the dead bytes saves more than moving the live ones costs. */
static bool is_mostly_dead(const struct stage *stage, const struct closed *closed, uint64_t live)
{
    uint64_t dead = excess(closed->length, live);
    uint64_t extents = stage->notes.count * live / closed->length;

    return dead >= closed->stripe->codec->capacity / 4 && dead >= live + extents * EXTENT_COST;
}

static bool is_worth_packing(struct packer *packer, struct stage *stage,
                             const struct closed *closed)
{
    struct stripes *stripes = pool_stripes(packer->pool);
    if (!stage->notes.count || stage->incomplete || stage->spared)
        return false;

    /* The twin needs slots of its own for a moment, and must not make a write wait for them. */
    struct space space = space_for(stripes, closed->stripe->codec);
    int64_t live = stripes_live_bytes(stripes, closed->stripe->id);
    if (space.free_stripes <= space.floor + 1 || live <= 0)
        return false;

    bool rotating = roster_is_rotating(pool_roster(packer->pool));
    return is_mostly_dead(stage, closed, live) ||
           is_shredded(stage, closed->length, rotating ? GOOD_RUN_ON_DISKS : GOOD_RUN_ON_FLASH);
}

/* Holes and copies can have made more extents than there were notes. */
static int pick(struct packer *packer, uint64_t stripe, struct cargo *cargo)
{
    struct catalog *catalog = pool_catalog(packer->pool);
    const size_t most = 2 * (size_t)MOST_NOTES;
    extent_list extents = {0};

    int result = cargo_pick_stripe(packer->pool, stripe, &(uint32_t){0}, most, &extents);
    int64_t sharers = CATALOG_LOCKED(catalog, extents_count_sharers(catalog, stripe));
    if (result == 0 && (extents.count == 0 || sharers < 0 || extents.count + sharers >= most))
        result = -ECANCELED;

    catalog_lock(catalog);
    for (size_t i = 0; result == 0 && i < extents.count; i++)
        result = cargo_add(cargo, extents.items[i], group_of(packer, extents.items[i].inode));
    catalog_unlock(catalog);
    free(extents.items);
    return result;
}

static int move_to_twin(struct cargo *cargo, const struct closed *closed)
{
    struct stripe *twin;

    cargo_arrange(cargo);
    if (cargo->bytes > closed->length)
        return -EUCLEAN;
    int result = writer_open_twin(closed, cargo->bytes, &twin);
    if (result < 0)
        return result;
    if (cargo_gather(cargo, twin->memory->data) != 0)
        return -EIO;

    for (struct load load; (load = cargo_next_load(cargo, cargo->bytes)).length;) {
        result = cargo_repoint(cargo, (struct piece){twin->id, load.at, load.length});
        if (result < 0)
            return result;
    }
    while (result == 0 && cargo->unfinished.count)
        result = cargo_finish_step(cargo);
    return result;
}

static struct stage take_stage(struct packer *packer, uint64_t stripe)
{
    struct stage taken = {0};

    catalog_lock(pool_catalog(packer->pool));
    struct stage *stage = find_stage(packer, stripe);
    if (stage) {
        taken = *stage;
        *stage = packer->stages.items[--packer->stages.count];
    }
    catalog_unlock(pool_catalog(packer->pool));
    return taken;
}

/* False if the stage is not to be compressed. */
static bool compress(struct packer *packer, const struct closed *closed)
{
    struct cargo cargo = {.pool = packer->pool};
    if (!stage_would_shrink(closed))
        return false;

    lock_take(&packer->compressing);
    if (pick(packer, closed->stripe->id, &cargo) == 0 && stage_compress(closed, &cargo) == 0)
        packer->packed_bytes += cargo.bytes;
    lock_release(&packer->compressing);
    cargo_free(&cargo);
    return true;
}

/* A failure loses nothing: the writer seals whichever stripes have live bytes. */
static void pack(void *context, const struct closed *closed)
{
    struct packer *packer = context;
    struct cargo cargo = {.pool = packer->pool};

    struct stage stage = take_stage(packer, closed->stripe->id);
    bool compressed = !stage.spared && compress(packer, closed);
    bool worthwhile = !compressed && is_worth_packing(packer, &stage, closed);
    free(stage.notes.items);

    if (worthwhile && pick(packer, closed->stripe->id, &cargo) == 0 &&
        move_to_twin(&cargo, closed) == 0)
        packer->packed_bytes += cargo.bytes;
    cargo_free(&cargo);
}

struct packer *packer_new(struct pool *pool)
{
    struct packer *packer = calloc(1, sizeof *packer);
    if (packer) {
        packer->pool = pool;
        lock_init(&packer->compressing, LOCK_COMPRESSING);
        writer_set_packing(pool_writer(pool), pack, packer);
    }
    return packer;
}

void packer_free(struct packer *packer)
{
    if (!packer)
        return;
    for (size_t i = 0; i < packer->stages.count; i++)
        free(packer->stages.items[i].notes.items);
    free(packer->stages.items);
    free(packer);
}

uint64_t packer_packed_bytes(const struct packer *packer)
{
    return packer->packed_bytes;
}
