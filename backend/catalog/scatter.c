#include "backend/catalog/scatter.h"

#include "base/clock.h"

struct request {
    unsigned node;
    struct io io;
};

typedef ARRAY(struct request) request_list;

static int compare(uint64_t left, uint64_t right)
{
    return (left > right) - (left < right);
}

static int by_block(const void *a, const void *b)
{
    const struct scattered *left = a, *right = b;
    return left->mirror != right->mirror ? compare(left->mirror, right->mirror)
                                         : compare(left->block, right->block);
}

static int by_address(const void *a, const void *b)
{
    return compare(((const struct request *)a)->io.offset, ((const struct request *)b)->io.offset);
}

/* `io.offset` is within the mirror. */
static int list_copies(struct mirrors *row, size_t index, struct io io, request_list *out)
{
    struct mirror mirror = mirrors_get(row, index);

    for (unsigned copy = 0; copy < mirror.count; copy++) {
        struct request request = {mirror.places[copy].node, io};
        request.io.offset += slot_offset(row->roster, mirror.places[copy].slot);
        if (array_push(out, request) < 0)
            return -ENOMEM;
    }
    return 0;
}

/* Copies the blocks to `staging`, and lists a request for each copy of each run of neighbours. */
static int list_runs(struct mirrors *row, const struct scattered *blocks, size_t count,
                     struct buffer *staging, request_list *out)
{
    for (size_t start = 0, i = 0; i < count; i++) {
        if (blocks[i].bytes)
            memcpy(staging->data + i * BLOCK_BYTES, blocks[i].bytes, BLOCK_BYTES);
        else
            memset(staging->data + i * BLOCK_BYTES, 0, BLOCK_BYTES);
        if (i + 1 < count && blocks[i + 1].mirror == blocks[i].mirror &&
            blocks[i + 1].block == blocks[i].block + 1)
            continue;

        struct io io = {.kind = IO_WRITE,
                        .offset = (uint64_t)blocks[start].block * BLOCK_BYTES,
                        .length = (i + 1 - start) * BLOCK_BYTES,
                        .buffer = staging,
                        .data = staging->data + start * BLOCK_BYTES};
        int result = list_copies(row, blocks[start].mirror, io, out);
        if (result < 0)
            return result;
        start = i + 1;
    }
    return 0;
}

static uint32_t most_seeks(const request_list *requests)
{
    uint64_t costs[MAX_NODES] = {0}, most = 0; /* in blocks */

    for (size_t i = 0; i < requests->count; i++) {
        const struct request *request = &requests->items[i];
        costs[request->node] += BLOCKS_PER_SEEK + request->io.length / BLOCK_BYTES;
        most = MAX(most, costs[request->node]);
    }
    return most / BLOCKS_PER_SEEK;
}

static int write_and_flush(struct roster *roster, request_list *requests)
{
    struct batch *batch = batch_new();
    struct node_set nodes = {0};

    if (requests->count)
        qsort(requests->items, requests->count, sizeof *requests->items, by_address);
    for (size_t i = 0; i < requests->count; i++) {
        node_request(roster, batch, requests->items[i].node, requests->items[i].io);
        bitset_add(nodes.bits, requests->items[i].node);
    }
    int result = nodes_run(roster, batch, PATIENT);
    batch_free(batch);
    return result < 0 ? result : nodes_flush(roster, &nodes);
}

int scatter_write(struct mirrors *row, struct scattered *blocks, size_t count,
                  struct scatter_cost *cost)
{
    struct buffer *staging = buffer_new(count * BLOCK_BYTES);
    request_list requests = {0};
    if (!staging)
        return -ENOMEM;

    qsort(blocks, count, sizeof *blocks, by_block);
    int result = list_runs(row, blocks, count, staging, &requests);
    uint64_t started = clock_running();
    if (result == 0)
        result = write_and_flush(row->roster, &requests);
    *cost = (struct scatter_cost){most_seeks(&requests), clock_running() - started};
    free(requests.items);
    buffer_release(staging);

    for (size_t i = 0; result == 0 && i < count; i++) {
        bool first = i == 0 || blocks[i].mirror != blocks[i - 1].mirror;
        if (first && mirrors_note_absences(row, blocks[i].mirror) == 0)
            result = -EIO;
    }
    return result;
}
