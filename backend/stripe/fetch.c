#include "backend/stripe/fetch.h"

/* A request's tag: its column, then its first block or TABLE. */
#define TABLE UINT32_MAX

/* The kernel splits a request that is longer. */
#define LONG_READ (512 * KIB)

int pane_prepare(struct image *image, unsigned column)
{
    struct pane *pane = &image->panes[column];

    if (!pane->states)
        pane->states = calloc(image->blocks, 1);
    if (!pane->bytes && !image->packed)
        pane->bytes = buffer_new((size_t)image->blocks * BLOCK_BYTES);
    return pane->states && (pane->bytes || image->packed) ? 0 : -ENOMEM;
}

uint32_t pane_wanted_blocks(const struct image *image, unsigned column)
{
    const uint8_t *states = image->panes[column].states;
    uint32_t count = 0;

    for (uint32_t block = 0; states && block < image->blocks; block++)
        count += (states[block] & BLOCK_WANTED) != 0;
    return count;
}

int pane_arrange(struct image *image, unsigned column, bool packed)
{
    struct pane *pane = &image->panes[column], old = *pane;
    uint32_t wanted = pane_wanted_blocks(image, column);

    packed = packed && is_worth_packing(image, wanted);
    struct buffer *bytes = buffer_new((size_t)(packed ? wanted : image->blocks) * BLOCK_BYTES);
    uint32_t *places = packed ? calloc(image->blocks, sizeof *places) : NULL;
    if (!bytes || (packed && !places)) {
        buffer_release(bytes);
        free(places);
        return -ENOMEM;
    }

    pane->bytes = bytes;
    pane->places = places;
    for (uint32_t block = 0, next = 0; block < image->blocks; block++) {
        if (packed && pane->states[block] & BLOCK_WANTED)
            places[block] = next++;
        else if (packed)
            pane->states[block] &= ~BLOCK_GOOD;
        if (pane->states[block] & BLOCK_GOOD)
            memcpy(pane_block(pane, block), pane_block(&old, block), BLOCK_BYTES);
    }
    buffer_release(old.bytes);
    free(old.places);
    return 0;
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

/*
 * A table lies behind its column. A hard disk that is asked for both takes the short request first,
 * and then works through the parts of the long one backwards, nearest first, with a turn for each.
 */
static bool reads_table_last(const struct image *image, unsigned column)
{
    const struct column *recorded = &image->stripe->columns[column];
    const struct pane *pane = &image->panes[column];
    size_t queued = 0;

    if (!pane->states || pane->table || (recorded->table && !image->rereads_tables))
        return false;
    for (uint32_t block = 0; block < image->blocks; block++)
        queued += pane->states[block] & BLOCK_QUEUED ? BLOCK_BYTES : 0;
    return queued > LONG_READ && roster_node(image->stripe->roster, recorded->place.node).rotating;
}

/* Neighbours on disk go in one request, unless such a request has failed before. */
static int request_pane(struct image *image, struct batch *batch, unsigned column, bool with_table)
{
    const struct pane *pane = &image->panes[column];
    struct place place = image->stripe->columns[column].place;
    struct roster *roster = image->stripe->roster;

    for (uint32_t start = 0, end; pane->states && start < image->blocks; start = end) {
        end = start + 1;
        if (!(pane->states[start] & BLOCK_QUEUED))
            continue;
        while (end < image->blocks &&
               (pane->states[end] & (BLOCK_QUEUED | BLOCK_IN_BAD_RUN)) == BLOCK_QUEUED &&
               image_column_block(image, end) == image_column_block(image, end - 1) + 1)
            end++;

        if (with_table && request_table(image, batch, column) < 0)
            return -ENOMEM;
        with_table = false;
        uint64_t offset = (uint64_t)image_column_block(image, start) * BLOCK_BYTES;
        node_request(roster, batch, place.node,
                     (struct io){IO_READ, slot_offset(roster, place.slot) + offset,
                                 (uint64_t)(end - start) * BLOCK_BYTES, pane->bytes,
                                 pane_block(pane, start), (uint64_t)column << 32 | start});
    }
    return 0;
}

void fetch_note_trouble(struct image *image, unsigned column, uint64_t wrong_blocks)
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
        fetch_note_trouble(image, column, result == 0);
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
        const uint8_t *bytes = pane_block(pane, block);
        bool good = result == 0 && checksum(bytes, BLOCK_BYTES, seed + number) ==
                                       load64(pane->table->data + 8 * number);

        pane->states[block] &= ~BLOCK_IN_BAD_RUN;
        pane->states[block] |= good ? BLOCK_GOOD : BLOCK_BAD;
        pane->states[block] |= result < 0 && count > 1 ? BLOCK_IN_BAD_RUN : 0;
        bad += !good;
    }
    if (bad)
        fetch_note_trouble(image, column, result == 0 && !pane->table_bad ? bad : 0);
    return bad == 0;
}

/* A read that was given up on may still land, so the pane moves out of its way. */
static int vacate(struct image *image, unsigned column)
{
    struct pane *pane = &image->panes[column];
    if (pane_arrange(image, column, pane->places) == 0)
        return 0;

    for (uint32_t block = 0; block < image->blocks; block++)
        pane->states[block] &= ~BLOCK_GOOD;
    buffer_release(pane->bytes);
    pane->bytes = NULL;
    return -ENOMEM;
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
        unsigned column = __builtin_ctzll(unanswered);
        image->panes[column].avoided = true;
        if (vacate(image, column) < 0)
            result = -ENOMEM;
    }
    return result < 0 ? result : !all_good;
}

/* For those of the columns that have answered the first batch. As absorb(). */
static int fetch_tables(struct image *image, uint64_t columns, const struct batch *first)
{
    struct batch *batch = batch_new();
    int result = 0;

    for (size_t i = 0; i < batch_count(first); i++)
        if (batch_result(first, i) == -EINPROGRESS)
            columns &= ~(UINT64_C(1) << (request_tag(first, i) >> 32));
    for (; result == 0 && columns; columns &= columns - 1)
        result = request_table(image, batch, __builtin_ctzll(columns));
    if (result == 0)
        result = nodes_run(image->stripe->roster, batch, image->patient ? PATIENT : IMPATIENT);
    if (result == 0)
        result = absorb(image, batch);
    batch_free(batch);
    return result;
}

int fetch_queued(struct image *image)
{
    unsigned columns = image->codec->shape->columns;
    struct batch *batch = batch_new();
    uint64_t late_tables = 0;
    int result = 0;

    for (unsigned column = 0; column < columns; column++) {
        uint8_t *states = image->panes[column].states;
        bool late = reads_table_last(image, column);
        late_tables |= (uint64_t)late << column;
        if (result == 0)
            result = request_pane(image, batch, column, !late);
        for (uint32_t block = 0; states && block < image->blocks; block++)
            states[block] &= ~BLOCK_QUEUED;
    }
    if (result == 0)
        result = nodes_run(image->stripe->roster, batch, image->patient ? PATIENT : IMPATIENT);
    if (result == 0) {
        /* A block whose table did not come is not good, so only an error here needs passing on. */
        int tables = late_tables ? fetch_tables(image, late_tables, batch) : 0;
        result = absorb(image, batch);
        result = tables < 0 ? tables : result;
    }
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
