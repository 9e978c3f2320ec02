#include "fs/check/union.h"

/* Where an owner begins or ends. */
struct edge {
    int64_t position;
    int step; /* 1 or -1 */
    enum age age;
};

typedef ARRAY(struct edge) edge_list;

/* Ends come first, so that owners that only touch are not taken to overlap. */
static int compare_edges(const void *left, const void *right)
{
    const struct edge *a = left, *b = right;

    if (a->position != b->position)
        return a->position < b->position ? -1 : 1;
    return a->step - b->step;
}

static int list_edges(const holding_list *extents, edge_list *out)
{
    if (array_reserve(out, 2 * extents->count) < 0)
        return -ENOMEM;
    for (size_t i = 0; i < extents->count; i++) {
        const struct holding *extent = &extents->items[i];
        enum age age = extent->owners[OLD] ? OLD : CURRENT;
        out->items[out->count++] = (struct edge){extent->start, 1, age};
        out->items[out->count++] = (struct edge){extent->end, -1, age};
    }
    qsort(out->items, out->count, sizeof *out->items, compare_edges);
    return 0;
}

/* Joins neighbours that have the same owners. */
static void join(holding_list *list)
{
    size_t kept = 0;

    for (size_t i = 0; i < list->count; i++) {
        struct holding next = list->items[i], *last = kept ? &list->items[kept - 1] : NULL;
        if (last && last->start < last->end && last->end == next.start && next.start < next.end &&
            memcmp(last->owners, next.owners, sizeof next.owners) == 0)
            last->end = next.end;
        else
            list->items[kept++] = next;
    }
    list->count = kept;
}

/* Ranges must be asked for in order. */
static bool is_stored(const holding_list *stored, size_t *next, const struct holding *range)
{
    while (*next < stored->count && stored->items[*next].end <= range->start)
        ++*next;
    return *next < stored->count && stored->items[*next].start < range->end;
}

static int sweep(struct stripe_union *stripe, const edge_list *edges)
{
    struct holding range = {.stripe = stripe->extents.items->stripe};
    size_t next_stored = 0;

    for (size_t i = 0; i + 1 < edges->count; i++) {
        const struct edge *edge = &edges->items[i];
        bool was_dead = !range.owners[CURRENT] && !range.owners[OLD];
        range.owners[edge->age] += edge->step;
        range.start = edge->position;
        range.end = edge[1].position;
        if (range.start == range.end || (!range.owners[CURRENT] && !range.owners[OLD]))
            continue;

        stripe->live_bytes += range.end - range.start;
        stripe->old_bytes += range.owners[CURRENT] ? 0 : range.end - range.start;
        bool alone = was_dead && edge[1].step < 0;
        if ((!alone || is_stored(&stripe->stored, &next_stored, &range)) &&
            array_push(&stripe->due, range) < 0)
            return -ENOMEM;
    }
    return 0;
}

int union_compute(struct stripe_union *stripe)
{
    edge_list edges = {0};

    stripe->live_bytes = stripe->old_bytes = 0;
    stripe->due.count = 0;
    int result = stripe->extents.count ? list_edges(&stripe->extents, &edges) : 0;
    if (result == 0 && edges.count)
        result = sweep(stripe, &edges);
    free(edges.items);
    if (result < 0)
        return result;

    join(&stripe->due);
    join(&stripe->stored);
    return stripe->due.count == stripe->stored.count &&
           (!stripe->due.count || memcmp(stripe->due.items, stripe->stored.items,
                                         stripe->due.count * sizeof(struct holding)) == 0);
}

void union_free(struct stripe_union *stripe)
{
    free(stripe->extents.items);
    free(stripe->stored.items);
    free(stripe->due.items);
}
