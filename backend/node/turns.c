#include "backend/node/turns.h"

#include <assert.h>
#include <stdlib.h>

/* One caller's reads of one node. */
struct turn {
    struct roster *roster;
    const struct node_read *reads;
    size_t count;
    uint64_t bytes, wire_bytes;
    bool served, whole;
    STAILQ_ENTRY(turn) link;
};

struct reading {
    struct turns *turns; /* NULL if it takes none */
    struct roster *roster;
    const struct node_read *reads;
    size_t count, nodes;
    struct turn of[MAX_NODES];
};

void turns_init(struct turns *turns)
{
    lock_init(&turns->lock, LOCK_TURNS);
    pthread_cond_init(&turns->served, NULL);
    for (unsigned i = 0; i < MAX_NODES; i++) {
        turns->of[i] = (struct turn_queue){.turns = turns, .end = UINT64_MAX};
        STAILQ_INIT(&turns->of[i].waiting);
    }
}

/* All at once, but for the first `skipped` bytes. */
static bool read_together(struct roster *roster, const struct node_read *reads, size_t count,
                          uint64_t skipped, uint64_t *bytes)
{
    struct batch *batch = batch_new();

    for (size_t i = 0; i < count; i++, skipped = 0) {
        struct io io = reads[i].io;
        io.offset += skipped;
        io.data += skipped;
        io.length -= skipped;
        if (io.length)
            node_request(roster, batch, reads[i].node, io);
    }
    bool ran = nodes_run(roster, batch, PATIENT) == 0, whole = ran;
    for (size_t i = 0; ran && i < batch_count(batch); i++) {
        if (batch_result(batch, i) == 0)
            *bytes += batch_io(batch, i)->length;
        else
            whole = false;
    }
    batch_free(batch);
    return whole;
}

/* A write that came during the last read has waited in the disk's cache, and is served next. */
static bool take_turn(struct turn_queue *queue, struct turn *turn)
{
    struct node_read first = turn->reads[0];
    const struct io *last = &turn->reads[turn->count - 1].io;
    uint64_t written = node_health(turn->roster, first.node).bytes_written;
    bool head_is_before = queue->end <= first.io.offset && queue->written == written;

    queue->end = last->offset + last->length;
    queue->written = written;
    if (head_is_before)
        return read_together(turn->roster, turn->reads, turn->count, 0, &turn->bytes);

    assert(first.io.length >= BLOCK_BYTES);
    first.io.length = BLOCK_BYTES;
    return read_together(turn->roster, &first, 1, 0, &turn->bytes) &&
           read_together(turn->roster, turn->reads, turn->count, BLOCK_BYTES, &turn->bytes);
}

static void serve(void *argument)
{
    struct turn_queue *queue = argument;
    struct turns *turns = queue->turns;

    lock_take(&turns->lock);
    for (struct turn *turn; (turn = STAILQ_FIRST(&queue->waiting));) {
        lock_release(&turns->lock);
        uint64_t before = nodes_wire_bytes();
        turn->whole = take_turn(queue, turn);
        turn->wire_bytes = nodes_wire_bytes() - before;
        lock_take(&turns->lock);
        STAILQ_REMOVE_HEAD(&queue->waiting, link);
        turn->served = true;
        pthread_cond_broadcast(&turns->served);
    }
    lock_release(&turns->lock);
}

/* At all disks in one go, so that callers are in the same order at each. */
static void get_in_line(struct turns *turns, struct turn *all, size_t count)
{
    struct turn_queue *idle[MAX_NODES];
    size_t idle_count = 0;

    lock_take(&turns->lock);
    for (size_t i = 0; i < count; i++) {
        struct turn_queue *queue = &turns->of[all[i].reads->node];
        if (STAILQ_EMPTY(&queue->waiting))
            idle[idle_count++] = queue;
        STAILQ_INSERT_TAIL(&queue->waiting, &all[i], link);
    }
    lock_release(&turns->lock);

    for (size_t i = 0; i < idle_count; i++) {
        idle[i]->job = (struct job){.run = serve, .argument = idle[i]};
        background_run(&idle[i]->job);
    }
}

static bool await_turns(struct turns *turns, const struct turn *all, size_t count, uint64_t *bytes)
{
    bool whole = true;

    lock_take(&turns->lock);
    for (const struct turn *turn = all; turn < all + count; turn++) {
        while (!turn->served)
            lock_wait(&turns->served, &turns->lock);
        whole &= turn->whole;
        *bytes += turn->bytes;
        nodes_add_wire_bytes(turn->wire_bytes);
    }
    lock_release(&turns->lock);
    return whole;
}

struct reading *reading_start(struct turns *turns, struct roster *roster,
                              const struct node_read *reads, size_t count)
{
    struct reading *reading = malloc(sizeof *reading);
    if (!reading)
        return NULL;

    *reading = (struct reading){.roster = roster, .reads = reads, .count = count};
    for (size_t i = 0; i < count; i++) {
        if (i == 0 || reads[i].node != reads[i - 1].node) {
            assert(reading->nodes < LENGTH(reading->of));
            reading->of[reading->nodes++] = (struct turn){.roster = roster, .reads = &reads[i]};
            if (roster_node(roster, reads[i].node).rotating)
                reading->turns = turns;
        }
        reading->of[reading->nodes - 1].count++;
    }
    if (reading->turns)
        get_in_line(reading->turns, reading->of, reading->nodes);
    return reading;
}

bool reading_finish(struct reading *reading, uint64_t *bytes)
{
    bool whole = reading->turns
                     ? await_turns(reading->turns, reading->of, reading->nodes, bytes)
                     : read_together(reading->roster, reading->reads, reading->count, 0, bytes);
    free(reading);
    return whole;
}
