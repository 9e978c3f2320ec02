/* extents_relocate(): pointing the owners of a range at a copy of it. */
#include "fs/data/shares.h"

#define WALK_BATCH 128

static struct extent part_of(const struct relocation *relocation, const struct owner *row)
{
    return extent_within_stripe(row->extent, relocation->from.position,
                                piece_end(&relocation->from));
}

static struct extent copy_of(const struct relocation *relocation, struct extent part)
{
    part.piece.stripe = relocation->to.stripe;
    part.piece.position += relocation->to.position - relocation->from.position;
    return part;
}

static int take_out(struct tally *tally, const struct relocation *relocation,
                    const struct owner *rows, size_t count)
{
    for (const struct owner *row = rows; row < rows + count; row++) {
        struct extent part = part_of(relocation, row);
        int result =
            owner_cut(stripes_catalog(tally->stripes), row, part.offset, extent_end(&part));
        if (result < 0)
            return result;
    }
    return tally_remove(tally, part_of(relocation, rows).piece, age_of(rows), (int64_t)count);
}

static int put_back(struct tally *tally, const struct relocation *relocation,
                    const struct owner *rows, size_t count)
{
    struct catalog *catalog = stripes_catalog(tally->stripes);
    struct piece copy = copy_of(relocation, part_of(relocation, rows)).piece;
    int result = tally_add(tally, copy, age_of(rows), (int64_t)count);

    for (const struct owner *row = rows; result == 0 && row < rows + count; row++) {
        struct owner moved = owner_of_part(*row, copy_of(relocation, part_of(relocation, row)));

        /* Within one stripe, it might be joined to a row that has been listed but not yet moved. */
        result = copy.stripe == relocation->from.stripe ? owner_insert(catalog, &moved)
                                                        : shares_place_owner(catalog, &moved, true);
    }
    return result;
}

/* How many rows, from the first on, own the very same part of the range. They are tallied as one.
 */
static size_t count_twins(const struct relocation *relocation, const struct owner *rows,
                          size_t count)
{
    struct piece first = part_of(relocation, rows).piece;
    size_t twins = 1;

    for (; twins < count && age_of(&rows[twins]) == age_of(rows); twins++) {
        struct piece piece = part_of(relocation, &rows[twins]).piece;
        if (piece.position != first.position || piece.length != first.length)
            break;
    }
    return twins;
}

/* Until the budget is spent, if there is one. Returns how many rows it has repointed. */
static int64_t repoint(struct tally *from, struct tally *to, const struct relocation *relocation,
                       const owner_list *rows, size_t *budget)
{
    size_t done = 0;

    while (done < rows->count && (!budget || *budget || !done)) {
        const struct owner *first = &rows->items[done];
        size_t twins = count_twins(relocation, first, rows->count - done);
        int result = take_out(from, relocation, first, twins);
        if (result < 0 || (result = put_back(to, relocation, first, twins)) < 0)
            return result;
        done += twins;
        if (budget) {
            *budget = excess(*budget, twins);
            tally_charge(from, budget);
            tally_charge(to, budget);
        }
    }
    return (int64_t)done;
}

static int repoint_alone(struct tally *from, struct tally *to, const struct relocation *relocation)
{
    owner_list rows = {0};
    int64_t result =
        owners_alone_in(stripes_catalog(from->stripes), relocation->from, SIZE_MAX, &rows);

    if (result == 0)
        result = repoint(from, to, relocation, &rows, NULL);
    free(rows.items);
    return (int)MIN(result, 0);
}

/* One step of the walk. Returns how many owners it has repointed. */
static int64_t repoint_some(struct tally *from, struct tally *to, struct relocation *relocation,
                            size_t *budget)
{
    struct owner_walk walk = relocation->walk;
    owner_list rows = {0};

    int more = shares_walk_owners(stripes_catalog(from->stripes), relocation->from, &walk,
                                  WALK_BATCH, &rows);
    int64_t result = more < 0 ? more : repoint(from, to, relocation, &rows, budget);
    *budget = excess(*budget, 1);

    /* Those that have been repointed are out of the way, so an unfinished step is done again. */
    walk.crossing = 0;
    if (result == (int64_t)rows.count)
        relocation->walk = walk;
    free(rows.items);
    return result;
}

/*
 * Until no share is left in the range. An owner may have come behind the walk between transactions,
 * so one that reaches its end begins again. 1 if the budget ran out.
 */
static int repoint_counted(struct tally *from, struct tally *to, struct relocation *relocation,
                           size_t *budget)
{
    bool any = false, fruitless = false; /* in this call, and since it began again */
    int result;

    while ((result = shares_any_in(stripes_catalog(from->stripes), relocation->from)) > 0) {
        if (any && !*budget)
            return 1;
        if (relocation->walk.age == AGES) {
            if (fruitless)
                return -EUCLEAN;
            relocation->walk = (struct owner_walk){0};
            fruitless = true;
        }
        int64_t repointed = repoint_some(from, to, relocation, budget);
        if (repointed < 0)
            return (int)repointed;
        any |= repointed > 0;
        fruitless &= repointed == 0;
    }
    return result;
}

/* All who had been pointed at the copy may have let go of it since. 1 if its stripe is there. */
static int copy_exists(struct stripes *stripes, const struct relocation *relocation)
{
    struct stripe *stripe;
    int result = stripes_get(stripes, relocation->to.stripe, &stripe);

    if (result == 0)
        stripe_release(stripe);
    return result == -ENOENT ? 0 : result < 0 ? result : 1;
}

int extents_relocate(struct stripes *stripes, struct relocation *relocation, size_t *budget)
{
    struct tally from = {.stripes = stripes}, to = {.stripes = stripes};
    int result = relocation->resumed ? copy_exists(stripes, relocation) : 1;
    if (result <= 0)
        return result;

    result = repoint_counted(&from, &to, relocation, budget);
    if (result == 0)
        result = repoint_alone(&from, &to, relocation);
    relocation->resumed |= result > 0;
    return tally_end(&from, tally_end(&to, result));
}
