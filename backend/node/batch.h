/*
 * Requests to any number of stores, in flight together. Reads and writes of local files go through
 * io_uring, and everything else through each store's own queue.
 *
 * Each store gets its requests in the order in which they were added. Writes go out a few at a
 * time, so that other batches get their turn, and only while the store's lease holds.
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

/* For the writes that renew a lease, which cannot wait for one. */
void batch_ignore_leases(struct batch *batch);

/*
 * Starts the requests, and waits until each has ended or its store is overdue by `patience`. Call
 * it once. Returns 0, or -ENOMEM if the batch is incomplete and nothing was started.
 */
int batch_run(struct batch *batch, uint64_t patience);

/* The same, but waits no longer than `patience` for the next completion, whatever the reason. */
int batch_try(struct batch *batch, uint64_t patience);

/* Whether to stop waiting for a store. It is asked with no lock held. */
typedef bool batch_judge(void *context, struct store *store);

/* The same, but waits for `least`, and then until the judge gives up on every store that is left.
 */
int batch_run_until(struct batch *batch, uint64_t least, batch_judge *judge, void *context);

size_t batch_count(const struct batch *batch);
const struct io *batch_io(const struct batch *batch, size_t index);
struct store *batch_store(const struct batch *batch, size_t index);

/* As things stood when the wait ended: 0, an error, or -EINPROGRESS. */
int batch_result(const struct batch *batch, size_t index);
uint64_t batch_latency(const struct batch *batch, size_t index);

/* Runs the batch, frees it, and returns its first error, with -ETIMEDOUT for -EINPROGRESS. */
int batch_finish(struct batch *batch, uint64_t patience);
