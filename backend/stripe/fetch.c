#include "backend/stripe/fetch.h"

/* A request's tag: its column, then its first block or TABLE. */
#define TABLE UINT32_MAX

int pane_prepare(struct image *image, unsigned column)
{
    struct pane *pane = &image->panes[column];

    if (!pane->states)
        pane->states = calloc(image->blocks, 1);
    if (!pane->bytes)
        pane->bytes = buffer_new((size_t)image->blocks * BLOCK_BYTES);
    return pane->states && pane->bytes ? 0 : -ENOMEM;
}

static int request_table(struct image *image, struct batch *batch, unsigned column)
{
    struct stripe *stripe = image->stripe;
    struct pane *pane = &image->panes[column];
    struct place place = stripe->columns[column].place;

    if (!pane->table && !image->rereads_tables)
        pane->table = buffer_hold(stripe->columns[column].table);
    if (pane->table)
        return 0;
    struct buffer *table = buffer_new(table_bytes_for(stripe_column_bytes(stripe)));
    if (!table)
        return -ENOMEM;

    struct io io = column_table_io(stripe, IO_READ, place.slot, table);
    io.tag = (uint64_t)column << 32 | TABLE;
    node_request(stripe->roster, batch, place.node, io);
    buffer_release(table);
    return 0;
}

/* Neighbours on disk go in one request, unless such a request has failed before. */
static int request_pane(struct image *image, struct batch *batch, unsigned column)
{
    const struct pane *pane = &image->panes[column];
    struct place place = image->stripe->columns[column].place;
    struct roster *roster = image->stripe->roster;
    bool first = true;

    for (uint32_t start = 0, end; pane->states && start < image->blocks; start = end) {
        end = start + 1;
        if (!(pane->states[start] & BLOCK_QUEUED))
            continue;
        while (end < image->blocks &&
               (pane->states[end] & (BLOCK_QUEUED | BLOCK_IN_BAD_RUN)) == BLOCK_QUEUED &&
               image_column_block(image, end) == image_column_block(image, end - 1) + 1)
            end++;

        if (first && request_table(image, batch, column) < 0)
            return -ENOMEM;
        first = false;
        uint64_t offset = (uint64_t)image_column_block(image, start) * BLOCK_BYTES;
        node_request(roster, batch, place.node,
                     (struct io){IO_READ, slot_offset(roster, place.slot) + offset,
                                 (uint64_t)(end - start) * BLOCK_BYTES, pane->bytes,
                                 pane->bytes->data + (size_t)start * BLOCK_BYTES,
                                 (uint64_t)column << 32 | start});
    }
    return 0;
}

static void note_trouble(struct image *image, unsigned column, uint64_t wrong_blocks)
{
    const struct column *recorded = &image->stripe->columns[column];
    if (recorded->missing)
        return;
    image->troubled = true;
    node_note_fault(image->stripe->roster, recorded->place.node, FAULT_CHECKSUM, wrong_blocks);
}

/*
 * A table that fails its hash is still used: an entry that matches its block vouches for it, since
 * the seed names the pool, stripe, column and block. So one bad entry costs one block.
 */
static void accept_table(struct image *image, unsigned column, struct buffer *table, int result)
{
    struct pane *pane = &image->panes[column];
    struct column *recorded = &image->stripe->columns[column];

    if (result < 0)
        memset(table->data, 0, table->size);
    pane->table = buffer_hold(table);
    pane->table_bad = column_hash_table(image->stripe, column, table->data) != recorded->hash;

    if (pane->table_bad)
        note_trouble(image, column, result == 0);
    else
        buffer_keep(&recorded->table, table);
}

/* Returns whether all are good. */
static bool verify_run(struct image *image, unsigned column, uint32_t first, uint32_t count,
                       int result)
{
    struct pane *pane = &image->panes[column];
    uint64_t seed = column_seed(image->stripe, column), bad = 0;

    for (uint32_t block = first; block < first + count; block++) {
        size_t number = image_column_block(image, block);
        const uint8_t *bytes = pane->bytes->data + (size_t)block * BLOCK_BYTES;
        bool good = result == 0 && checksum(bytes, BLOCK_BYTES, seed + number) ==
                                       load64(pane->table->data + 8 * number);

        pane->states[block] &= ~BLOCK_IN_BAD_RUN;
        pane->states[block] |= good ? BLOCK_GOOD : BLOCK_BAD;
        pane->states[block] |= result < 0 && count > 1 ? BLOCK_IN_BAD_RUN : 0;
        bad += !good;
    }
    if (bad)
        note_trouble(image, column, result == 0 && !pane->table_bad ? bad : 0);
    return bad == 0;
}

/* A read that was given up on may still land, so the pane moves out of its way. */
static int vacate(struct image *image, struct pane *pane)
{
    struct buffer *fresh = buffer_new((size_t)image->blocks * BLOCK_BYTES);

    for (size_t block = 0; block < image->blocks; block++) {
        if (!fresh)
            pane->states[block] &= ~BLOCK_GOOD;
        else if (pane->states[block] & BLOCK_GOOD)
            memcpy(fresh->data + block * BLOCK_BYTES, pane->bytes->data + block * BLOCK_BYTES,
                   BLOCK_BYTES);
    }
    buffer_release(pane->bytes);
    pane->bytes = fresh;
    return fresh ? 0 : -ENOMEM;
}

static int absorb(struct image *image, const struct batch *batch)
{
    uint64_t unanswered = 0;
    bool all_good = true;

    for (size_t i = 0; i < batch_count(batch); i++) {
        const struct io *io = batch_io(batch, i);
        unsigned column = request_tag(batch, i) >> 32;
        uint32_t first = (uint32_t)request_tag(batch, i);
        struct pane *pane = &image->panes[column];
        int result = batch_result(batch, i);

        image->costs.read += result == 0 ? io->length : 0;
        if (result == -EINPROGRESS)
            unanswered |= UINT64_C(1) << column;
        if (result < 0 && (!batch_store(batch, i) || (image->patient && result == -EINPROGRESS) ||
                           !node_is_online(image->stripe->roster, request_node(batch, i))))
            pane->gone = true;

        if (result == -EINPROGRESS || pane->gone || (first != TABLE && !pane->table))
            all_good = false;
        else if (first == TABLE)
            accept_table(image, column, io->buffer, result);
        else
            all_good &= verify_run(image, column, first, io->length / BLOCK_BYTES, result);
    }

    int result = 0;
    for (; unanswered; unanswered &= unanswered - 1) {
        struct pane *pane = &image->panes[__builtin_ctzll(unanswered)];
        pane->avoided = true;
        if (vacate(image, pane) < 0)
            result = -ENOMEM;
    }
    return result < 0 ? result : !all_good;
}

int fetch_queued(struct image *image)
{
    unsigned columns = image->codec->shape->columns;
    struct batch *batch = batch_new();
    int result = 0;

    for (unsigned column = 0; column < columns; column++) {
        uint8_t *states = image->panes[column].states;
        if (result == 0)
            result = request_pane(image, batch, column);
        for (uint32_t block = 0; states && block < image->blocks; block++)
            states[block] &= ~BLOCK_QUEUED;
    }
    if (result == 0)
        result = nodes_run(image->stripe->roster, batch, image->patient ? PATIENT : IMPATIENT);
    if (result == 0)
        result = absorb(image, batch);
    batch_free(batch);
    return result;
}

static bool forgive(struct image *image, struct pane *pane, uint8_t having)
{
    bool any = false;

    for (uint32_t block = 0; pane->states && block < image->blocks; block++) {
        uint8_t state = pane->states[block];
        if ((state & (BLOCK_BAD | BLOCK_GOOD | having)) == (BLOCK_BAD | having)) {
            pane->states[block] &= ~BLOCK_BAD;
            any = true;
        }
    }
    return any;
}

/* If only the table was lost, the column's own bytes give it back, and the hash proves it. */
static int recompute_table(struct image *image, unsigned column)
{
    struct stripe *stripe = image->stripe;
    struct pane *pane = &image->panes[column];
    struct buffer *bytes = buffer_new(stripe_column_bytes(stripe)), *table = NULL;
    uint64_t hash = 0;
    if (!bytes)
        return -ENOMEM;

    pane->table_redone = true;
    struct io io = {IO_READ, 0, stripe_column_bytes(stripe), bytes, bytes->data, 0};
    int result = slot_read(stripe->roster, stripe->columns[column].place, io, PATIENT);
    if (result == 0) {
        image->costs.read += io.length;
        table = column_make_table(stripe, column, bytes->data, &hash);
        result = table ? 0 : -ENOMEM;
    }
    buffer_release(bytes);

    if (result < 0 || hash != stripe->columns[column].hash) {
        buffer_release(table);
        return result == -ENOMEM ? result : 0;
    }
    buffer_release(pane->table);
    pane->table = table;
    return forgive(image, pane, 0);
}

int fetch_try_harder(struct image *image)
{
    unsigned columns = image->codec->shape->columns;
    bool more = false;

    image->patient = true;
    for (unsigned column = 0; column < columns; column++) {
        struct pane *pane = &image->panes[column];
        if (!pane->gone)
            more |= pane->avoided | forgive(image, pane, BLOCK_IN_BAD_RUN);
        pane->avoided = false;
    }
    for (unsigned column = 0; !more && column < columns; column++) {
        const struct pane *pane = &image->panes[column];
        int result = pane->table_bad && !pane->table_redone && !pane->gone
                         ? recompute_table(image, column)
                         : 0;
        if (result != 0)
            return result;
    }
    return more;
}
