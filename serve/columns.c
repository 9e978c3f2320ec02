#include "serve/columns.h"

#include <errno.h>
#include <stdlib.h>

#include "backend/node/label.h"
#include "base/wire.h"

bool columns_locate(struct columns *columns, const struct host_job *job)
{
    columns->job = job;
    for (unsigned i = 0; i < job->column_count; i++) {
        const struct job_column *column = &job->columns[i];
        struct disk *disk = disk_at(column->disk);
        if (!disk)
            return false;

        /* A disk that is gone is no fault of the job's: its column counts as damaged. */
        struct store *store = columns->stores[i] = disk_store(disk);
        if (store && !disk_has_piece(store, column->offset, job_column_span(job, column)))
            return false;
    }
    return true;
}

void columns_free(struct columns *columns)
{
    for (unsigned i = 0; i < JOB_MAX_COLUMNS; i++) {
        buffer_release(columns->buffers[i]);
        store_release(columns->stores[i]);
    }
    free(columns->symbols);
}

static void request(const struct columns *columns, struct batch *batch, unsigned index,
                    uint64_t from, uint64_t length, uint64_t to)
{
    struct buffer *buffer = columns->buffers[index];

    if (batch && length)
        batch_add(batch, columns->stores[index],
                  &(struct io){IO_READ, columns->job->columns[index].offset + from, length, buffer,
                               buffer->data + to, index});
}

/*
 * Packs the blocks under the windows that are read, and the table, into the column's buffer.
 * Returns their size, which is all that it does without a batch.
 */
static uint64_t request_windows(struct columns *columns, struct batch *batch, unsigned index,
                                const bool *read)
{
    const struct host_job *job = columns->job;
    uint64_t start = 0, end = 0, packed = 0; /* the latest run of blocks, and those before it */

    for (uint32_t symbol = index * job->alpha, row = 0; row < job->alpha; symbol++, row++) {
        uint64_t window = (uint64_t)row * job->symbol_bytes + job->start;
        if (!read[symbol])
            continue;
        if (round_down(window, BLOCK_BYTES) > end) {
            request(columns, batch, index, start, end - start, packed);
            packed += end - start;
            start = round_down(window, BLOCK_BYTES);
        }
        end = round_up(window + job->width, BLOCK_BYTES);
        if (batch)
            columns->symbols[symbol] = columns->buffers[index]->data + packed + (window - start);
    }

    uint64_t table = table_bytes_for(job_column_bytes(job));
    if (end < job_column_bytes(job)) {
        request(columns, batch, index, start, end - start, packed);
        packed += end - start;
        start = job_column_bytes(job);
    }
    end = job_column_bytes(job) + table;
    request(columns, batch, index, start, end - start, packed);
    return packed + end - start;
}

/* Returns the bytes that the column takes in memory, or 0 if that is short. */
static uint64_t request_column(struct columns *columns, struct batch *batch, unsigned index,
                               const bool *read)
{
    const struct host_job *job = columns->job;
    enum column_use use = job->columns[index].use;
    uint64_t size = use == COLUMN_READ ? request_windows(columns, NULL, index, read)
                                       : job_column_span(job, &job->columns[index]);

    if (!(columns->buffers[index] = buffer_new(size)))
        return 0;
    if (use == COLUMN_READ)
        request_windows(columns, batch, index, read);
    else if (use != COLUMN_STORE)
        request(columns, batch, index, 0, size, 0);
    for (uint32_t row = 0; use == COLUMN_STORE && row < job->alpha; row++)
        columns->symbols[index * job->alpha + row] =
            columns->buffers[index]->data + (size_t)row * job->symbol_bytes;
    return size;
}

/* As backend/stripe/stripe.c has them. */
static uint64_t block_sum(const struct job_column *column, uint64_t block, const uint8_t *bytes)
{
    return checksum(bytes, BLOCK_BYTES, column->seed + block);
}

static uint64_t table_hash(const struct host_job *job, const struct job_column *column,
                           const uint8_t *table)
{
    return checksum(table, table_bytes_for(job_column_bytes(job)), column->seed - 1);
}

/* `end` is that of the column's bytes in memory. */
static bool is_sound(const struct host_job *job, const struct io *io, const uint8_t *end)
{
    const struct job_column *column = &job->columns[io->tag];
    if (column->use == COLUMN_SUMS)
        return true;

    const uint8_t *table = end - table_bytes_for(job_column_bytes(job));
    uint64_t block = (io->offset - column->offset) / BLOCK_BYTES;
    const uint8_t *bytes = io->data, *last = bytes + io->length;
    for (; bytes < last && bytes < table; bytes += BLOCK_BYTES, block++)
        if (block_sum(column, block, bytes) != load64(table + 8 * block))
            return false;
    return last != end || table_hash(job, column, table) == column->hash;
}

static enum job_outcome judge_reads(const struct columns *columns, const struct batch *batch,
                                    const uint64_t *sizes, struct job_answer *answer)
{
    for (size_t i = 0; i < batch_count(batch); i++)
        if (batch_result(batch, i) == -EINPROGRESS)
            answer->bad_columns |= column_bit(batch_io(batch, i)->tag);
    if (answer->bad_columns)
        return JOB_LATE;

    for (size_t i = 0; i < batch_count(batch); i++) {
        const struct io *io = batch_io(batch, i);
        answer->read_bytes += io->length;
        if (batch_result(batch, i) < 0 ||
            !is_sound(columns->job, io, io->buffer->data + sizes[io->tag]))
            answer->bad_columns |= column_bit(io->tag);
    }
    for (unsigned i = 0; i < columns->job->column_count; i++)
        answer->bad_columns |= columns->stores[i] ? 0 : column_bit(i);
    FOR_COLUMNS (i, answer->bad_columns)
        if (columns->job->columns[i].use <= COLUMN_STORE)
            return JOB_DAMAGED;
    return JOB_DONE;
}

static int give_yield(const struct columns *columns, unsigned index, uint8_t *yield)
{
    const struct host_job *job = columns->job;
    const struct job_column *column = &job->columns[index];
    const uint8_t *bytes = columns->buffers[index]->data;

    if (column->use == COLUMN_VERIFY && job->fold_key)
        return fold_symbols(job->fold_key, bytes, job->symbol_bytes, job->alpha, yield);
    for (size_t block = 0; column->use == COLUMN_SUMS && block < column->blocks; block++)
        store64(yield + 8 * block, checksum(bytes + block * BLOCK_BYTES, BLOCK_BYTES,
                                            column->seeds ? column->seeds[block] : column->seed));
    return 0;
}

static enum job_outcome read_all(struct columns *columns, const bool *read, uint64_t patience,
                                 struct job_answer *answer)
{
    uint64_t sizes[JOB_MAX_COLUMNS] = {0};
    struct batch *batch = batch_new();
    bool ready = batch;

    for (unsigned i = 0; ready && i < columns->job->column_count; i++)
        ready = (sizes[i] = request_column(columns, batch, i, read));
    enum job_outcome outcome = ready && batch_run(batch, patience) == 0
                                   ? judge_reads(columns, batch, sizes, answer)
                                   : JOB_BUSY;
    batch_free(batch);
    return outcome;
}

enum job_outcome columns_read(struct columns *columns, uint64_t patience, struct job_answer *answer,
                              uint8_t *yield)
{
    const struct host_job *job = columns->job;

    /* Reads that were given up on keep their memory, so a disk that hangs gets no more. */
    for (unsigned i = 0; i < job->column_count; i++)
        if (columns->stores[i] && columns->stores[i]->abandoned)
            answer->bad_columns |= column_bit(i);
    if (answer->bad_columns)
        return JOB_LATE;

    bool *read = calloc(job_symbols(job) + 1, sizeof *read);
    columns->symbols = calloc(job_symbols(job) + 1, sizeof *columns->symbols);
    enum job_outcome outcome = JOB_BUSY;
    if (read && columns->symbols) {
        job_mark_read(job, read);
        outcome = read_all(columns, read, patience, answer);
    }
    free(read);

    for (unsigned i = 0; outcome == JOB_DONE && i < job->column_count; i++) {
        if (!columns_have(answer->bad_columns, i) && give_yield(columns, i, yield) < 0)
            outcome = JOB_BUSY;
        yield += job_yield(job, &job->columns[i]);
    }
    return outcome;
}

enum job_outcome columns_make_tables(struct columns *columns, struct job_answer *answer)
{
    const struct host_job *job = columns->job;
    uint64_t wrong = 0;

    for (unsigned i = 0; i < job->column_count; i++) {
        const struct job_column *column = &job->columns[i];
        if (column->use != COLUMN_STORE)
            continue;

        uint8_t *bytes = columns->buffers[i]->data, *table = bytes + job_column_bytes(job);
        memset(table, 0, table_bytes_for(job_column_bytes(job)));
        for (size_t block = 0; block < job_column_bytes(job) / BLOCK_BYTES; block++)
            store64(table + 8 * block, block_sum(column, block, bytes + block * BLOCK_BYTES));
        answer->hashes[i] = table_hash(job, column, table);
        wrong |= answer->hashes[i] == column->hash ? 0 : column_bit(i);
    }
    answer->bad_columns |= wrong;
    return wrong ? JOB_MISMATCH : JOB_DONE;
}
