#include "backend/catalog/lineage.h"

#include "backend/node/checksum.h"
#include "base/util.h"

void lineage_begin_mount(struct lineage *lineage)
{
    lineage->count = MIN(lineage->count + 1, HISTORY_LENGTH);
    memmove(lineage->history + 1, lineage->history,
            (lineage->count - 1) * sizeof *lineage->history);
    lineage->history[0] = (struct mount_mark){.epoch = lineage->promise, .id = random_id()};
}

void lineage_advance(struct lineage *lineage)
{
    lineage->history[0].step++;
    lineage->changed = lineage->history[0];
}

bool lineage_has_diverged(const struct lineage *pool, const struct lineage *node, uint64_t seen)
{
    /* One step ahead is a root that a power cut interrupted, which nobody was told of. */
    for (unsigned i = 0; i < pool->count; i++)
        if (pool->history[i].id == node->changed.id)
            return node->changed.step > (uint64_t)pool->history[i].step + 1;

    bool forgotten = pool->count == HISTORY_LENGTH &&
                     node->changed.epoch < pool->history[HISTORY_LENGTH - 1].epoch;
    return !forgotten || mark_generation(node->changed) > seen + 2;
}

static void encode_mark(const struct mount_mark *mark, struct wire *wire)
{
    wire_put(wire, 4, mark->epoch);
    wire_put(wire, 4, mark->step);
    wire_put(wire, 8, mark->id);
}

static void decode_mark(struct mount_mark *mark, struct wire *wire)
{
    mark->epoch = wire_get(wire, 4);
    mark->step = wire_get(wire, 4);
    mark->id = wire_get(wire, 8);
}

void lineage_encode(const struct lineage *lineage, struct wire *wire)
{
    encode_mark(&lineage->changed, wire);
    wire_put(wire, 1, lineage->count);
    for (unsigned i = 0; i < lineage->count; i++)
        encode_mark(&lineage->history[i], wire);
}

void lineage_decode(struct lineage *lineage, struct wire *wire)
{
    *lineage = (struct lineage){0};
    decode_mark(&lineage->changed, wire);
    unsigned count = wire_get(wire, 1);
    wire->overrun |= count == 0 || count > HISTORY_LENGTH;
    for (; !wire->overrun && lineage->count < count; lineage->count++)
        decode_mark(&lineage->history[lineage->count], wire);
}
