#include "backend/node/trim.h"

#include <stdlib.h>
#include <string.h>

#include "backend/node/internal.h"
#include "base/clock.h"

/* Some drives trim slowly. A request has to end within the deadline, and writes may wait for it. */
#define MOST_TRIM_BYTES (256 * MIB)

void trim_set_automatic(struct roster *roster, bool on)
{
    roster->discards = on;
}

bool trim_is_automatic(const struct roster *roster)
{
    return roster->discards;
}

static uint32_t longest_run(const struct roster *roster)
{
    return MAX(MOST_TRIM_BYTES / roster->slot_bytes, 1);
}

static void request_trim(struct roster *roster, struct batch *batch, unsigned index,
                         struct slot_run run)
{
    struct io io = {IO_TRIM, slot_offset(roster, run.first), run.count * roster->slot_bytes,
                    .tag = 0};
    node_request(roster, batch, index, io);
}

static int compare_places(const void *left, const void *right)
{
    const struct place *a = left, *b = right;
    return a->node != b->node ? a->node - b->node : (a->slot > b->slot) - (a->slot < b->slot);
}

/* A thin disk frees only whole chunks, and those straddle slots, so neighbours share a request. */
void trim_taken(struct roster *roster, const struct place *places, size_t count)
{
    struct place *sorted = count ? calloc(count, sizeof *sorted) : NULL;
    if (!sorted)
        return;
    memcpy(sorted, places, count * sizeof *sorted);
    qsort(sorted, count, sizeof *sorted, compare_places);

    struct batch *batch = batch_new();
    for (size_t start = 0, end = 1; start < count; end++) {
        struct slot_run run = {sorted[start].slot, end - start};
        if (end < count && run.count < longest_run(roster) &&
            sorted[end].node == sorted[start].node && sorted[end].slot == run.first + run.count)
            continue;
        request_trim(roster, batch, sorted[start].node, run);
        start = end;
    }
    nodes_run(roster, batch, PATIENT);
    batch_free(batch);
    free(sorted);
}

bool trim_begin(struct roster *roster)
{
    return !atomic_exchange(&roster->trimming, true);
}

void trim_end(struct roster *roster)
{
    roster->trimming = false;
}

bool trim_find_free(struct roster *roster, unsigned index, uint32_t *slot)
{
    const struct node *node = &roster->nodes[index];

    lock_take(&roster->lock);
    while (*slot < node->slots && bitset_has(node->taken, *slot))
        *slot += *slot % 64 == 0 && node->taken[*slot / 64] == UINT64_MAX ? 64 : 1;
    bool found = *slot < node->slots;
    lock_release(&roster->lock);
    return found;
}

struct slot_run trim_fence(struct roster *roster, struct batch *batch, unsigned index,
                           uint32_t first, uint32_t limit)
{
    const struct node *node = &roster->nodes[index];
    struct slot_run run = {first, 0};

    lock_take(&roster->lock);
    limit = MIN(MIN(limit, node->slots), first + longest_run(roster));
    while (first + run.count < limit && !bitset_has(node->taken, first + run.count))
        run.count++;
    roster->fences[index] =
        (struct fence){slot_offset(roster, first), run.count * roster->slot_bytes};
    lock_release(&roster->lock);

    if (run.count)
        request_trim(roster, batch, index, run);
    return run;
}

void trim_lift_fences(struct roster *roster)
{
    lock_take(&roster->lock);
    memset(roster->fences, 0, sizeof roster->fences);
    lock_release(&roster->lock);
}

static bool is_fenced(struct roster *roster, unsigned index, const struct io *io)
{
    lock_take(&roster->lock);
    struct fence fence = roster->fences[index];
    lock_release(&roster->lock);
    return fence.length && io->offset < fence.offset + fence.length &&
           fence.offset < io->offset + io->length;
}

void trim_await(struct roster *roster, unsigned index, const struct io *io)
{
    while (roster->trimming && is_fenced(roster, index, io))
        clock_sleep(MILLISECOND);
}
