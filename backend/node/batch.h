/*
 * Requests to any number of stores, in flight together. Reads and writes of local files go through
 * io_uring, and everything else through each store's own queue.
 *
 * Nothing can stop a request that has started, so a batch that is freed early lives on in the
 * background, with its buffers and stores, until the last one ends. Its caller must neither use
 * nor trust the memory of a request that was still in progress.
 */
#pragma once

#include "backend/node/store.h"
#include "base/buffer.h"

struct io {
    enum io_kind kind;
    uint64_t offset, length;
    struct buffer *buffer; /* holds `data` */
    uint8_t *data;
    uint64_t tag; /* the caller's */
};

struct batch;

/* NULL if memory is short. The other functions treat that as a batch that ran out of memory. */
struct batch *batch_new(void);
void batch_free(struct batch *batch);

/* Requests are numbered from 0. With no store, the request fails with -ENODEV. */
void batch_add(struct batch *batch, struct store *store, const struct io *io);

/*
 * Starts the requests and waits for them, but no longer than `patience` from one completion to the
 * next. Call it once. Returns 0, or -ENOMEM if the batch is incomplete and nothing was started.
 */
int batch_run(struct batch *batch, uint64_t patience);

size_t batch_count(const struct batch *batch);
const struct io *batch_io(const struct batch *batch, size_t index);
struct store *batch_store(const struct batch *batch, size_t index);

/* As things stood when batch_run() returned: 0, an error, or -EINPROGRESS. */
int batch_result(const struct batch *batch, size_t index);
uint64_t batch_latency(const struct batch *batch, size_t index);

/* Runs the batch, frees it, and returns its first error, with -ETIMEDOUT for -EINPROGRESS. */
int batch_finish(struct batch *batch, uint64_t patience);
