#include "backend/stripe/unflushed.h"

#include "backend/stripe/image.h"
#include "backend/stripe/internal.h"

static bool is_in_doubt(const struct roster *roster, const struct unflushed *column)
{
    unsigned node = column->place.node;
    return !node_is_online(roster, node) || node_life(roster, node) != column->life;
}

/* Whether the column on disk is what was written. */
static int reads_back(struct stripe *stripe, unsigned column)
{
    struct image *image;
    int result = image_of_columns(stripe, &image);
    if (result < 0)
        return result;

    image->rereads_tables = true;
    for (unsigned other = 0; other < stripe->codec->shape->columns; other++)
        image->panes[other].gone |= other != column;
    result = image_want_column(image, column);
    if (result == 0)
        result = image_obtain(image);
    bool whole = result == 0 && !image->troubled;
    image_free(image);
    return result == -ENOMEM ? result : whole;
}

static int mark_missing(struct stripes *stripes, const struct unflushed *column)
{
    stripes_forget(stripes, column->stripe);
    int result =
        catalog_run(stripes->catalog,
                    "UPDATE col SET missing = 1 WHERE stripe = ?1 AND position = ?2"
                    " AND node = ?3 AND slot = ?4",
                    ARGS(column->stripe, column->column, column->place.node, column->place.slot));
    return MIN(result, 0);
}

/* 1 if the column is there after all, and only needs flushing. */
static int resolve(struct stripes *stripes, struct unflushed *column)
{
    struct stripe *stripe;
    int result = stripes_fetch(stripes, column->stripe, &stripe);
    if (result < 0)
        return result == -ENOENT ? 0 : result;

    struct place place = stripe->columns[column->column].place;
    if (place.node == column->place.node && place.slot == column->place.slot) {
        unsigned life = node_life(stripes->roster, place.node);
        uint64_t lost = stripe_lost_columns(stripe) | UINT64_C(1) << column->column;

        result = reads_back(stripe, column->column);
        if (result > 0)
            column->life = life;
        else if (result == 0 && column->only_copy && !code_survives(stripe->codec->code, lost))
            result = -EIO;
        else if (result == 0)
            result = CATALOG_CHANGE(stripes->catalog, mark_missing(stripes, column));
    }
    stripe_release(stripe);
    return result;
}

int unflushed_review(struct stripes *stripes)
{
    int result = 0;

    catalog_lock(stripes->catalog);
    for (size_t i = 0; result >= 0 && i < stripes->unflushed.count;) {
        struct unflushed column = stripes->unflushed.items[i];
        if (!is_in_doubt(stripes->roster, &column)) {
            i++;
            continue;
        }
        catalog_unlock(stripes->catalog);
        result = resolve(stripes, &column);
        catalog_lock(stripes->catalog);

        if (result > 0)
            stripes->unflushed.items[i++] = column;
        else if (result == 0)
            stripes->unflushed.items[i] = stripes->unflushed.items[--stripes->unflushed.count];
    }
    catalog_unlock(stripes->catalog);
    return MIN(result, 0);
}

size_t unflushed_count(const struct stripes *stripes)
{
    assert_held(LOCK_CATALOG);
    return stripes->unflushed.count;
}

int unflushed_flush(struct stripes *stripes, size_t count)
{
    struct node_set nodes = {0};
    if (count == 0)
        return 0;

    catalog_lock(stripes->catalog);
    for (size_t i = 0; i < count; i++)
        bitset_add(nodes.bits, stripes->unflushed.items[i].place.node);
    catalog_unlock(stripes->catalog);

    int result = nodes_flush(stripes->roster, &nodes);

    catalog_lock(stripes->catalog);
    struct unflushed *columns = stripes->unflushed.items;
    for (size_t i = 0; result == 0 && i < count; i++)
        if (is_in_doubt(stripes->roster, &columns[i]))
            result = -EAGAIN;
    if (result == 0) {
        stripes->unflushed.count -= count;
        memmove(columns, columns + count, stripes->unflushed.count * sizeof *columns);
    }
    catalog_unlock(stripes->catalog);
    return result;
}
