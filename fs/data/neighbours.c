/*
 * Two rules decide, and each bounds its own waste.
 *
 *   1. Stripes are divided into *cells*. A cell is fetched once the files that were read from it
 * one by one have cost as much as that does. Only as many cells are remembered as would fit into
 *      memory, so one-off reads in a large pool never get there.
 *   2. Bytes that were worth fetching earn *credit*, which pays for the cells that follow. It dries
 *      up unless a third of what it fetches is read.
 */
#include "fs/data/neighbours.h"

#include "fs/data/gather.h"

#define CELL_BYTES MIB /* takes a hard disk as long as a seek */
#define CELLS (CHUNKS_BYTES / CELL_BYTES)
#define MISSES_ON_DISKS 3
#define MISSES_ON_FLASH 8

#define EARNINGS 3

/* Credit is spent when less than this lies ready, and no more than this is saved up. */
#define LEAD (24 * MIB)

/* The ids of stripes that were filled one after another need not be consecutive. */
#define MOST_IDS_SKIPPED 4

struct cell {
    uint64_t stripe;
    uint32_t number;
    unsigned misses;
    bool entered;
    uint64_t last_use;
};

struct neighbours {
    struct gathering gathering;

    struct lock lock; /* for all that follows */
    struct cell cells[CELLS];
    uint64_t visits;
    int64_t credit;
    struct piece last_end; /* the last read that came to the end of its file */
};

struct neighbours *neighbours_new(struct stripes *stripes, struct chunks *chunks)
{
    struct neighbours *neighbours = calloc(1, sizeof *neighbours);
    if (!neighbours)
        return NULL;

    neighbours->gathering = (struct gathering){stripes, chunks, .claim.kept = true};
    lock_init(&neighbours->lock, LOCK_NEIGHBOURS);
    return neighbours;
}

void neighbours_free(struct neighbours *neighbours)
{
    free(neighbours);
}

static struct cell *find_cell(struct neighbours *neighbours, struct piece piece)
{
    struct cell wanted = {.stripe = piece.stripe, .number = piece.position / CELL_BYTES};
    struct cell *oldest = neighbours->cells;

    for (struct cell *cell = neighbours->cells; cell < neighbours->cells + CELLS; cell++) {
        if (cell->stripe == wanted.stripe && cell->number == wanted.number)
            return cell;
        if (cell->last_use < oldest->last_use)
            oldest = cell;
    }
    *oldest = wanted;
    return oldest;
}

/* Returns how many bytes that is. Part of a degraded stripe may cost as much as all of it. */
static uint32_t fetch(struct neighbours *neighbours, const struct stripe *stripe, uint32_t start,
                      uint32_t length)
{
    struct extent extent = {.piece = {stripe->id, start, MIN(length, stripe->length - start)}};

    if (gather_wants_whole(stripe))
        extent.piece = (struct piece){stripe->id, 0, stripe->length};
    gather(&neighbours->gathering, &extent, 1, extent.piece.length);
    return extent.piece.length;
}

/* NULL if there is none nearby that is sealed. */
static struct stripe *next_stripe(struct stripes *stripes, uint64_t id)
{
    for (uint64_t next = id + 1; next <= id + 1 + MOST_IDS_SKIPPED; next++) {
        struct stripe *stripe = NULL;
        if (stripes_fetch(stripes, next, &stripe) < 0)
            continue;
        if (!stripe->memory)
            return stripe;
        stripe_release(stripe);
    }
    return NULL;
}

/* Spends credit on what is absent from this cell on, and returns what is left of it. */
static int64_t fetch_onwards(struct neighbours *neighbours, struct stripe *first, uint32_t start,
                             int64_t credit)
{
    struct stripe *stripe = stripe_hold(first);

    for (uint64_t ready = 0; stripe && ready < LEAD && credit >= (int64_t)CELL_BYTES;) {
        if (start >= stripe->length) {
            uint64_t id = stripe->id;
            stripe_release(stripe);
            stripe = next_stripe(neighbours->gathering.stripes, id);
            start = 0;
            ready += CELL_BYTES; /* lest a row of empty stripes be walked to its end */
            continue;
        }
        struct piece piece = {stripe->id, start,
                              MIN(stripe->length - start, round_down(credit, CELL_BYTES))};
        if (chunks_find(neighbours->gathering.chunks, &piece) & CHUNK_ABSENT)
            credit -= fetch(neighbours, stripe, start, piece.length);
        else
            ready += piece.length;
        start += piece.length;
    }
    stripe_release(stripe);
    return credit;
}

/* A file that starts where the last one ended would have been worth fetching with it. */
static void earn(struct neighbours *neighbours, const struct access *access, struct piece piece)
{
    const struct piece *last = &neighbours->last_end;
    bool follows = access->offset == 0 && piece.stripe == last->stripe &&
                   piece.position - (last->position + last->length) < BLOCK_BYTES;
    uint64_t useful = 0;

    if (access->presence & CHUNK_KEPT)
        useful = access->end - access->offset;
    else if (follows)
        useful = access->inode->size;
    neighbours->credit = MIN(neighbours->credit + (int64_t)(EARNINGS * useful), (int64_t)LEAD);
    if (access->end == access->inode->size)
        neighbours->last_end = piece;
}

static void spend(struct neighbours *neighbours, struct stripe *stripe, uint32_t start,
                  int64_t credit)
{
    struct piece cell = {stripe->id, start, CELL_BYTES};

    /* The reader's own cell is a chunk by itself, so that it does not wait for a long one. */
    if (chunks_find(neighbours->gathering.chunks, &cell) & CHUNK_ABSENT)
        credit -= fetch(neighbours, stripe, start, CELL_BYTES);
    credit = fetch_onwards(neighbours, stripe, start, credit);

    lock_take(&neighbours->lock);
    neighbours->credit += credit;
    lock_release(&neighbours->lock);
}

void neighbours_visit(struct neighbours *neighbours, const struct access *access,
                      struct stripe *stripe, struct piece piece)
{
    uint32_t start = round_down(piece.position, CELL_BYTES);
    bool missed = access->offset == 0 && access->presence & CHUNK_ABSENT;
    unsigned enough = missed && stripe_is_on_disks(stripe) ? MISSES_ON_DISKS : MISSES_ON_FLASH;
    int64_t credit = 0;

    /* Reads here and there in the middle of files say nothing of their neighbours. */
    if (access->offset && access->end < access->inode->size && !(access->presence & CHUNK_KEPT))
        return;
    if (start >= stripe->length)
        return;

    lock_take(&neighbours->lock);
    struct cell *cell = find_cell(neighbours, piece);
    earn(neighbours, access, piece);
    if ((missed || !cell->entered) && neighbours->credit >= (int64_t)CELL_BYTES) {
        credit = neighbours->credit;
        neighbours->credit = 0;
    }
    bool due = missed && ++cell->misses >= enough;
    cell->misses = due ? 0 : cell->misses;
    cell->entered = true;
    cell->last_use = ++neighbours->visits;
    lock_release(&neighbours->lock);

    if (credit)
        spend(neighbours, stripe, start, credit);
    else if (due)
        fetch(neighbours, stripe, start, CELL_BYTES);
}
